/** Turns image files into features of the size and the colours that the model takes. */
import { InputError } from "../core/errors.ts";
import { decodeImage } from "../formats/images/decode.ts";
import { type Picture, resized, withChannels } from "../formats/images/picture.ts";
import { hasChannelsLast, MOST_CHANNELS } from "./augment.ts";
import { formatPattern } from "./features.ts";
import type { DataLog, Features, ModelInput, Piece } from "./source.ts";

export interface ImageFiles {
  name: string;
  count: number;
  nameOf(index: number): string;
  contents(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

interface Target {
  channels: number;
  height: number;
  width: number;
  channelsLast?: boolean;
}

/** What the model takes. The first image settles what the model leaves open. */
function targetOf({ shape }: ModelInput, first: Picture): Target | undefined {
  const colours = first.channels < 3 ? 1 : 3;
  const target = (
    channels: number | null,
    height: number | null,
    width: number | null,
  ): Target => ({
    channels: channels ?? colours,
    height: height ?? first.height,
    width: width ?? first.width,
  });
  const [a, b, c] = shape;
  if (shape.length === 3) {
    if (hasChannelsLast(shape)) return { ...target(c, a, b), channelsLast: true };
    return (a ?? 0) <= MOST_CHANNELS ? target(a, b, c) : undefined;
  }
  if (shape.length === 2) return target(1, a, b);
  if (shape.length !== 1) return undefined;
  if (a === null) return target(null, null, null);
  // A flat input is the image at its own size, or else a square.
  const choices = [colours, 4 - colours];
  const sideOf = (channels: number): number => Math.floor(Math.sqrt(a / channels));
  return [
    ...choices.map((channels) => target(channels, null, null)),
    ...choices.map((channels) => target(channels, sideOf(channels), sideOf(channels))),
  ].find(({ channels, height, width }) => channels * height * width === a);
}

/** Reads the images of one input, from any number of files or folders, all to one size. */
export class ImageReader {
  #target?: Target;
  #toldOfResizing = false;

  constructor(private readonly input: ModelInput, private readonly log: DataLog) {}

  /** There must be at least one file. */
  async features(files: ImageFiles): Promise<Features> {
    const { name, count, nameOf } = files;
    let first!: Picture;
    for await (const bytes of files.contents()) {
      first = await decodeImage(bytes, nameOf(0));
      break;
    }
    const target = this.#target ??= targetOf(this.input, first);
    if (!target) {
      throw new InputError(
        `${name}: holds images, but the model takes ${formatPattern(this.input.shape)}. Export a ` +
          `model that takes [channels, height, width], such as [3, ${first.height}, ${first.width}].`,
      );
    }
    const { channels, height, width, channelsLast } = target;
    return {
      name,
      dtype: first.data instanceof Uint16Array ? "uint16" : "uint8",
      shape: channelsLast ? [count, height, width, channels] : [count, channels, height, width],
      resizable: true,
      place: (index) => `${nameOf(Math.floor(index / (channels * height * width)))}: a pixel`,
      pieces: () => this.#pieces(files, target, first.data.BYTES_PER_ELEMENT),
    };
  }

  async *#pieces(files: ImageFiles, target: Target, depth: number): AsyncGenerator<Piece> {
    const { channels, height, width, channelsLast } = target;
    const area = height * width;
    const planes = new (depth === 2 ? Uint16Array : Uint8Array)(channels * area);
    let row = 0;
    for await (const bytes of files.contents()) {
      const name = files.nameOf(row);
      const picture = await decodeImage(bytes, name);
      if (picture.data.BYTES_PER_ELEMENT !== depth) {
        throw new InputError(
          `${name}: has ${8 * picture.data.BYTES_PER_ELEMENT} bits for each value, but ` +
            `${files.nameOf(0)} has ${8 * depth}. Save all the images alike.`,
        );
      }
      if ((picture.height !== height || picture.width !== width) && !this.#toldOfResizing) {
        this.#toldOfResizing = true;
        const size = `${picture.width} × ${picture.height}`;
        this.log.info(
          `Images are resized to ${width} × ${height} pixels, as ${name} from ${size}.`,
        );
      }
      const { data } = resized(withChannels(picture, channels), height, width);
      for (let channel = 0; channel < channels && !channelsLast; channel++) {
        for (let i = 0; i < area; i++) planes[channel * area + i] = data[i * channels + channel];
      }
      yield { row: row++, column: 0, width: planes.length, data: channelsLast ? data : planes };
    }
  }
}

/** Random crops and flips of training images, as torchvision's `RandomCrop` and `RandomHorizontalFlip`. */
import { InputError } from "../core/errors.ts";
import type { Random } from "../core/random.ts";
import { formatShape, type NumberArray } from "../core/tensor.ts";
import type { Augmentation } from "./samples.ts";

/** An image has at most red, green, blue and alpha. */
export const MOST_CHANNELS = 4;
/** What papers use for CIFAR. */
const USUAL_PADDING = 4;

/** Whether an image of three axes has its channels last. One or three channels are the likeliest. */
export function hasChannelsLast([first, , last]: readonly (number | null)[]): boolean {
  const likelihood = (length: number | null): number =>
    length === 1 || length === 3 ? 2 : Number(length !== null && length <= MOST_CHANNELS);
  return likelihood(last) > likelihood(first);
}

/** The axes of a sample of this shape, if it can be an image. */
export function imageAxes(
  shape: readonly number[],
): { channels: number; height: number; width: number; depth: number } | undefined {
  if (shape.length === 2) return imageAxes([1, ...shape]);
  if (shape.length !== 3) return undefined;
  const [a, b, c] = shape;
  return hasChannelsLast(shape)
    ? { channels: c, height: a, width: b, depth: c }
    : { channels: a, height: b, width: c, depth: 1 };
}

/** Reads a setting such as `crop:2,flip` for samples of this shape. */
export function parseAugmentation(setting: string, shape: readonly number[]): Augmentation {
  const refuse = (remedy: string): never => {
    throw new InputError(`Cannot use augment=${setting}. ${remedy}`);
  };
  let [padding, flip] = [0, false];
  for (const word of setting.toLowerCase().split(/[,+]/).map((it) => it.trim())) {
    const crop = /^crop(?::([1-9]\d*))?$/.exec(word);
    if (crop) padding = Number(crop[1] ?? USUAL_PADDING);
    else if (word === "flip") flip = true;
    else refuse("Choose crop, crop:PIXELS or flip, or both as in crop:4,flip.");
  }
  const { height, width, depth } = imageAxes(shape) ?? refuse(
    `It is for images, but a sample has the shape ${formatShape(shape)}. Store the samples, or ` +
      `export the model, with a height and a width.`,
  );
  if (padding >= Math.min(height, width)) {
    refuse(`The images have ${width} × ${height} pixels, so crop by fewer, as in crop:1.`);
  }
  return { height, width, depth, padding, flip };
}

/** Moves and mirrors each of the `count` images in `data`. What comes into view is 0. */
export function augment(
  data: NumberArray,
  count: number,
  { height, width, depth, padding, flip }: Augmentation,
  random: Random,
): void {
  const size = data.length / count;
  const line = width * depth;
  const original = data.slice(0, size);
  const draw = (): number => padding && Math.floor(random() * (2 * padding + 1)) - padding;
  for (let start = 0; start < data.length; start += size) {
    const [down, right, mirrored] = [draw(), draw(), flip && random() < 0.5];
    original.set(data.subarray(start, start + size));
    for (let row = 0, at = start; row < size / line; row++) {
      const y = row % height + down;
      for (let column = 0; column < width; column++) {
        const x = (mirrored ? width - 1 - column : column) + right;
        const inside = y >= 0 && y < height && x >= 0 && x < width;
        const from = (row + down) * line + x * depth;
        for (let k = 0; k < depth; k++) data[at++] = inside ? original[from + k] : 0;
      }
    }
  }
}

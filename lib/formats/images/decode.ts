/** PNG and JPEG files, told apart by their content. Each decoder is loaded when it is first needed. */
import { inflateSync } from "node:zlib";
import { InputError, messageOf } from "../../core/errors.ts";
import { type Picture, withChannels } from "./picture.ts";

export const MOST_IMAGE_BYTES = 256 * 2 ** 20;
const MOST_PIXELS = 2 ** 26;

function checkSize(height: number, width: number, name: string): void {
  if (height * width > 0 && height * width <= MOST_PIXELS) return;
  throw new InputError(
    `${name}: has ${width} × ${height} pixels, and the limit is 1 to ${MOST_PIXELS}. Resize it.`,
  );
}

/** The library unpacks without a limit, so a file that could hold too much is tried here first. */
function checkPngData(bytes: Uint8Array, view: DataView, height: number, width: number): void {
  if (bytes.length < 2 ** 18) return;
  const packed = new Uint8Array(bytes.length);
  let length = 0;
  for (let at = 8; at + 12 <= bytes.length; at += 12 + view.getUint32(at)) {
    if (view.getUint32(at + 4) !== 0x49444154) continue; // IDAT
    const part = bytes.subarray(at + 8, at + 8 + view.getUint32(at));
    packed.set(part, length);
    length += part.length;
  }
  // A pixel has at most 8 bytes, and a row a few more.
  inflateSync(packed.subarray(0, length), { maxOutputLength: 8 * height * (width + 2) });
}

let png: Promise<typeof import("../../deps/fast_png.ts")> | undefined;

async function readPng(bytes: Uint8Array, view: DataView, name: string): Promise<Picture> {
  const [width, height] = [view.getUint32(16), view.getUint32(20)];
  checkSize(height, width, name);
  checkPngData(bytes, view, height, width);
  const { decodePng } = await (png ??= import(import.meta.resolve("../../deps/fast_png.ts")));
  const { data, depth, channels, palette } = decodePng(bytes, { checkCrc: true });
  const indexed = bytes[25] === 3;
  if (depth >= 8 && !indexed) return { height, width, channels, data: data as Picture["data"] };
  if (depth < 8 && bytes[28] !== 0) throw new Error("it is interlaced, with under 8 bits a pixel");
  const most = 2 ** depth - 1;
  const colours = indexed ? palette! : Array.from({ length: most + 1 }, (_, i) => [255 * i / most]);
  const size = colours[0].length;
  const pixels = new Uint8Array(height * width * size);
  const rowBytes = Math.ceil(width * depth / 8);
  for (let y = 0, at = 0; y < height; y++) {
    for (let bit = 0; bit < width * depth; bit += depth, at += size) {
      pixels.set(colours[(data[y * rowBytes + (bit >> 3)] >> (8 - depth - bit % 8)) & most], at);
    }
  }
  return { height, width, channels: size, data: pixels };
}

/** Where the frame header starts, which has a JPEG's size. */
function frameOf(bytes: Uint8Array, view: DataView): number {
  for (let at = 2;;) {
    const marker = view.getUint8(at + 1);
    if (bytes[at] !== 0xff || marker === 0xff) at++;
    else if (marker >> 4 === 0xc && ![0xc4, 0xc8, 0xcc].includes(marker)) return at;
    else at += 2 + view.getUint16(at + 2);
  }
}

let jpeg: Promise<typeof import("../../deps/jpeg.ts")> | undefined;
/** What the decoder last printed. It goes on after damage, and fills the rest with grey. */
let complaint = "";

async function loadJpeg(): Promise<typeof import("../../deps/jpeg.ts")> {
  const module = await import(import.meta.resolve("../../deps/jpeg.ts"));
  await module.initJpeg({ printErr: (line: string) => complaint = line });
  return module;
}

async function readJpeg(bytes: Uint8Array, view: DataView, name: string): Promise<Picture> {
  const frame = frameOf(bytes, view);
  const [height, width] = [view.getUint16(frame + 5), view.getUint16(frame + 7)];
  checkSize(height, width, name);
  const components = view.getUint8(frame + 9);
  if (components === 4) throw new Error("its colours are CMYK");
  const { decodeJpeg } = await (jpeg ??= loadJpeg());
  complaint = "";
  const { data } = await decodeJpeg(bytes as unknown as ArrayBuffer).catch((error) => {
    // The decoder is not fit for use after a failure.
    jpeg = undefined;
    throw new Error(complaint || messageOf(error));
  });
  if (/premature|huffman|instead of/i.test(complaint)) throw new Error(complaint);
  const pixels = new Uint8Array(data.buffer, data.byteOffset, data.length);
  return withChannels({ height, width, channels: 4, data: pixels }, components === 1 ? 1 : 3);
}

/** The pixels as they are stored. As in torchvision, the orientation of EXIF is not applied. */
export async function decodeImage(bytes: Uint8Array, name: string): Promise<Picture> {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const read = { 0x8950: readPng, 0xffd8: readJpeg }[256 * bytes[0] + bytes[1]];
  try {
    if (!read) throw new Error("it is neither PNG nor JPEG");
    return await read(bytes, view, name);
  } catch (error) {
    if (error instanceof InputError) throw error;
    const reason = error instanceof RangeError ? "it is damaged" : messageOf(error);
    throw new InputError(
      `${name}: cannot be decoded: ${reason}. Save it again as PNG, or remove it.`,
    );
  }
}

/**
 * NumPy's `.npy` format, versions 1 to 3:
 * https://numpy.org/doc/stable/reference/generated/numpy.lib.format.html
 * Deno runs on little-endian machines only, so that order is the native one throughout.
 */
import { InputError } from "../../core/errors.ts";
import {
  bytesOf,
  type DType,
  elementCount,
  formatShape,
  type Tensor,
  zeros,
} from "../../core/tensor.ts";
import { decodeUtf32 } from "../text.ts";

const MAGIC = [0x93, 0x4e, 0x55, 0x4d, 0x50, 0x59];
/** NumPy's own limit. */
export const MAX_DIMENSIONS = 64;
const MAX_HEADER_BYTES = 2 ** 20;

const CODES: Record<DType, string> = {
  float16: "f2",
  float32: "f4",
  float64: "f8",
  int8: "i1",
  int16: "i2",
  int32: "i4",
  int64: "i8",
  uint8: "u1",
  uint16: "u2",
  uint32: "u4",
  uint64: "u8",
  bool: "b1",
};

export interface Header {
  /** NumPy's name for the element type, such as `<f4`. */
  descr: string;
  /** Its letter, such as `f`. */
  kind: string;
  itemSize: number;
  bigEndian: boolean;
  fortranOrder: boolean;
  shape: number[];
  /** Where the elements start. */
  start: number;
}

function refusal(path: string, problem: string): InputError {
  return new InputError(`${path}: ${problem}. Save it again with numpy.save.`);
}

/** The values in the header's Python dictionary, as they are written, less any white space. */
function headerFields(text: string, path: string): Map<string, string> {
  const compact = text.replace(/\s+/g, "").replaceAll('"', "'");
  if (/'descr':[[(]/.test(compact)) {
    throw new InputError(
      `${path}: holds a structured array. Save each field as an array of its own, with numpy.savez.`,
    );
  }
  const entry = /'(\w+)':('[^']*'|True|False|\([\dL,]*\))(?:,|$)/gy;
  const entries = compact.match(/^\{(.*)\}$/)?.[1] ?? "";
  const found = [...entries.matchAll(entry)];
  const whole = found.length === 3 && found.map(([all]) => all).join("") === entries;
  return new Map(whole ? found.map(([, key, value]) => [key, value]) : []);
}

/** Where the elements start, which the first 12 bytes tell. */
export function npyStart(bytes: Uint8Array, path: string): number {
  if (!MAGIC.every((byte, i) => bytes[i] === byte)) {
    throw refusal(path, bytes.length === 0 ? "is empty" : "is not a .npy file");
  }
  if (bytes.length < 12) throw refusal(path, "is truncated within its header");
  const [major, minor] = bytes.subarray(6, 8);
  if (major < 1 || major > 3 || minor !== 0) {
    throw refusal(path, `has the format version ${major}.${minor}, and only 1.0 to 3.0 are known`);
  }
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const start = major === 1 ? 10 + view.getUint16(8, true) : 12 + view.getUint32(8, true);
  if (start > MAX_HEADER_BYTES) {
    throw refusal(path, `claims a header of ${start} bytes, and the limit is ${MAX_HEADER_BYTES}`);
  }
  return start;
}

/** Reads the header at the start of `bytes`, and checks it against the file's whole `size`. */
export function readNpyHeader(bytes: Uint8Array, size: number, path: string): Header {
  const start = npyStart(bytes, path);
  if (start > Math.min(bytes.length, size)) throw refusal(path, "is truncated within its header");
  const text = new TextDecoder().decode(bytes.subarray(bytes[6] === 1 ? 10 : 12, start));
  const fields = headerFields(text, path);
  const descr = fields.get("descr")?.slice(1, -1) ?? "";
  const type = descr.match(/^([<>|=]?)([a-zA-Z])(\d{0,9})(\[\w{1,9}\])?$/);
  const order = fields.get("fortran_order");
  // Python 2 wrote long integers with an L.
  const lengths = fields.get("shape")?.match(/^\((.*?),?\)$/)?.[1].replace(/(?<=\d)L\b/g, "");
  if (!type || lengths === undefined || (order !== "True" && order !== "False")) {
    throw refusal(path, "has a damaged header");
  }
  const [, byteOrder, kind, width] = type;
  if (kind === "O") {
    throw new InputError(
      `${path}: holds Python objects, which only pickle can read. Save plain arrays: ` +
        `astype("float32") for numbers, astype(str) for text, numpy.savez for a dictionary.`,
    );
  }
  const shape = lengths === "" ? [] : lengths.split(",").map((digits) => Number(digits || NaN));
  if (shape.length > MAX_DIMENSIONS) {
    throw refusal(path, `has ${shape.length} dimensions, and the limit is ${MAX_DIMENSIONS}`);
  }
  const itemSize = Number(width) * (kind === "U" ? 4 : 1);
  if (itemSize === 0 || !shape.every(Number.isSafeInteger)) {
    throw refusal(path, "has a damaged header");
  }
  const [needed, held] = [elementCount(shape) * itemSize, size - start];
  if (needed !== held) {
    throw refusal(
      path,
      `${needed > held ? "is truncated" : "is longer than its header says"}: ${descr} of shape ` +
        `${formatShape(shape)} takes ${needed} bytes, but ${held} follow the header`,
    );
  }
  const [bigEndian, fortranOrder] = [byteOrder === ">", order === "True"];
  return { descr, kind, itemSize, bigEndian, fortranOrder, shape, start };
}

/** Copies the elements into `target`, last axis fastest. */
function copyRowMajor(bytes: Uint8Array, header: Header, target: Uint8Array): void {
  const { shape, itemSize, start } = header;
  if (!header.fortranOrder) return target.set(bytes.subarray(start));
  const strides = shape.map((_, axis) => itemSize * elementCount(shape.slice(0, axis)));
  copyStrided(bytes.subarray(start), shape, strides, itemSize, target);
}

/** The same, for elements that lie `strides` bytes apart along each axis. */
export function copyStrided(
  bytes: Uint8Array,
  shape: number[],
  strides: number[],
  itemSize: number,
  target: Uint8Array,
): void {
  const index = shape.map(() => 0);
  for (let from = 0, to = 0; to < target.length;) {
    for (let byte = 0; byte < itemSize; byte++) target[to++] = bytes[from + byte];
    for (let axis = shape.length - 1; axis >= 0; axis--) {
      from += strides[axis];
      if (++index[axis] < shape[axis]) break;
      from -= strides[axis] * shape[axis];
      index[axis] = 0;
    }
  }
}

export function swapBytes(bytes: Uint8Array, itemSize: number): void {
  if (itemSize === 1) return;
  for (let item = 0; item < bytes.length; item += itemSize) {
    for (let low = item, high = item + itemSize - 1; low < high; low++, high--) {
      const byte = bytes[low];
      bytes[low] = bytes[high];
      bytes[high] = byte;
    }
  }
}

/** Files may store true as any byte but zero; a tensor has it as one. */
export function normalizeBools({ dtype, data }: Tensor): void {
  if (dtype !== "bool") return;
  for (let i = 0; i < data.length; i++) if (data[i] > 1) data[i] = 1;
}

/** The type of the elements. Anything but real numbers and bools is refused. */
export function npyDtype(header: Header, path: string): DType {
  const { descr, kind, itemSize } = header;
  const dtype = (Object.keys(CODES) as DType[]).find((name) => CODES[name] === kind + itemSize);
  if (!dtype) {
    const what = kind === "U" || kind === "S" ? "text" : kind === "c" ? "complex numbers" : "items";
    throw new InputError(
      `${path}: holds ${what} of the type ${descr}. Save bool, integers, float16, float32 or float64.`,
    );
  }
  return dtype;
}

/** Turns elements that were copied from a file into those of a tensor, in place. */
export function toNative(tensor: Tensor, { bigEndian, itemSize }: Header): void {
  if (bigEndian) swapBytes(bytesOf(tensor.data), itemSize);
  normalizeBools(tensor);
}

/** The array in a `.npy` file: row-major, in native byte order, on a buffer of its own. */
export function parseNpy(bytes: Uint8Array, path: string): Tensor {
  const header = readNpyHeader(bytes, bytes.length, path);
  const tensor = zeros(npyDtype(header, path), header.shape);
  copyRowMajor(bytes, header, bytesOf(tensor.data));
  toNative(tensor, header);
  return tensor;
}

/** The strings of a text array in row-major order, or `undefined` if the array is not text. */
export function parseNpyText(bytes: Uint8Array, path: string): string[] | undefined {
  const header = readNpyHeader(bytes, bytes.length, path);
  const { kind, itemSize, bigEndian } = header;
  if (kind !== "U" && kind !== "S") return undefined;
  const items = new Uint8Array(bytes.length - header.start);
  copyRowMajor(bytes, header, items);
  const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
  return Array.from({ length: items.length / itemSize }, (_, i) => {
    const padded = items.subarray(i * itemSize, (i + 1) * itemSize);
    const used = padded.findLastIndex((byte) => byte !== 0) + 1;
    try {
      if (kind === "S") return utf8.decode(padded.subarray(0, used));
      return decodeUtf32(padded.subarray(0, 4 * Math.ceil(used / 4)), !bigEndian, true);
    } catch {
      throw new InputError(
        `${path}: item ${i} is not valid ${kind === "S" ? "UTF-8" : "Unicode"}. ` +
          `Decode the array to str (numpy.char.decode) and save it again.`,
      );
    }
  });
}

/** What `numpy.save` writes, as two chunks: the header, and the tensor's own bytes. */
export function encodeNpy({ dtype, shape, data }: Tensor): Uint8Array[] {
  const descr = (data.BYTES_PER_ELEMENT === 1 ? "|" : "<") + CODES[dtype];
  const lengths = shape.join(", ") + (shape.length === 1 ? "," : "");
  const fields = `{'descr': '${descr}', 'fortran_order': False, 'shape': (${lengths}), }`;
  // NumPy leaves room for the first length to grow to 21 digits, and aligns the elements to 64.
  const room = shape.length > 0 ? 21 - String(shape[0]).length : 0;
  const header = new Uint8Array(64 * (Math.floor((11 + fields.length + room) / 64) + 1));
  const length = header.length - 10;
  header.set([...MAGIC, 1, 0, length & 0xff, length >> 8]);
  header.set(new TextEncoder().encode(`${fields.padEnd(length - 1)}\n`), 10);
  return [header, bytesOf(data)];
}

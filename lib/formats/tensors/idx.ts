/** IDX, the format of MNIST: two zero bytes, a type, a rank, then big-endian lengths and data. */
import { InputError } from "../../core/errors.ts";
import { ARRAY_CLASSES, type DType, elementCount, formatShape } from "../../core/tensor.ts";
import type { Tensor } from "../../core/tensor.ts";
import { gunzip, isGzip } from "../byte_source.ts";

const DTYPES: Record<number, DType | undefined> = {
  0x08: "uint8",
  0x09: "int8",
  0x0b: "int16",
  0x0c: "int32",
  0x0d: "float32",
  0x0e: "float64",
};

const MOST_BYTES = 2 * 2 ** 30;

/** The array in an IDX file, gzipped or not whatever its name says. It may share `file`'s memory. */
export function parseIdx(file: Uint8Array, path: string): Tensor {
  const bytes = isGzip(file) ? gunzip(file, path, MOST_BYTES) : file;
  const [dtype, rank] = [DTYPES[bytes[2]], bytes[3]];
  const start = 4 + 4 * rank;
  if (bytes[0] !== 0 || bytes[1] !== 0 || !dtype || !rank || bytes.length < start) {
    throw new InputError(`${path}: does not start as an IDX file does. Download it again.`);
  }
  const view = new DataView(bytes.buffer, bytes.byteOffset, start);
  const shape = Array.from({ length: rank }, (_, axis) => view.getUint32(4 + 4 * axis));
  const [count, size] = [elementCount(shape), ARRAY_CLASSES[dtype].BYTES_PER_ELEMENT];
  if (bytes.length - start !== count * size) {
    throw new InputError(
      `${path}: has ${bytes.length - start} bytes of data, but ${dtype} ${formatShape(shape)} ` +
        `takes ${count * size}. Download it again.`,
    );
  }
  let body = bytes.subarray(start);
  if (size > 1) {
    const swapped = new Uint8Array(body.length);
    for (let i = 0; i < body.length; i++) swapped[i] = body[i ^ (size - 1)];
    body = swapped;
  }
  return { dtype, shape, data: new ARRAY_CLASSES[dtype](body.buffer, body.byteOffset, count) };
}

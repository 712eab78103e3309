/** IDX, the format of MNIST: two zero bytes, a type, a rank, then big-endian lengths and data. */
import { createGunzip } from "node:zlib";
import { InputError, messageOf } from "../../core/errors.ts";
import { ARRAY_CLASSES, type DType, elementCount, formatShape } from "../../core/tensor.ts";
import { bytesOf, type Tensor, type TypedArray, zeros } from "../../core/tensor.ts";
import {
  BLOCK_BYTES,
  blocksOf,
  type ByteSource,
  inflated,
  isGzip,
  regroup,
} from "../byte_source.ts";
import { swapBytes } from "./npy.ts";

const DTYPES: Record<number, DType | undefined> = {
  0x08: "uint8",
  0x09: "int8",
  0x0b: "int16",
  0x0c: "int32",
  0x0d: "float32",
  0x0e: "float64",
};

const MOST_BYTES = 2 * 2 ** 30;

/** Four bytes, and a length for each of up to 255 dimensions. */
const MOST_HEADER_BYTES = 1024;

export interface IdxArray extends Pick<Tensor, "dtype" | "shape"> {
  /** The elements, whole samples at a time. Each block is written over by the next. */
  blocks(): AsyncIterable<TypedArray>;
}

/** Opens an IDX file, gzipped or not whatever its name says. Its size is checked as it is read. */
export async function openIdx(source: ByteSource, path: string): Promise<IdxArray> {
  const refusal = (problem: string) => new InputError(`${path}: ${problem}. Download it again.`);
  async function* content(): AsyncGenerator<Uint8Array> {
    try {
      yield* isGzip(source.read(0, 2))
        ? inflated(blocksOf(source), createGunzip)
        : blocksOf(source);
    } catch (error) {
      throw error instanceof InputError
        ? error
        : refusal(`cannot be unpacked: ${messageOf(error)}`);
    }
  }
  let head: Uint8Array = new Uint8Array();
  for await (head of regroup(content(), MOST_HEADER_BYTES)) break;
  const [dtype, rank] = [DTYPES[head[2]], head[3]];
  const start = 4 + 4 * rank;
  if (head[0] !== 0 || head[1] !== 0 || !dtype || !rank || head.length < start) {
    throw refusal("does not start as an IDX file does");
  }
  const view = new DataView(head.buffer);
  const shape = Array.from({ length: rank }, (_, axis) => view.getUint32(4 + 4 * axis));
  const Class = ARRAY_CLASSES[dtype];
  const [total, row] = [shape, shape.slice(1)].map((it) =>
    elementCount(it) * Class.BYTES_PER_ELEMENT
  );
  const described = `${dtype} ${formatShape(shape)} takes ${total} bytes`;
  if (Math.max(total, row) > MOST_BYTES) {
    throw refusal(`${described}, and the limit is ${MOST_BYTES}`);
  }
  async function* blocks(): AsyncGenerator<TypedArray> {
    let length = 0;
    for await (const block of regroup(content(), row * Math.ceil(BLOCK_BYTES / row) || 1, start)) {
      length += block.length;
      if (length > total || block.length % row !== 0) break;
      swapBytes(block, Class.BYTES_PER_ELEMENT);
      yield new Class(block.buffer, 0, block.length / Class.BYTES_PER_ELEMENT);
    }
    if (length !== total) {
      throw refusal(`${described}, but it has ${length < total ? length : "more"}`);
    }
  }
  return { dtype, shape, blocks };
}

export async function readIdx(source: ByteSource, path: string): Promise<Tensor> {
  const { dtype, shape, blocks } = await openIdx(source, path);
  const tensor = zeros(dtype, shape);
  let at = 0;
  for await (const block of blocks()) {
    bytesOf(tensor.data).set(bytesOf(block), at);
    at += block.byteLength;
  }
  return tensor;
}

/** Writes the samples of all files straight into the memory that workers share. */
import { InputError } from "../core/errors.ts";
import {
  ARRAY_CLASSES,
  bytesOf,
  elementCount,
  isBig,
  type NumberArray,
  type Tensor,
} from "../core/tensor.ts";
import type { DType, TypedArray } from "../core/tensor.ts";
import { refuseValue, storageType, unfitIndex } from "./features.ts";
import { sharedZeros } from "./samples.ts";
import { type Features, indexIn, type Piece } from "./source.ts";

const MOST_BYTES = 16 * 2 ** 30;

/** Where the samples of all chunks go, laid end to end. */
export class Destinations {
  /** Each sample's row among the training samples, or among the test samples. */
  readonly rows: Uint32Array;
  readonly counts: [train: number, test: number] = [0, 0];

  /** `isTest` has 1 for a test sample, and 0 for a training sample. */
  constructor(readonly isTest: Uint8Array) {
    this.rows = new Uint32Array(isTest.length);
    for (let i = 0; i < isTest.length; i++) this.rows[i] = this.counts[isTest[i]]++;
  }

  /** The training part and the test part of a list with an item for each sample. */
  divide<T>(items: T[]): T[][] {
    return [0, 1].map((part) => items.filter((_, sample) => this.isTest[sample] === part));
  }
}

/** 64-bit integers as numbers, without making a `bigint` of each. */
function numbersIn(data: TypedArray): NumberArray {
  if (!isBig(data)) return data;
  const words = new Uint32Array(data.buffer, data.byteOffset, 2 * data.length);
  const signed = data instanceof BigInt64Array;
  const numbers = new Float64Array(data.length);
  for (let i = 0; i < numbers.length; i++) {
    numbers[i] = (signed ? words[2 * i + 1] | 0 : words[2 * i + 1]) * 2 ** 32 + words[2 * i];
  }
  return numbers;
}

/** Copies `values` to `target[at]` onwards. Numbers for a 64-bit target are not negative. */
function put(target: TypedArray, at: number, values: NumberArray): void {
  if (!isBig(target)) return target.set(values, at);
  const words = new Uint32Array(target.buffer, 8 * at, 2 * values.length);
  for (let i = 0; i < values.length; i++) {
    words[2 * i] = values[i];
    words[2 * i + 1] = values[i] / 2 ** 32;
  }
}

/** Calls `copy` for each run of samples, from `start` up to `end`, that stay side by side. */
function eachRun(
  { isTest, rows }: Destinations,
  start: number,
  end: number,
  copy: (part: number, row: number, from: number, to: number) => void,
): void {
  for (let from = start, to; from < end; from = to) {
    for (to = from + 1; to < end && isTest[to] === isTest[from];) to++;
    copy(isTest[from], rows[from], from - start, to - start);
  }
}

function scatter(
  { column, width }: Piece,
  values: NumberArray,
  first: number,
  destinations: Destinations,
  parts: Tensor[],
): void {
  const full = elementCount(parts[0].shape.slice(1));
  const targets = parts.map(({ data }) => data);
  if (width === 1 && !targets.some(isBig)) {
    const { isTest, rows } = destinations;
    for (let i = 0; i < values.length; i++) {
      targets[isTest[first + i]][rows[first + i] * full + column] = values[i];
    }
    return;
  }
  eachRun(destinations, first, first + values.length / width, (part, row, from, to) => {
    const data = targets[part];
    if (width === full) return put(data, row * full, values.subarray(from * width, to * width));
    for (let i = from, at = row * full + column; i < to; i++, at += full) {
      put(data, at, values.subarray(i * width, (i + 1) * width));
    }
  });
}

/**
 * The training and the test part of features that have the model's shape. Values that the model's
 * type cannot hold are refused, but with `gaps` NaN is let through.
 */
export async function storeFeatures(
  files: Features[],
  input: DType,
  destinations: Destinations,
  gaps: boolean,
): Promise<Tensor[]> {
  const dtype = storageType(files.map((features) => features.dtype), input);
  const size = elementCount(files[0].shape.with(0, destinations.rows.length)) *
    ARRAY_CLASSES[dtype].BYTES_PER_ELEMENT;
  if (size > MOST_BYTES) {
    throw new InputError(
      `${files[0].name}: the features of all files take ${size} bytes as ${dtype}, and the limit ` +
        `is ${MOST_BYTES}. Use fewer or smaller samples.`,
    );
  }
  const parts = destinations.counts.map((count) =>
    sharedZeros(dtype, files[0].shape.with(0, count))
  );
  let first = 0;
  for (const features of files) {
    for await (const piece of features.pieces()) {
      const values = numbersIn(piece.data);
      const at = unfitIndex(values, input, gaps);
      if (at >= 0) {
        refuseValue(features.place(indexIn(features, piece, at)), values[at], input, true);
      }
      scatter(piece, values, first + piece.row, destinations, parts);
    }
    first += features.shape[0];
  }
  return parts;
}

/** The training and the test part of tensors that hold the samples one after another. */
export function storeTensors(tensors: Tensor[], destinations: Destinations): Tensor[] {
  const [{ dtype, shape, data }] = tensors;
  const parts = destinations.counts.map((count) => sharedZeros(dtype, shape.with(0, count)));
  const targets = parts.map((part) => bytesOf(part.data));
  const size = elementCount(shape.slice(1)) * data.BYTES_PER_ELEMENT;
  let first = 0;
  for (const tensor of tensors) {
    const bytes = bytesOf(tensor.data);
    eachRun(destinations, first, first += tensor.shape[0], (part, row, from, to) => {
      targets[part].set(bytes.subarray(from * size, to * size), row * size);
    });
  }
  return parts;
}

import { type Random, shuffle } from "../core/random.ts";
import { elementCount, isBig, type NumberArray, type Tensor, zeros } from "../core/tensor.ts";
import type { TypedArray } from "../core/tensor.ts";
import { augment } from "./augment.ts";
import type { Samples, Scaling } from "./samples.ts";

export interface Batch {
  x: Tensor;
  y: Tensor;
}

export interface BatchOptions {
  batchSize: number;
  /** Passes over the samples. The default is 1. */
  epochs?: number;
  /** Shuffles the samples anew for each epoch, and augments them. Without it, they stay as they are. */
  random?: Random;
  /** Changes each element of `y` in the batch, and leaves the data set as it is. */
  relabel?: (label: number) => number;
}

/**
 * The samples at `indices`, or all of them, in batches. An epoch's last batch may be smaller.
 * Every batch is written over the one before it, so copy what must last.
 */
export function* batches(
  samples: Samples,
  indices: Uint32Array | undefined,
  { batchSize, epochs = 1, random, relabel }: BatchOptions,
): Generator<Batch, void> {
  if (!Number.isInteger(batchSize) || batchSize < 1) {
    throw new RangeError(`The batch size must be a whole number from 1, not ${batchSize}`);
  }
  const order = indices?.slice() ?? new Uint32Array(samples.count).map((_, row) => row);
  const size = Math.min(batchSize, order.length);
  const full = {
    x: zeros(samples.inputDtype, [size, ...samples.x.shape.slice(1)]),
    y: zeros(samples.y.dtype, [size, ...samples.y.shape.slice(1)]),
  };
  for (let epoch = 0; epoch < epochs; epoch++) {
    if (random) shuffle(order, random);
    for (let start = 0; start < order.length; start += size) {
      const rows = order.subarray(start, start + size);
      const x = head(full.x, rows.length);
      const y = head(full.y, rows.length);
      gather(samples.x.data, x.data, rows);
      gather(samples.y.data, y.data, rows);
      if (samples.augment && random) {
        augment(x.data as NumberArray, rows.length, samples.augment, random);
      }
      if (samples.scaling) scale(x.data as NumberArray, rows, samples.scaling);
      if (relabel) {
        const labels = y.data as NumberArray;
        for (let i = 0; i < labels.length; i++) labels[i] = relabel(labels[i]);
      }
      yield { x, y };
    }
  }
}

function scale(
  data: NumberArray,
  rows: Uint32Array,
  { run, count, shift, divisor, setOf }: Scaling,
): void {
  const width = data.length / rows.length;
  for (let row = 0, at = 0; row < rows.length; row++) {
    const first = setOf ? setOf[rows[row]] * count : 0;
    for (const end = at + width; at < end;) {
      for (let pair = first; pair < first + count; pair++) {
        for (let i = 0; i < run; i++, at++) data[at] = (data[at] - shift[pair]) / divisor[pair];
      }
    }
  }
}

/** The first `count` samples, in the same memory. */
function head(tensor: Tensor, count: number): Tensor {
  const { dtype, shape, data } = tensor;
  if (count === shape[0]) return tensor;
  const shorter = shape.with(0, count);
  return { dtype, shape: shorter, data: data.subarray(0, elementCount(shorter)) };
}

/** 64-bit integers as pairs of words, low then high, so that no `bigint` is made. */
function wordsOf(data: TypedArray): NumberArray {
  return isBig(data) ? new Int32Array(data.buffer, data.byteOffset, 2 * data.length) : data;
}

/** A shorter sample is copied sooner by a loop than a view of it is made. */
const LEAST_VIEWED = 128;

function copyRows(from: NumberArray, to: NumberArray, rows: Uint32Array, width: number): void {
  // Rows lie anywhere in memory. Reading a little of each first waits for all of them at once.
  for (const step of [16, 1]) {
    for (let i = 0; i < rows.length; i++) {
      const read = rows[i] * width, write = i * width;
      for (let k = 0; k < width; k += step) to[write + k] = from[read + k];
    }
  }
}

function gather(source: TypedArray, target: TypedArray, rows: Uint32Array): void {
  const [from, to] = [wordsOf(source), wordsOf(target)];
  // Ids that are stored in fewer bits are never negative, so their high words stay 0.
  const step = isBig(target) && !isBig(source) ? 2 : 1;
  const width = to.length / step / rows.length | 0;
  if (step === 1 && width >= LEAST_VIEWED) {
    rows.forEach((row, i) => to.set(from.subarray(row * width, (row + 1) * width), i * width));
    return;
  }
  if (step === 1 && width > 1) return copyRows(from, to, rows, width);
  for (let i = 0; i < rows.length; i++) {
    for (let k = 0; k < width; k++) to[step * (i * width + k)] = from[rows[i] * width + k];
  }
}

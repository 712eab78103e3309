/** Distances and combinations of whole models, each taken as one long vector. */
import { mapWeights, type NumberArray, numbersOf, type Weights, zeros } from "../../core/tensor.ts";
import { inBlocks } from "./blocks.ts";

/** Elements of each model that are worked on at a time, so that they stay in the cache. */
const STRIP = 4096;

function sumOfSquares(a: NumberArray, b: NumberArray, from: number, to: number): number {
  let sum = 0;
  for (let i = from; i < to; i++) sum += (a[i] - b[i]) * (a[i] - b[i]);
  return sum;
}

function addTwo(
  sum: Float64Array,
  size: number,
  start: number,
  a: NumberArray,
  factorOfA: number,
  b: NumberArray,
  factorOfB: number,
): void {
  for (let i = 0; i < size; i++) sum[i] += factorOfA * a[start + i] + factorOfB * b[start + i];
}

/** The tensors called `names`, not copied. */
export function only(weights: Weights, names: readonly string[]): Weights {
  return Object.fromEntries(names.map((name) => [name, weights[name]]));
}

/** The L2 distance, over the tensors of `a`. */
export function distance(a: Weights, b: Weights): number {
  let sum = 0;
  for (const name in a) {
    sum += sumOfSquares(numbersOf(a[name]), numbersOf(b[name]), 0, a[name].data.length);
  }
  return Math.sqrt(sum);
}

/** Each model's squared distances to all, itself included. */
export async function squaredDistances(
  models: Weights[],
  signal: AbortSignal,
): Promise<Float64Array[]> {
  const n = models.length;
  const table = models.map(() => new Float64Array(n));
  for (const name in models[0]) {
    const rows = models.map((weights) => numbersOf(weights[name]));
    for (let start = 0; start < rows[0].length; start += STRIP) {
      const end = Math.min(rows[0].length, start + STRIP);
      await inBlocks(n, signal, (from, to) => {
        for (let a = from; a < to; a++) {
          for (let b = 0; b < a; b++) {
            table[b][a] = table[a][b] += sumOfSquares(rows[a], rows[b], start, end);
          }
        }
      }, n * (end - start));
    }
  }
  return table;
}

/** Σ factors[k] · models[k], for floating-point tensors. The sum has 64 bits until it is stored. */
export function combination(models: Weights[], factors: ArrayLike<number>): Weights {
  return mapWeights(models[0], ({ dtype, shape, data: { length } }, name) => {
    const result = zeros(dtype, shape);
    const rows = models.map((weights) => numbersOf(weights[name]));
    const sum = new Float64Array(Math.min(STRIP, length));
    for (let start = 0; start < length; start += STRIP) {
      const size = Math.min(STRIP, length - start);
      sum.fill(0);
      for (let k = 0; k < rows.length; k += 2) {
        // Two at a time halves the passes over the sum. An odd last one is paired with itself.
        const next = Math.min(k + 1, rows.length - 1);
        addTwo(sum, size, start, rows[k], factors[k], rows[next], next > k ? factors[next] : 0);
      }
      numbersOf(result).set(sum.subarray(0, size), start);
    }
    return result;
  });
}

/** The mean with equal weights. */
export function average(models: Weights[]): Weights {
  return combination(models, models.map(() => 1 / models.length));
}

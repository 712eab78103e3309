/** What a back end provides: running means in float32. mean.ts does the rest. */
import type { NumberArray } from "../../core/tensor.ts";

/**
 * The running mean `m` of one tensor in one round. An update `x` turns it into
 * `m + ratio × (x − m)`, where `ratio` is the update's part of the weight so far: 1 for the first.
 * Unlike a sum this cannot overflow with large weights, and equal updates leave it exactly as it is.
 */
export interface RunningMean {
  /** Returns the largest magnitude in `values` as float32, or NaN. The mean stays as it is. */
  propose(values: NumberArray, ratio: number): number;
  /** Folds in what was last proposed, given again. Await it before the next call to any running mean. */
  accept(values: NumberArray, ratio: number): void | Promise<void>;
}

/** The running means of one `WeightedMean`. Their memory is kept from round to round. */
export interface RunningMeans {
  /** A running mean for this round, unless the length is better left to float64. */
  open(length: number): RunningMean | undefined;
  /** Ends the round, even if it fails. Gives a fresh array for each running mean that accepted an update. */
  finish(): Promise<Map<RunningMean, Float32Array>>;
}

/**
 * Whether a running mean may accept an update with this peak. Above the range `x − m` could overflow;
 * below it, rounding errors would be subnormal numbers, which a GPU may flush to zero.
 */
export function suitsFloat32Mean(peak: number): boolean {
  return peak === 0 || (peak >= 2 ** -60 && peak <= 2 ** 120);
}

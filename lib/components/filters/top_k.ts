import { shareOf } from "../../aggregation/kernels/share.ts";
import type { NumberArray } from "../../core/tensor.ts";
import type { Change } from "./changes.ts";
import { orderStatistic } from "../../aggregation/kernels/order_statistic.ts";

const INDEX_BYTES = 4;

/** What has not been sent yet, by tensor. */
export type Residuals = Map<string, Float32Array | Float64Array>;

/** The values with their positions, as a list or as a bit for each element, or else all values. */
function sparseBytes(kept: number, { length, byteLength, BYTES_PER_ELEMENT }: NumberArray): number {
  const positions = Math.min(INDEX_BYTES * kept, Math.ceil(length / 8));
  return Math.min(kept * BYTES_PER_ELEMENT + positions, byteLength);
}

/** Adds the change to its residual, and gives that. */
function accumulate({ name, tensor, values, base }: Change, residuals: Residuals): NumberArray {
  if (residuals.get(name)?.length !== values.length) {
    const Class = tensor.dtype === "float64" ? Float64Array : Float32Array;
    residuals.set(name, new Class(values.length));
  }
  const residual = residuals.get(name)!;
  for (let i = 0; i < values.length; i++) residual[i] += values[i] - (base?.[i] ?? 0);
  return residual;
}

/** The least magnitude that is sent, and how many of exactly that magnitude are. */
function cutOff(owed: NumberArray[], fraction: number): { least: number; ties: number } {
  const size = owed.reduce((sum, { length }) => sum + length, 0);
  const wide = owed.some((values) => values instanceof Float64Array);
  const magnitudes = wide ? new Float64Array(size) : new Float32Array(size);
  let next = 0;
  for (const values of owed) {
    for (let i = 0; i < values.length; i++) magnitudes[next++] = Math.abs(values[i]);
  }
  const rank = Math.max(0, size - Math.max(1, shareOf(fraction, size)));
  const least = orderStatistic(magnitudes, rank);
  let ties = 0;
  // A zero needs no sending.
  for (let i = rank; i < size && least > 0; i++) if (magnitudes[i] === least) ties++;
  return { least, ties };
}

/**
 * Stich et al., "Sparsified SGD with Memory" (2018): of the change plus all that earlier rounds held
 * back, only the largest `fraction` of the whole model is sent. Gives the size.
 */
export function toTopK(changes: Change[], fraction: number, residuals: Residuals): number {
  const owed = changes.map((change) => accumulate(change, residuals));
  let { least, ties } = cutOff(owed, fraction);
  let bytes = 0;
  for (const [k, { values, base }] of changes.entries()) {
    const residual = owed[k];
    let kept = 0;
    for (let i = 0; i < values.length; i++) {
      const magnitude = Math.abs(residual[i]);
      values[i] = base?.[i] ?? 0;
      if (magnitude < least || (magnitude === least && ties-- <= 0)) continue;
      values[i] += residual[i];
      residual[i] = 0;
      kept++;
    }
    bytes += sparseBytes(kept, values);
  }
  return bytes;
}

import assert from "node:assert/strict";
import { numbersOf, type Weights } from "../../../lib/core/tensor.ts";

function distance(names: string[], from: Weights, to: Weights): number {
  let sum = 0;
  for (const name of names) {
    const [a, b] = [numbersOf(from[name]), numbersOf(to[name])];
    for (let i = 0; i < a.length; i++) sum += (a[i] - b[i]) ** 2;
  }
  return Math.sqrt(sum);
}

/**
 * The distance from `ours` to `theirs`, as a share of the distance from `first` to `ours`. Running
 * statistics move much further than parameters and would hide them, so each kind is measured alone
 * and the larger share counts.
 */
export function disagreement(first: Weights, ours: Weights, theirs: Weights): number {
  const names = Object.keys(ours);
  assert.deepEqual(Object.keys(theirs).sort(), names.toSorted(), "The models' tensors differ.");
  const kinds = Map.groupBy(names, (name) => name.includes(".running_"));
  return Math.max(
    ...kinds.values().map((kind) => distance(kind, ours, theirs) / distance(kind, first, ours)),
  );
}

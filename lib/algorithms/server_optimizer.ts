import type { Aggregate } from "../core/server.ts";
import { numbersOf, type Weights } from "../core/tensor.ts";
import type { AlgorithmContext } from "./interface.ts";

/** Turns the clients' mean change into the step to take, in place. `m` and `v` last between rounds. */
export type Rule = (delta: Float64Array, m: Float64Array, v: Float64Array) => void;

/**
 * One step of an optimizer that takes the mean change as a negative gradient. `m` starts at 0 and
 * `v` at `v0`. Statistics just take the mean, since momentum could drive a variance below zero.
 */
export function serverStep(
  aggregate: Aggregate,
  { weights, state, model, math }: AlgorithmContext,
  { rule, v0 }: { rule: Rule; v0?: number },
): Weights {
  const change = { ...math.changeOf(aggregate, weights) };
  const moments: Map<string, [Float64Array, Float64Array]> = state.serverOptimizer ??= new Map();
  for (const name of model.trainable.filter((name) => name in change)) {
    const delta = new Float64Array(numbersOf(change[name]));
    const [m, v] = moments.get(name) ??
      [
        new Float64Array(delta.length),
        new Float64Array(v0 === undefined ? 0 : delta.length).fill(v0 ?? 0),
      ];
    moments.set(name, [m, v]);
    rule(delta, m, v);
    change[name] = { dtype: "float64", shape: change[name].shape, data: delta };
  }
  return math.modelOf({ weights: change, kind: "WEIGHT_DIFF" }, weights);
}

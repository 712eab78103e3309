import { yieldToEventLoop } from "../kernels/blocks.ts";
import { combination, distance } from "../kernels/vectors.ts";
import type { Weights } from "../../core/tensor.ts";
import type { AggregationRule, RuleRound } from "./change_rule.ts";

/**
 * Karimireddy, He and Jaggi, "Learning from History for Byzantine Robust Optimization" (2021):
 * v ← v + Σ (Δᵢ − v) · min(1, τ / ‖Δᵢ − v‖) / n, where v starts as the last round's result.
 */
export class CenteredClipping implements AggregationRule {
  constructor(private readonly args: { radius: number; iterations: number }) {}

  async combine({ changes, state, math, signal }: RuleRound): Promise<Weights> {
    const { radius, iterations } = this.args;
    let v: Weights = state.center ?? math.zerosLike(changes[0]);
    for (let i = 0; i < iterations; i++) {
      const shares = changes.map((it) => Math.min(1, radius / distance(it, v)) / changes.length);
      const rest = shares.reduce((rest, share) => rest - share, 1);
      v = combination([...changes, v], [...shares, rest]);
      await yieldToEventLoop(signal);
    }
    return state.center = v;
  }
}

import { yieldToEventLoop } from "../kernels/blocks.ts";
import { combination, distance } from "../kernels/vectors.ts";
import type { Weights } from "../../core/tensor.ts";
import type { AggregationRule, RuleRound } from "./change_rule.ts";

/**
 * Pillutla, Kakade and Harchaoui, "Robust Aggregation for Federated Learning" (2022): the point with
 * the least sum of distances to the changes, by the smoothed Weiszfeld iteration
 * βᵢ = 1 / max(ν, ‖z − Δᵢ‖), z ← Σ βᵢ·Δᵢ / Σ βᵢ. It starts from z = 0, which no attacker can move.
 */
export class GeometricMedian implements AggregationRule {
  constructor(private readonly args: { iterations: number; smoothing: number }) {}

  async combine({ changes, math, signal }: RuleRound): Promise<Weights> {
    const { iterations, smoothing } = this.args;
    let z = math.zerosLike(changes[0]);
    for (let i = 0; i < iterations; i++) {
      const betas = changes.map((change) => 1 / Math.max(smoothing, distance(z, change)));
      const total = betas.reduce((sum, beta) => sum + beta);
      z = combination(changes, betas.map((beta) => beta / total));
      await yieldToEventLoop(signal);
    }
    return z;
  }
}

import type { Aggregate, Algorithm, ServerContext } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import { type Trained } from "../aggregation/trainable.ts";
import { type Rule, serverStep } from "./server_optimizer.ts";

/**
 * Hsu et al., "Measuring the Effects of Non-Identical Data Distribution for Federated Visual
 * Classification" (2019): FedAvg with momentum on the server.
 */
export class FedAvgM implements Algorithm {
  constructor(private readonly args: { lr: number; beta: number; model?: Trained }) {}

  step(aggregate: Required<Aggregate>, ctx: ServerContext): Weights {
    const { lr, beta, model } = this.args;
    const rule: Rule = (delta, m) => {
      for (let i = 0; i < delta.length; i++) {
        m[i] = beta * m[i] + delta[i];
        delta[i] = lr * m[i];
      }
    };
    return serverStep(aggregate, ctx, { model, rule });
  }
}

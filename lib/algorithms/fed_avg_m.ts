import type { Aggregate } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm } from "./interface.ts";
import { type Rule, serverStep } from "./server_optimizer.ts";

/**
 * Hsu et al., "Measuring the Effects of Non-Identical Data Distribution for Federated Visual
 * Classification" (2019): FedAvg with momentum on the server.
 */
export default class FedAvgM implements FederatedAlgorithm {
  static settings = {
    server_lr: { default: 1, above: 0 },
    beta1: { default: 0.9, min: 0, below: 1 },
  };

  constructor(private readonly args: { server_lr: number; beta1: number }) {}

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const { server_lr: lr, beta1: beta } = this.args;
    const rule: Rule = (delta, m) => {
      for (let i = 0; i < delta.length; i++) {
        m[i] = beta * m[i] + delta[i];
        delta[i] = lr * m[i];
      }
    };
    return serverStep(aggregate, ctx, { rule });
  }
}

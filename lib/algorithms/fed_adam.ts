import type { Aggregate } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm } from "./interface.ts";
import { type Rule, serverStep } from "./server_optimizer.ts";

interface Settings {
  server_lr: number;
  beta1: number;
  beta2: number;
  /** The degree of adaptivity: the smaller, the more. */
  tau: number;
}

/**
 * Reddi et al., "Adaptive Federated Optimization" (2021), Algorithm 2: Adam on the server. As in
 * the paper, v starts at τ² and there is no bias correction.
 */
export default class FedAdam implements FederatedAlgorithm {
  static settings = {
    server_lr: { default: 0.01, above: 0 },
    beta1: { default: 0.9, min: 0, below: 1 },
    beta2: { default: 0.99, min: 0, below: 1 },
    tau: { default: 0.001, above: 0 },
  };

  constructor(protected readonly args: Settings) {}

  protected secondMoment(v: number, square: number): number {
    return this.args.beta2 * v + (1 - this.args.beta2) * square;
  }

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const { server_lr: lr, beta1, tau } = this.args;
    const rule: Rule = (delta, m, v) => {
      for (let i = 0; i < delta.length; i++) {
        m[i] = beta1 * m[i] + (1 - beta1) * delta[i];
        v[i] = this.secondMoment(v[i], delta[i] ** 2);
        delta[i] = lr * m[i] / (Math.sqrt(v[i]) + tau);
      }
    };
    return serverStep(aggregate, ctx, { rule, v0: tau ** 2 });
  }
}

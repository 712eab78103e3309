import type { Aggregate } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm } from "./interface.ts";
import { type Rule, serverStep } from "./server_optimizer.ts";

/**
 * Reddi et al., "Adaptive Federated Optimization" (2021), Algorithm 2: as FedAdam, but v is the sum
 * of all Δ², so steps shrink as the run goes on. Like the paper's experiments, it has no momentum
 * unless `beta1` is set.
 */
export default class FedAdagrad implements FederatedAlgorithm {
  static settings = {
    server_lr: { default: 0.1, above: 0 },
    beta1: { default: 0, min: 0, below: 1 },
    tau: { default: 0.001, above: 0 },
  };

  constructor(private readonly args: { server_lr: number; beta1: number; tau: number }) {}

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const { server_lr: lr, beta1, tau } = this.args;
    const rule: Rule = (delta, m, v) =>
      delta.forEach((change, i) => {
        m[i] = beta1 * m[i] + (1 - beta1) * change;
        v[i] += change ** 2;
        delta[i] = lr * m[i] / (Math.sqrt(v[i]) + tau);
      });
    return serverStep(aggregate, ctx, { rule, v0: tau ** 2 });
  }
}

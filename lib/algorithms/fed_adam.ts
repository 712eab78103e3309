import type { Aggregate, Algorithm, ServerContext } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import { type Trained } from "../aggregation/trainable.ts";
import { type Rule, serverStep } from "./server_optimizer.ts";

interface Args {
  lr: number;
  beta1: number;
  beta2: number;
  /** The degree of adaptivity: the smaller, the more. */
  tau: number;
  model?: Trained;
}

/**
 * Reddi et al., "Adaptive Federated Optimization" (2021), Algorithm 2: Adam on the server. As in
 * the paper, v starts at τ² and there is no bias correction.
 */
export class FedAdam implements Algorithm {
  constructor(protected readonly args: Args) {}

  protected secondMoment(v: number, square: number): number {
    return this.args.beta2 * v + (1 - this.args.beta2) * square;
  }

  step(aggregate: Required<Aggregate>, ctx: ServerContext): Weights {
    const { lr, beta1, tau, model } = this.args;
    const rule: Rule = (delta, m, v) => {
      for (let i = 0; i < delta.length; i++) {
        m[i] = beta1 * m[i] + (1 - beta1) * delta[i];
        v[i] = this.secondMoment(v[i], delta[i] ** 2);
        delta[i] = lr * m[i] / (Math.sqrt(v[i]) + tau);
      }
    };
    return serverStep(aggregate, ctx, { model, rule, v0: tau ** 2 });
  }
}

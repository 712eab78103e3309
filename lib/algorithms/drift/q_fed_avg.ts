import { RunError } from "../../core/errors.ts";
import type { Aggregate } from "../../core/server.ts";
import type { TaskResult, Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { rescaled } from "../fed_nova.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "../interface.ts";

/** Keeps F^(q − 1) finite for a client whose loss is 0. */
const LEAST_LOSS = 1e-10;

/**
 * Li et al., "Fair Resource Allocation in Federated Learning" (2020), Algorithm 2. It minimises
 * Σ pᵢ·Fᵢ^(q+1), so clients with a high loss F count more. With L = 1/lr and a client's change Δ,
 * x ← x + Σ pᵢ·L·Fᵢ^q·Δᵢ / Σ pᵢ·hᵢ, where h = q·F^(q−1)·‖L·Δ‖² + L·F^q. The paper draws clients by
 * their share pᵢ of the samples; here they are drawn evenly and weighted by it, so q = 0 is FedAvg.
 */
export default class QFedAvg implements FederatedAlgorithm {
  static settings = { q: { default: 0.1, min: 0 } };
  readonly traits = { title: "q-FedAvg" };
  #curvature = 0;
  #samples = 0;

  constructor(private readonly args: { q: number }) {}

  async client(local: LocalRound): Promise<TaskResult> {
    const [{ q }, { task, lr, model, math }] = [this.args, local];
    const loss = Math.max((await local.evaluate({ split: "train" })).loss, LEAST_LOSS);
    const change = math.subtract((await local.train()).weights, task.weights);
    const squaredNorm = math.norm(math.pick(change, model.trainable)) ** 2;
    if (!Number.isFinite(Math.fround(loss ** q))) {
      throw new RunError(`q-FedAvg: the loss ${loss} to the power ${q} is too large. Lower q.`);
    }
    return {
      weights: rescaled(change, loss ** q, local),
      kind: "WEIGHT_DIFF",
      // This is h / L, so the server needs no learning rate.
      meta: { qfedavg_h: q * loss ** (q - 1) * squaredNorm / lr + loss ** q },
    };
  }

  observe({ steps: samples, meta }: Update): void {
    this.#curvature += samples * meta.qfedavg_h;
    this.#samples += samples;
  }

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const { weights, math } = ctx;
    // Losses near 0 to a high power leave neither a change nor an h.
    const size = this.#curvature > 0 ? this.#samples / this.#curvature : 0;
    this.#curvature = this.#samples = 0;
    const change = rescaled(math.changeOf(aggregate, weights), size, ctx);
    return math.modelOf({ weights: change, kind: "WEIGHT_DIFF" }, weights);
  }
}

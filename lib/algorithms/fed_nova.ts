import { RunError } from "../core/errors.ts";
import type { Aggregate } from "../core/server.ts";
import type { PlainData, TaskResult, Update } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import { effectiveSteps } from "./effective_steps.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "./interface.ts";

/** The change, with its trained tensors times `factor`. */
export function rescaled(
  change: Weights,
  factor: number,
  { model, math }: Pick<LocalRound, "model" | "math">,
): Weights {
  const trained = math.pick(change, model.trainable.filter((name) => name in change));
  return { ...change, ...math.scale(trained, factor) };
}

/**
 * Wang et al., "Tackling the Objective Inconsistency Problem in Heterogeneous Federated
 * Optimization" (2020). A client that takes more steps would pull harder, so each divides its change
 * by its steps aᵢ, and the server scales the mean back: x ← x + (Σ pᵢ·aᵢ) · Σ pᵢ·Δᵢ/aᵢ.
 */
export default class FedNova implements FederatedAlgorithm {
  static settings = {};
  readonly traits = { needsSgd: true, anyExecutor: true };
  #steps = 0;
  #samples = 0;

  taskMeta(): PlainData {
    return { fednova: true };
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { weights, steps } = await local.train();
    const a = effectiveSteps(steps, local.defaults.momentum);
    const change = local.math.subtract(weights, local.task.weights);
    return {
      weights: rescaled(change, 1 / a, local),
      kind: "WEIGHT_DIFF",
      meta: { fednova_steps: a },
    };
  }

  observe({ site, steps: samples, meta }: Update): void {
    if (!(meta.fednova_steps > 0)) {
      throw new RunError(`FedNova needs meta.fednova_steps, which ${site} did not send.`);
    }
    this.#steps += samples * meta.fednova_steps;
    this.#samples += samples;
  }

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const { weights, math } = ctx;
    const meanSteps = this.#steps / this.#samples;
    this.#steps = this.#samples = 0;
    const change = rescaled(math.changeOf(aggregate, weights), meanSteps, ctx);
    return math.modelOf({ weights: change, kind: "WEIGHT_DIFF" }, weights);
  }
}

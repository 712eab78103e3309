import { RunError } from "../core/errors.ts";
import type { Aggregate, Algorithm, ServerContext } from "../core/server.ts";
import type { PlainData, Update } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import { applyChange, changeOf, scaled } from "../aggregation/arithmetic.ts";
import type { ClientUpdate } from "./local.ts";
import { trainableIn, type Trained } from "../aggregation/trainable.ts";

/**
 * Wang et al., "Tackling the Objective Inconsistency Problem in Heterogeneous Federated
 * Optimization" (2020). A client that takes more steps would pull harder, so each divides its change
 * by its steps aᵢ, and the server scales the mean back: x ← x + (Σ pᵢ·aᵢ) · Σ pᵢ·Δᵢ/aᵢ.
 */
export class FedNova implements Algorithm {
  #steps = 0;
  #samples = 0;

  constructor(private readonly args: { model?: Trained }) {}

  taskMeta(): PlainData {
    return { fednova: true };
  }

  observe({ site, steps: samples, meta }: Update): void {
    if (!(meta.fednova_steps > 0)) {
      throw new RunError(`FedNova needs meta.fednova_steps, which ${site} did not send.`);
    }
    this.#steps += samples * meta.fednova_steps;
    this.#samples += samples;
  }

  step(aggregate: Required<Aggregate>, { weights }: ServerContext): Weights {
    const meanSteps = this.#steps / this.#samples;
    this.#steps = this.#samples = 0;
    const change = changeOf(aggregate, weights);
    return applyChange(weights, {
      ...change,
      ...scaled(change, trainableIn(change, this.args.model), meanSteps),
    });
  }
}

export const fedNovaClient: ClientUpdate = async ({ task, trainable, train }) => {
  const { weights, effectiveSteps } = await train();
  const change = changeOf({ weights }, task.weights);
  return {
    weights: { ...change, ...scaled(change, trainable, 1 / effectiveSteps) },
    kind: "WEIGHT_DIFF",
    meta: { fednova_steps: effectiveSteps },
  };
};

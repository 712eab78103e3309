import { RunError } from "../core/errors.ts";
import type { Aggregate, Algorithm, Engine, WeightedMean } from "../core/server.ts";
import type { PlainData, Update } from "../core/task.ts";
import { assertWeights, type Weights } from "../core/tensor.ts";
import { applyChange, changeOf, modelOf, scaled, zerosLike } from "../aggregation/arithmetic.ts";
import type { ClientUpdate } from "./local.ts";
import type { Trained } from "../aggregation/trainable.ts";

interface Args {
  /** Without it, the clients of each round stand for everyone, as in NVFlare. */
  model?: Trained;
}

/**
 * Karimireddy et al., "SCAFFOLD: Stochastic Controlled Averaging for Federated Learning" (2020).
 * The server keeps the control variate c = Σ pᵢ·cᵢ, where pᵢ is a client's share of the samples.
 * Clients correct each step by c − cᵢ, and report Δcᵢ. The meta keys are NVFlare's.
 */
export class Scaffold implements Algorithm {
  #changes?: WeightedMean;
  #samples = 0;

  constructor(private readonly args: Args) {}

  taskMeta({ state, weights }: Engine): PlainData {
    state.scaffold ??= zerosLike(weights, Object.keys(weights));
    return { scaffold_c_global: state.scaffold };
  }

  async observe({ site, steps, meta }: Update, ctx: Engine): Promise<void> {
    const change = meta.scaffold_c_diff;
    if (!change) {
      throw new RunError(`SCAFFOLD needs meta.scaffold_c_diff, which ${site} did not send.`);
    }
    assertWeights(change, `meta.scaffold_c_diff from ${site}`);
    this.#changes ??= ctx.createMean(() => ctx.state.scaffold);
    await this.#changes.add(site, change, steps);
    this.#samples += steps;
  }

  async step(aggregate: Required<Aggregate>, ctx: Engine): Promise<Weights> {
    // c ← c + Σ pᵢ·Δcᵢ
    const share = this.#samples / (this.args.model?.samples ?? this.#samples);
    ctx.state.scaffold = applyChange(ctx.state.scaffold, await this.#changes!.finish(), share);
    this.#samples = 0;
    return modelOf(aggregate, ctx.weights);
  }
}

/** The paper's option II, which gets the new cᵢ from the steps already taken. */
export const scaffoldClient: ClientUpdate = async ({ task, state, lr, trainable, train }) => {
  const c = scaled(task.meta.scaffold_c_global, trainable, 1);
  const own: Weights = state.scaffold ?? zerosLike(c, trainable);
  const { weights, effectiveSteps } = await train({ correction: applyChange(c, own, -1) });
  // Δcᵢ = (x − y) / (K·η) − c
  const drift = scaled(changeOf({ weights }, task.weights), trainable, -1 / (effectiveSteps * lr));
  const change = applyChange(drift, c, -1);
  state.scaffold = applyChange(own, change);
  return { weights, meta: { scaffold_c_diff: change } };
};

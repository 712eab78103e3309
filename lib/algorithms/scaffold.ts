import { RunError } from "../core/errors.ts";
import type { Aggregate, WeightedMean } from "../core/server.ts";
import type { PlainData, TaskResult, Update } from "../core/task.ts";
import { assertWeights, type Weights } from "../core/tensor.ts";
import { effectiveSteps } from "./effective_steps.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, ModelInfo } from "./interface.ts";

/**
 * Karimireddy et al., "SCAFFOLD: Stochastic Controlled Averaging for Federated Learning" (2020).
 * The server keeps the control variate c = Σ pᵢ·cᵢ, where pᵢ is a client's share of the samples.
 * Clients correct each step by c − cᵢ, and report Δcᵢ. The meta keys are NVFlare's.
 */
export default class Scaffold implements FederatedAlgorithm {
  static settings = {};
  readonly traits = {
    title: "SCAFFOLD",
    needsSgd: true,
    anyExecutor: true,
    needsEveryReply: "a late client has moved its control variate, and the server's would miss " +
      "that for good",
  };
  #changes?: WeightedMean;
  #samples = 0;

  stateBytes(model: ModelInfo): number {
    return model.bytes(model.trainable);
  }

  taskMeta({ state, weights, math }: AlgorithmContext): PlainData {
    state.scaffold ??= math.zerosLike(weights);
    return { scaffold_c_global: state.scaffold };
  }

  /** The paper's option II, which gets the new cᵢ from the steps already taken. */
  async client({ task, state, lr, defaults, model, train, math }: LocalRound): Promise<TaskResult> {
    const c = math.pick(task.meta.scaffold_c_global, model.trainable);
    const own: Weights = state.scaffold ?? math.zerosLike(c);
    const { weights, steps } = await train({ correction: math.subtract(c, own) });
    // Δcᵢ = (x − y) / (K·η) − c
    const moved = math.subtract(math.pick(weights, model.trainable), task.weights);
    const drift = math.scale(moved, -1 / (effectiveSteps(steps, defaults.momentum) * lr));
    const change = math.subtract(drift, c);
    state.scaffold = math.add(own, change);
    return { weights, meta: { scaffold_c_diff: change } };
  }

  async observe({ site, steps, meta }: Update, ctx: AlgorithmContext): Promise<void> {
    const change = meta.scaffold_c_diff;
    if (!change) {
      throw new RunError(`SCAFFOLD needs meta.scaffold_c_diff, which ${site} did not send.`);
    }
    assertWeights(change, `meta.scaffold_c_diff from ${site}`);
    this.#changes ??= ctx.createMean(() => ctx.state.scaffold);
    await this.#changes.add(site, change, steps);
    this.#samples += steps;
  }

  async step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Promise<Weights> {
    const { state, math } = ctx;
    // c ← c + Σ pᵢ·Δcᵢ. If the total is unknown, the round's clients stand for all, as in NVFlare.
    const share = this.#samples / (ctx.samples ?? this.#samples);
    state.scaffold = math.add(state.scaffold, await this.#changes!.finish(), share);
    this.#samples = 0;
    return math.modelOf(aggregate, ctx.weights);
  }
}

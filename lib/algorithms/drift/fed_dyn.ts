import type { Aggregate } from "../../core/server.ts";
import type { TaskResult, Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

/**
 * Acar et al., "Federated Learning Based on Dynamic Regularization" (2021), Algorithm 1. A client
 * minimises its loss − ⟨hᵢ, w⟩ + (α/2)·‖w − x‖², where hᵢ is its gradient at its last optimum. The
 * server keeps h = Σ pᵢ·hᵢ. The paper's clients are of equal size; here pᵢ is their share of samples.
 */
export default class FedDyn implements FederatedAlgorithm {
  static settings = { alpha: { default: 0.01, above: 0 } };
  readonly traits = {
    needsEveryReply: "a late client has moved its gradient term, and the server's would miss " +
      "that for good",
  };
  #samples = 0;

  constructor(private readonly args: { alpha: number }) {}

  stateBytes(model: ModelInfo): number {
    return model.bytes(model.trainable);
  }

  async client({ task, state, model, train, math }: LocalRound): Promise<TaskResult> {
    const { alpha } = this.args;
    const h: Weights = state.feddyn ?? math.zerosLike(math.pick(task.weights, model.trainable));
    const { weights } = await train({ mu: alpha, correction: math.scale(h, -1) });
    state.feddyn = math.add(h, math.subtract(weights, task.weights), -alpha);
    return { weights };
  }

  observe({ steps }: Update): void {
    this.#samples += steps;
  }

  step(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights {
    const [{ alpha }, { weights, state, model, math }] = [this.args, ctx];
    const share = this.#samples / ctx.samples!;
    this.#samples = 0;
    const h: Weights = state.feddyn ?? math.zerosLike(math.pick(weights, model.trainable));
    state.feddyn = math.add(h, math.changeOf(aggregate, weights), -alpha * share);
    return math.add(math.modelOf(aggregate, weights), state.feddyn, -1 / alpha);
  }
}

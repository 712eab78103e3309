import type { TaskResult } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "./interface.ts";

/** The baseline without federation: each client trains a model of its own, and sends nothing. */
export default class Local implements FederatedAlgorithm {
  static settings = {};
  readonly traits = { title: "local", sendsNoWeights: true, noGlobalModel: true };

  stateBytes(model: ModelInfo): number {
    return model.bytes();
  }

  taskWeights(): Weights {
    return {};
  }

  async client({ state, train }: LocalRound): Promise<TaskResult> {
    state.model = (await train({ weights: state.model })).weights;
    return {};
  }

  personal({ state }: LocalRound): Weights | undefined {
    return state.model;
  }
}

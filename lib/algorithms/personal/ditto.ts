import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

interface Settings {
  lambda: number;
  personal_epochs?: number;
  personal_lr?: number;
}

/**
 * Li et al., "Ditto: Fair and Robust Federated Learning Through Personalization" (2021). Beside
 * FedAvg, each client trains a model v of its own on f(v) + (λ/2)·‖v − w‖², where w is the global
 * model that it was sent.
 */
export default class Ditto implements FederatedAlgorithm {
  static settings = {
    lambda: { default: 0.1, min: 0 },
    personal_epochs: { type: "integer", min: 1 },
    personal_lr: { above: 0 },
  } as const;

  constructor(private readonly args: Settings) {}

  stateBytes(model: ModelInfo): number {
    return model.bytes();
  }

  async client({ task, state, train }: LocalRound): Promise<TaskResult> {
    const { lambda, personal_epochs: epochs, personal_lr: lr } = this.args;
    const { weights, loss } = await train();
    const own = await train({ weights: state.v, mu: lambda, anchor: task.weights, epochs, lr });
    state.v = own.weights;
    return { weights, metrics: { train_loss: loss, personal_train_loss: own.loss } };
  }

  personal({ state }: LocalRound): Weights | undefined {
    return state.v;
  }
}

import type { Aggregate } from "../../core/server.ts";
import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";
import { PLAIN, stepsOf } from "./plain_steps.ts";

interface Settings {
  lambda: number;
  inner_steps: number;
  personal_lr: number;
  beta: number;
}

/**
 * Dinh et al., "Personalized Federated Learning with Moreau Envelopes" (2020). On each batch, a
 * client takes K steps towards θ = argmin f(θ) + (λ/2)·‖θ − w‖², and then w ← w − η·λ·(w − θ). The
 * server moves the share β of the way to the mean. A client's own model is its last θ.
 */
export default class PFedMe implements FederatedAlgorithm {
  static settings = {
    lambda: { default: 15, above: 0 },
    inner_steps: { default: 5, type: "integer", min: 1 },
    personal_lr: { default: 0.01, above: 0 },
    beta: { default: 1, above: 0 },
  } as const;
  readonly traits = { title: "pFedMe", plainSteps: true };

  constructor(private readonly args: Settings) {}

  stateBytes(model: ModelInfo): number {
    return model.bytes();
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { task, state, lr, model, train, math } = local;
    const { lambda, inner_steps: k, personal_lr } = this.args;
    let [w, theta] = [math.pick(task.weights, model.trainable), task.weights];
    for (let step = stepsOf(local); step > 0; step--) {
      const inner = { ...PLAIN, lr: personal_lr, mu: lambda, anchor: w };
      theta = (await train({ ...inner, weights: theta, steps: 1 })).weights;
      theta = (await train({ ...inner, weights: theta, steps: k - 1, batch: "same" })).weights;
      w = math.mix(w, theta, lr * lambda);
    }
    state.theta = theta;
    return { weights: { ...theta, ...w } };
  }

  step(aggregate: Required<Aggregate>, { weights, model, math }: AlgorithmContext): Weights {
    const mean = math.modelOf(aggregate, weights);
    return { ...mean, ...math.mix(math.pick(weights, model.trainable), mean, this.args.beta) };
  }

  personal({ state }: LocalRound): Weights | undefined {
    return state.theta;
  }
}

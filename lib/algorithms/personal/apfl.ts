import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";
import { PLAIN, stepsOf } from "./plain_steps.ts";

/**
 * Deng et al., "Adaptive Personalized Federated Learning" (2020). A client's own model is the mix
 * v̄ = α·v + (1 − α)·w of a local model and the global one. On each batch:
 * w ← w − η·∇f(w), v ← v − η·α·∇f(v̄), and α ← α − η·⟨v − w, ∇f(v̄)⟩, kept within [0, 1].
 */
export default class APFL implements FederatedAlgorithm {
  static settings = { alpha: { default: 0.5, min: 0, max: 1 }, adaptive: true };
  readonly traits = { plainSteps: true };

  constructor(private readonly args: { alpha: number; adaptive: boolean }) {}

  stateBytes(model: ModelInfo): number {
    return model.bytes(model.trainable);
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { task, state, lr, model, train, gradient, math } = local;
    let w = task.weights;
    let { v = math.pick(w, model.trainable), alpha = this.args.alpha } = state;
    for (let step = stepsOf(local); step > 0; step--) {
      const { gradient: g } = await gradient({ weights: math.mix(v, w, 1 - alpha) });
      const slope = math.dot(math.subtract(v, w), g);
      w = (await train({ ...PLAIN, weights: w, steps: 1, batch: "same" })).weights;
      v = math.add(v, g, -lr * alpha);
      if (this.args.adaptive) alpha = Math.min(1, Math.max(0, alpha - lr * slope));
    }
    Object.assign(state, { v, alpha });
    return { weights: w, metrics: { alpha } };
  }

  personal({ task, state, math }: LocalRound): Weights | undefined {
    return state.v && math.mix(state.v, task.weights, 1 - state.alpha);
  }
}

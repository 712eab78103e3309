import type { TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { FederatedAlgorithm, LocalRound } from "../interface.ts";
import { PLAIN, stepsOf } from "./plain_steps.ts";

/**
 * Fallah et al., "Personalized Federated Learning: A Meta-Learning Approach" (2020). The global
 * model is one that does well after a step of size α, and that step gives a client its own:
 * w ← w − η·(I − α·∇²f(w))·∇f(w − α·∇f(w)), with a batch for each of the three terms. The variant
 * `fo` leaves out the Hessian, and `hf` gets its product from two gradients.
 */
export default class PerFedAvg implements FederatedAlgorithm {
  static settings = {
    alpha: { default: 0.01, above: 0 },
    variant: { default: "fo", choices: ["fo", "hf"] },
    delta: { default: 0.001, above: 0 },
  };
  readonly traits = { title: "Per-FedAvg", plainSteps: true };

  constructor(private readonly args: { alpha: number; variant: string; delta: number }) {}

  async #adapted({ train }: LocalRound, weights?: Weights): Promise<Weights> {
    return (await train({ ...PLAIN, weights, lr: this.args.alpha, steps: 1 })).weights;
  }

  /** ∇²f(w)·g ≈ (∇f(w + δ·g) − ∇f(w − δ·g)) / 2δ */
  async #curvature({ gradient, math }: LocalRound, w: Weights, g: Weights): Promise<Weights> {
    const { delta } = this.args;
    const ahead = await gradient({ weights: math.add(w, g, delta) });
    const behind = await gradient({ weights: math.add(w, g, -delta), batch: "same" });
    return math.scale(math.subtract(ahead.gradient, behind.gradient), 1 / (2 * delta));
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { task, lr, model, gradient, math } = local;
    const { alpha, variant } = this.args;
    let w = task.weights;
    for (let step = stepsOf(local); step > 0; step--) {
      const adapted = await this.#adapted(local, w);
      let { gradient: g } = await gradient({ weights: adapted });
      if (variant === "hf") g = math.add(g, await this.#curvature(local, w, g), -alpha);
      w = { ...math.add(w, g, -lr), ...math.pick(adapted, model.statistics) };
    }
    return { weights: w };
  }

  personal(local: LocalRound): Promise<Weights> {
    return this.#adapted(local);
  }
}

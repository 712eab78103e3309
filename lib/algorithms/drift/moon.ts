import { InputError } from "../../core/errors.ts";
import type { TaskResult } from "../../core/task.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

interface Settings {
  mu: number;
  temperature: number;
  head?: string;
}

/**
 * Li, He and Song, "Model-Contrastive Federated Learning" (2021). A sample's features z are drawn
 * towards those that the global model gives it, and away from those of the client's previous model.
 * The loss gains −μ·log(e^(a/τ) / (e^(a/τ) + e^(b/τ))), where a and b are z's cosines with the two.
 */
export default class Moon implements FederatedAlgorithm {
  static settings = {
    mu: { default: 1, min: 0 },
    temperature: { default: 0.5, above: 0 },
    head: { type: "string" },
  } as const;
  readonly traits = { title: "MOON" };
  readonly head?: string;

  constructor(private readonly args: Settings) {
    this.head = args.head;
  }

  check({ body }: ModelInfo): void {
    if (body.length > 0) return;
    throw new InputError(
      "MOON compares the features before the last layer, and the model has only one layer. " +
        "Use a deeper model, or another algorithm.",
    );
  }

  stateBytes(model: ModelInfo): number {
    return model.bytes();
  }

  async client({ task, state, train }: LocalRound): Promise<TaskResult> {
    const { mu, temperature } = this.args;
    const { weights } = await train({
      loss({ loss, features, frozen }) {
        const models = [task.weights, state.moon ?? task.weights];
        const [a, b] = models.map((model) => features.cosine(frozen(model).features));
        return loss.add(b.sub(a).div(temperature).softplus().mean().mul(mu));
      },
    });
    state.moon = weights;
    return { weights };
  }
}

import { InputError } from "../../core/errors.ts";
import type { TaskResult } from "../../core/task.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

/** Taken off a logit, it leaves its class no probability. */
const EXCLUDED = 1e9;

/**
 * Lee et al., "Preservation of the Global Knowledge by Not-True Distillation in Federated Learning"
 * (2022). The loss gains β·KL(q_global ‖ q_local), where q is the softmax at temperature τ over all
 * classes but the true one. A client thus keeps what it knew of the classes that it rarely sees.
 */
export default class FedNtd implements FederatedAlgorithm {
  static settings = { beta: { default: 1, min: 0 }, temperature: { default: 1, above: 0 } };
  readonly traits = { title: "FedNTD" };

  constructor(private readonly args: { beta: number; temperature: number }) {}

  check({ classes = 0 }: ModelInfo): void {
    if (classes > 2) return;
    throw new InputError(
      "FedNTD distils the classes other than a sample's own, so it needs data with one of three " +
        "or more classes for each sample. Choose another algorithm.",
    );
  }

  async client({ task, train }: LocalRound): Promise<TaskResult> {
    const { beta, temperature } = this.args;
    const { weights } = await train({
      loss({ loss, output, target, frozen }) {
        const [local, global] = [output, frozen(task.weights).output].map((logits) =>
          logits.div(temperature).sub(target.mul(EXCLUDED)).logSoftmax()
        );
        return loss.add(global.exp().mul(global.sub(local)).sum(-1).mean().mul(beta));
      },
    });
    return { weights };
  }
}

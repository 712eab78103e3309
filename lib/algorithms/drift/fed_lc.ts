import { InputError } from "../../core/errors.ts";
import type { TaskResult } from "../../core/task.ts";
import type { FederatedAlgorithm, LocalRound, ModelInfo } from "../interface.ts";

/** The count of a class that a client lacks, which keeps its margin finite. */
const LEAST_COUNT = 1e-8;

/**
 * Zhang et al., "Federated Learning with Label Distribution Skew via Logits Calibration" (2022).
 * While a client trains, the logit of a class of which it has n samples is lowered by τ·n^(−1/4), so
 * its rare classes must win by a wider margin, and those that it lacks are not pushed down.
 */
export default class FedLc implements FederatedAlgorithm {
  static settings = { tau: { default: 1, min: 0 } };
  readonly traits = { title: "FedLC" };

  constructor(private readonly args: { tau: number }) {}

  check({ classes }: ModelInfo): void {
    if (classes) return;
    throw new InputError(
      "FedLC calibrates by how often each class occurs, so it needs data with one class for each " +
        "sample. Choose another algorithm.",
    );
  }

  async client({ train, labelCounts }: LocalRound): Promise<TaskResult> {
    const counts = labelCounts();
    const marginOf = (label: number) => this.args.tau * (counts[label] || LEAST_COUNT) ** -0.25;
    const { weights } = await train({
      loss({ output, lossOf, constant }) {
        const length = output.shape.at(-1)!;
        // A single logit is that of class 1 less that of class 0.
        const margins = output.flatten().shape[1] === 1
          ? marginOf(1) - marginOf(0)
          : Array.from({ length }, (_, label) => marginOf(label));
        return lossOf(output.sub(constant(margins)));
      },
    });
    return { weights };
  }
}

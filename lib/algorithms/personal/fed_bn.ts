import { InputError } from "../../core/errors.ts";
import type { ModelInfo } from "../interface.ts";
import FedPer from "./fed_per.ts";

/**
 * Li et al., "FedBN: Federated Learning on Non-IID Features via Local Batch Normalization" (2021).
 * As FedPer, but what a client keeps is its batch-norm layers, with their statistics.
 */
export default class FedBN extends FedPer {
  static override settings = {};

  protected override kept({ layers }: ModelInfo): string[] {
    return layers.filter(({ op }) => op === "BatchNormalization").flatMap(({ weights }) => weights);
  }

  check(model: ModelInfo): void {
    if (this.kept(model).length > 0) return;
    throw new InputError(
      "FedBN keeps batch-norm layers on the clients, and the model has none, so it would be " +
        "FedAvg. If the export has folded them into other layers, export in training mode.",
    );
  }
}

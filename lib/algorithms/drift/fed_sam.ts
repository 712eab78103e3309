import type { TaskResult } from "../../core/task.ts";
import type { FederatedAlgorithm, LocalRound } from "../interface.ts";

/**
 * Qu et al., "Generalized Federated Learning via Sharpness Aware Minimization" (2022). For each
 * batch a client takes the gradient g at w, and then steps by the gradient at w + ρ·g/‖g‖, which
 * leads it to flat minima.
 */
export default class FedSam implements FederatedAlgorithm {
  static settings = { rho: { default: 0.1, min: 0 } };
  readonly traits = { title: "FedSAM" };

  constructor(private readonly args: { rho: number }) {}

  async client({ train }: LocalRound): Promise<TaskResult> {
    const { weights, samples } = await train({ sharpness: this.args.rho });
    // Each sample passes through the model twice.
    return { weights, work: 2 * samples };
  }
}

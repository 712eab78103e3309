import { metaEntry } from "../core/reads.ts";
import type { Engine, PrepareEngine, ServerEvent } from "../core/server.ts";
import type { PlainData } from "../core/task.ts";
import type { FederatedAlgorithm } from "./interface.ts";

const MU = metaEntry("fedprox_mu");

/**
 * Li et al., "Federated Optimization in Heterogeneous Networks" (2020): FedAvg, but each client
 * minimises its loss plus (μ/2)·‖w − x‖², which keeps it near the global model x. The trainer adds
 * that term whenever a task's meta has `fedprox_mu`.
 */
export default class FedProx implements FederatedAlgorithm {
  static settings = { mu: { default: 0.01, min: 0 } };
  #unused?: PrepareEngine["unused"];

  constructor(private readonly args: { mu: number }) {}

  prepare({ share, unused }: PrepareEngine): void {
    share(MU, true);
    this.#unused = unused;
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    if (event !== "END_RUN" || ctx.wasRead(MU) !== false) return;
    const reason = `no client read ${MU}, so the run was FedAvg`;
    this.#unused?.(this, "algorithm", reason);
    this.#unused?.(this, "mu", reason, "notice");
  }

  taskMeta(): PlainData {
    return { fedprox_mu: this.args.mu };
  }
}

import type { TaskResult } from "../core/task.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound, TaskContent } from "./interface.ts";

/**
 * The baseline without privacy: one model trains on the samples of all clients. The first client
 * stands for the place where they are pooled, so nothing counts as traffic.
 */
export default class Central implements FederatedAlgorithm {
  static settings = {};
  readonly traits = { title: "central", poolsData: true };

  select({ candidates }: AlgorithmContext): readonly string[] {
    return candidates.slice(0, 1);
  }

  taskFor(): TaskContent {
    return { bytes: 0 };
  }

  async client({ train }: LocalRound): Promise<TaskResult> {
    return { weights: (await train()).weights, bytes: 0 };
  }
}

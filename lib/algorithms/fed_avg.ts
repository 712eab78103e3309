import type { Aggregate } from "../core/server.ts";
import type { TaskResult } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "./interface.ts";

/** What a client does for an algorithm that has no `client` method. */
export async function trainModel({ train }: LocalRound): Promise<TaskResult> {
  return { weights: (await train()).weights };
}

/**
 * McMahan et al., "Communication-Efficient Learning of Deep Networks from Decentralized Data"
 * (2017): the next model is the weighted mean of the clients' models.
 */
export default class FedAvg implements FederatedAlgorithm {
  static settings = {};

  step(aggregate: Required<Aggregate>, { weights, math }: AlgorithmContext): Weights {
    return math.modelOf(aggregate, weights);
  }
}

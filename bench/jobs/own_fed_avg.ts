import type { Aggregate, AlgorithmContext, FederatedAlgorithm, LocalRound } from "../../mod.ts";

/** FedAvg as a user would write it, with the client's and the server's half spelled out. */
export default class OwnFedAvg implements FederatedAlgorithm {
  async client({ train, samples }: LocalRound) {
    const { weights } = await train();
    return { weights, steps: samples };
  }

  step(aggregate: Required<Aggregate>, { weights, math }: AlgorithmContext) {
    return math.modelOf(aggregate, weights);
  }
}

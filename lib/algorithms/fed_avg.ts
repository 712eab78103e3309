import type { Aggregate, Algorithm, ServerContext } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import { modelOf } from "../aggregation/arithmetic.ts";
import type { ClientUpdate } from "./local.ts";

/**
 * McMahan et al., "Communication-Efficient Learning of Deep Networks from Decentralized Data"
 * (2017): the next model is the weighted mean of the clients' models.
 */
export class FedAvg implements Algorithm {
  step(aggregate: Required<Aggregate>, ctx: ServerContext): Weights {
    return modelOf(aggregate, ctx.weights);
  }
}

export const fedAvgClient: ClientUpdate = async ({ train }) => ({
  weights: (await train()).weights,
});

import FedAdam from "./fed_adam.ts";

/**
 * Reddi et al., "Adaptive Federated Optimization" (2021), Algorithm 2: as FedAdam, but v moves
 * towards Δ² by a step that does not depend on how far away it is.
 */
export default class FedYogi extends FedAdam {
  protected override secondMoment(v: number, square: number): number {
    return v - (1 - this.args.beta2) * square * Math.sign(v - square);
  }
}

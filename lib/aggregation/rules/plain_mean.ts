import { average } from "../kernels/vectors.ts";
import type { Weights } from "../../core/tensor.ts";
import { type Candidate, RobustRule } from "./robust.ts";

/** The mean with equal weights, of what the pre-aggregators give. */
export class PlainMean extends RobustRule {
  protected readonly title = "Pre-aggregation";

  protected combine(candidates: Candidate[]): Weights {
    return average(candidates.map(({ weights }) => weights));
  }
}

/**
 * A weighted mean of many updates is the mean of the sums of fixed groups of them. A group gives the
 * same sum wherever it is added up, so a worker may do that and send one sum for all its clients.
 */
import type { Update, WeightsKind } from "./task.ts";
import type { Weights } from "./tensor.ts";

/** How much an update, and which of its tensors, count in a mean. */
export interface SumRule {
  /** Factors by client; 1 for the others. */
  siteWeights?: Record<string, number>;
  /** Tensors whose names match this regular expression anywhere are left out. */
  exclude?: RegExp;
  /** Sums the updates as they are, but still divides by the total weight, as NVFlare does. */
  unscaled?: boolean;
}

/** The state of a `PreciseSum`. */
export interface PrecisePairs {
  pairs: Float64Array;
  unit: number;
}

/** What some updates add to the mean of one tensor. */
export interface TensorSum {
  /** The total weight of the updates. */
  weight: number;
  /** The totals of those that are in the float32 mean. */
  runningWeight: number;
  runningScale: number;
  /** The others. */
  precise?: PrecisePairs;
}

/** What some updates add to a mean, with nothing rounded to the model's dtypes yet. */
export interface PartialSum {
  tensors: Map<string, TensorSum>;
  /** The float32 mean of each tensor that has one. */
  means: Weights;
}

/** The sum of a group's updates of one kind. */
export interface GroupSum extends PartialSum {
  kind: WeightsKind;
}

/** An update as built-in workflows get it. */
export interface GroupedUpdate extends Update {
  /** Whether its tensors are in its group's sum, and no longer in `weights`. */
  summed?: boolean;
}

/** How a task's targets are cut into groups, and who takes the sums. */
export interface Groups {
  /** Each group is this many consecutive targets. The last may have fewer. */
  size: number;
  /** With it, workers may sum whole groups. Leave it out if the tensors of each update are needed. */
  rule?: SumRule;
  /** Takes a worker's sum, after the updates that are in it. It keeps no tensor. */
  addSum(sum: GroupSum): void | Promise<void>;
  /** Called after the last reply of each group. */
  endGroup(): void | Promise<void>;
}

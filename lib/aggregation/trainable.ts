/** Tells the tensors that are trained from those that are only measured. */
import { isFloat, type Weights } from "../core/tensor.ts";

/** What an algorithm may know of the model and the data. */
export interface Trained {
  /** Tensors that are measured rather than trained, such as batch norm's running mean. */
  readonly statistics: readonly string[];
  /** The samples of all clients together. */
  readonly samples: number;
}

/** PyTorch's names for batch norm's statistics, for a model that Covey has not read. */
const STATISTICS = /(^|\.)running_(mean|var)$/;

export function trainableIn(weights: Weights, model?: Trained): string[] {
  const measured = (name: string): boolean =>
    model?.statistics.includes(name) ?? STATISTICS.test(name);
  return Object.keys(weights).filter((name) => isFloat(weights[name]) && !measured(name));
}

/** What algorithms that keep several models at once have in common. */
import { modelOf } from "../aggregation/arithmetic.ts";
import { combination, distance, only } from "../aggregation/kernels/vectors.ts";
import { RunError } from "../core/errors.ts";
import type { Update } from "../core/task.ts";
import { fromNumbers, isFloat, mapWeights, numbersOf, type Weights } from "../core/tensor.ts";
import type { AlgorithmContext } from "./interface.ts";

/** What all the models are at first. */
export function firstModel({ weights }: AlgorithmContext): Weights {
  if (Object.keys(weights).length > 0) return weights;
  throw new RunError(
    "The algorithm needs a model to start from. Give the workflow a persistor_id.",
  );
}

/** The whole model that a client has made of `start`. It shares no memory with the update. */
export function trainedModel(update: Update, start: Weights): Weights {
  const sent = modelOf(update, start);
  return mapWeights(
    start,
    (own, name) =>
      Object.hasOwn(sent, name) ? fromNumbers(numbersOf(sent[name]), own.dtype, own.shape) : own,
  );
}

/** Σ shares[k] · models[k]. Integer tensors are those of the first model. */
export function mixModels(models: Weights[], shares: number[]): Weights {
  const floats = Object.keys(models[0]).filter((name) => isFloat(models[0][name]));
  return { ...models[0], ...combination(models.map((it) => only(it, floats)), shares) };
}

/** The mean x̄ of the models. Records their distance from it, √(Σ shares[k] · ‖xₖ − x̄‖²). */
export function consensusOf(models: Weights[], shares: number[], ctx: AlgorithmContext): Weights {
  const mean = mixModels(models, shares);
  const floats = only(mean, Object.keys(mean).filter((name) => isFloat(mean[name])));
  const squares = models.reduce((sum, it, k) => sum + shares[k] * distance(floats, it) ** 2, 0);
  ctx.metric("consensus_distance", Math.sqrt(squares));
  return mean;
}

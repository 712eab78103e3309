/** The arithmetic on whole models that algorithms are written in. */
import { RunError } from "../core/errors.ts";
import type { Aggregate } from "../core/server.ts";
import { suggest } from "../core/suggest.ts";
import {
  formatShape,
  fromNumbers,
  isFloat,
  mapWeights,
  numbersOf,
  sameShape,
  type Tensor,
  type Weights,
  zeros,
} from "../core/tensor.ts";

/** a + factor·b, in the dtype of `a`. */
export function addScaled(a: Tensor, b: Tensor, factor: number): Tensor {
  const [x, y] = [numbersOf(a), numbersOf(b)];
  const result = zeros(isFloat(a) ? a.dtype : "float64", a.shape);
  const sum = numbersOf(result);
  for (let i = 0; i < sum.length; i++) sum[i] = x[i] + factor * y[i];
  return isFloat(a) ? result : fromNumbers(sum, a.dtype, a.shape);
}

/** The model's tensor that an update's tensor belongs to. */
export function counterpart(model: Weights, name: string, { shape }: Tensor): Tensor {
  if (!Object.hasOwn(model, name)) {
    throw new RunError(
      `The update changes "${name}", which the model lacks. ${suggest(name, Object.keys(model))}`,
    );
  }
  if (!sameShape(model[name].shape, shape)) {
    throw new RunError(
      `The update's "${name}" has the shape ${formatShape(shape)}, not ${
        formatShape(model[name].shape)
      }.`,
    );
  }
  return model[name];
}

/** model + factor·change. Tensors that `change` lacks stay as they are. */
export function applyChange(model: Weights, change: Weights, factor = 1): Weights {
  const changed = mapWeights(
    change,
    (delta, name) => addScaled(counterpart(model, name, delta), delta, factor),
  );
  return { ...model, ...changed };
}

/** The aggregate as a whole model. */
export function modelOf({ weights, kind }: Aggregate, model: Weights): Weights {
  return kind === "WEIGHT_DIFF" ? applyChange(model, weights) : weights;
}

/** The aggregate as a change from the model. */
export function changeOf({ weights, kind }: Aggregate, model: Weights): Weights {
  if (kind === "WEIGHT_DIFF") return weights;
  return mapWeights(
    weights,
    (tensor, name) => addScaled(tensor, counterpart(model, name, tensor), -1),
  );
}

/** Zeros in the form of the named tensors. */
export function zerosLike(weights: Weights, names: readonly string[]): Weights {
  return Object.fromEntries(
    names.map((name) => [name, zeros(weights[name].dtype, weights[name].shape)]),
  );
}

/** The named tensors, times `factor`. */
export function scaled(weights: Weights, names: readonly string[], factor: number): Weights {
  return mapWeights(
    zerosLike(weights, names),
    (zero, name) => addScaled(zero, weights[name], factor),
  );
}

/** The arithmetic on whole models that algorithms are written in. */
import { addScaled, changeOf, modelOf } from "./arithmetic.ts";
import type { Aggregate } from "../core/server.ts";
import { suggest } from "../core/suggest.ts";
import {
  cloneWeights,
  formatShape,
  fromNumbers,
  mapWeights,
  numbersOf,
  sameShape,
  type Tensor,
  tensor,
  type Weights,
  zeros,
} from "../core/tensor.ts";

/**
 * No function changes its arguments. A result has the tensors of the first argument, and any others
 * in the second are passed over.
 */
export interface WeightsMath {
  /** a + factor·b. A tensor that `b` lacks stays as it is. */
  add(a: Weights, b: Weights, factor?: number): Weights;
  /** a − b. */
  subtract(a: Weights, b: Weights): Weights;
  /** factor·a. */
  scale(a: Weights, factor: number): Weights;
  /** (1 − share)·a + share·b. */
  mix(a: Weights, b: Weights, share: number): Weights;
  /** The sum of the products of all elements. */
  dot(a: Weights, b: Weights): number;
  /** The Euclidean length of all elements. */
  norm(a: Weights): number;
  /** `change` applied to each element. */
  map(a: Weights, change: (x: number) => number): Weights;
  /** `change` applied to each element of `a` and the same element of `b`. */
  zip(a: Weights, b: Weights, change: (x: number, y: number) => number): Weights;
  /** Zeros in the form of `a`. */
  zerosLike(a: Weights): Weights;
  /** A copy. */
  clone(a: Weights): Weights;
  /** The named tensors, not copied. */
  pick(a: Weights, names: readonly string[]): Weights;
  /** All but the named tensors, not copied. */
  omit(a: Weights, names: readonly string[]): Weights;
  /** A float32 tensor from nested lists of numbers. */
  tensor(values: number | readonly unknown[]): Tensor;
  /** An aggregate or an update as a model, whichever its kind. `model` is what was sent. */
  modelOf(aggregate: Aggregate, model: Weights): Weights;
  /** An aggregate or an update as a change from `model`, whichever its kind. */
  changeOf(aggregate: Aggregate, model: Weights): Weights;
}

function requireWeights(weights: Weights): Weights {
  if (typeof weights === "object" && weights !== null && !(weights instanceof Promise)) {
    return weights;
  }
  throw new TypeError(`math needs an object of tensors by name, not ${weights}`);
}

function requireFactor(factor: number): number {
  if (Number.isFinite(factor)) return factor;
  throw new RangeError(`math needs a finite factor, not ${factor}. Is a setting missing?`);
}

function named(weights: Weights, name: string, shape?: number[]): Tensor {
  if (!Object.hasOwn(requireWeights(weights), name)) {
    throw new RangeError(`There is no tensor "${name}". ${suggest(name, Object.keys(weights))}`);
  }
  if (!shape || sameShape(shape, weights[name].shape)) return weights[name];
  const shapes = [shape, weights[name].shape].map(formatShape);
  throw new RangeError(`The two tensors "${name}" have the shapes ${shapes.join(" and ")}`);
}

function each(a: Weights, change: (tensor: Tensor, name: string) => Tensor): Weights {
  return mapWeights(requireWeights(a), change);
}

function zip(a: Weights, b: Weights, change: (x: number, y: number) => number): Weights {
  return each(a, (own, name) => {
    const [x, y] = [numbersOf(own), numbersOf(named(b, name, own.shape))];
    const values = new Float64Array(x.length);
    for (let i = 0; i < x.length; i++) values[i] = change(x[i], y[i]);
    return fromNumbers(values, own.dtype, own.shape);
  });
}

function add(a: Weights, b: Weights, factor = 1): Weights {
  requireFactor(factor);
  requireWeights(b);
  return each(
    a,
    (own, name) =>
      Object.hasOwn(b, name)
        ? addScaled(own, named(b, name, own.shape), factor)
        : addScaled(own, own, 0),
  );
}

function dot(a: Weights, b: Weights): number {
  let sum = 0;
  for (const name in requireWeights(a)) {
    const [x, y] = [numbersOf(a[name]), numbersOf(named(b, name, a[name].shape))];
    for (let i = 0; i < x.length; i++) sum += x[i] * y[i];
  }
  return sum;
}

const zerosLike = (a: Weights): Weights => each(a, ({ dtype, shape }) => zeros(dtype, shape));

export const math: WeightsMath = {
  add,
  subtract: (a, b) => each(a, (own, name) => addScaled(own, named(b, name, own.shape), -1)),
  scale: (a, factor) => add(zerosLike(a), a, requireFactor(factor)),
  mix: (a, b, share) =>
    add(a, math.subtract(math.pick(b, Object.keys(a)), a), requireFactor(share)),
  dot,
  norm: (a) => Math.sqrt(dot(a, a)),
  map: (a, change) => zip(a, a, (x) => change(x)),
  zip,
  zerosLike,
  clone: (a) => cloneWeights(requireWeights(a)),
  pick: (a, names) => Object.fromEntries(names.map((name) => [name, named(a, name)])),
  omit: (a, names) =>
    Object.fromEntries(Object.entries(requireWeights(a)).filter(([name]) => !names.includes(name))),
  tensor: (values) => tensor(values),
  modelOf,
  changeOf,
};

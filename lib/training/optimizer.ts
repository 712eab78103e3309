/** One step of a local optimizer, as `torch.optim` defines it. */
import type { Builder } from "./builder.ts";
import { floatOf } from "./graph.ts";

export type Optimizer = "sgd" | "adam" | "adamw";

export interface OptimizerOptions {
  optimizer: Optimizer;
  lr: number;
  /** For SGD only. */
  momentum: number;
  /** Adds `weightDecay · w` to the gradient. AdamW instead subtracts `lr · weightDecay · w`. */
  weightDecay: number;
  /** FedProx: adds `mu · (w − anchor)` to the gradient. */
  mu?: number;
  /** SCAFFOLD: adds the `correction` that `fit` is given to the gradient. */
  corrected?: boolean;
  /** The largest norm of the whole gradient, with `mu` and the correction but before decay. */
  clipNorm?: number;
  /** SAM: takes the gradient at the point that lies this far uphill. */
  sharpness?: number;
}

/** The numbers that a step multiplies by. One that is absent is a term that the step lacks. */
export type Factors<T = number> = {
  [
    name in "gradient" | "momentum" | "decay" | "mu" | "correction" | "clipNorm" | "sharpness"
  ]?: T;
};

/**
 * SGD keeps its velocity times −lr, which saves a pass, so its factors include that. Decay is not
 * folded into a factor of the weight, since float32 cannot hold a usual 1 − lr · weightDecay.
 */
export function factorsOf(options: OptimizerOptions): Factors {
  const { optimizer, lr, momentum, weightDecay, mu, corrected, clipNorm, sharpness } = options;
  const scale = optimizer === "sgd" ? -lr : 1;
  const beforeClipping = clipNorm ? 1 : scale;
  const factors: Factors = {};
  if (optimizer === "sgd") factors.gradient = scale;
  if (optimizer === "sgd" && momentum) factors.momentum = momentum;
  if (weightDecay) factors.decay = (optimizer === "adam" ? 1 : -lr) * weightDecay;
  if (mu) factors.mu = beforeClipping * mu;
  if (corrected) factors.correction = beforeClipping;
  if (clipNorm) factors.clipNorm = clipNorm;
  if (sharpness) factors.sharpness = sharpness;
  return factors;
}

/** A constant, or the name of a scalar in the graph. */
type Factor = number | string;

/** A trained tensor, with what its update may read. Each call makes a graph input. */
export interface Parameter {
  weight: string;
  gradient: string;
  anchor(): string;
  correction(): string;
  /** A tensor that is 0 at first. `advance` gives its next value, which is returned. */
  carry(advance: (previous: string) => string): string;
}

const [BETA1, BETA2, EPSILON] = [0.9, 0.999, 1e-8];

/** What `clip_grad_norm_` adds to the norm. */
const CLIP_EPSILON = 1e-6;

/** The names of the two scalars that `adamRates` gives for each step. */
export const ADAM_RATES = ["covey/adam/rate", "covey/adam/epsilon"];

/**
 * Adam's bias corrections at step `t`, from 1, moved into its two constants:
 * lr · m̂ / (√v̂ + ε) = rate · m / (√v + epsilon).
 */
export function adamRates(lr: number, t: number): [rate: number, epsilon: number] {
  const root = Math.sqrt(1 - BETA2 ** t);
  return [lr * root / (1 - BETA1 ** t), EPSILON * root];
}

/** The Euclidean norm of all the tensors together. */
export function totalNorm(g: Builder, tensors: string[]): string {
  const squares = tensors.map((tensor) => g.op("ReduceSumSquare", [tensor], { keepdims: 0 }));
  return g.op("Sqrt", [squares.reduce((a, b) => g.add(a, b))]);
}

type Term = [value: string, factor: Factor];

function addTerms(g: Builder, start: string, terms: Term[]): string {
  return terms.reduce((total, [value, factor]) => g.add(total, g.mul(value, factor)), start);
}

/**
 * `scale · gradient` plus the terms. Passes over the weights are most of a small batch's step, so
 * a gradient that is a matrix product takes the scale and the first term into that product. A scale
 * that is not constant goes into the product's first operand, which is only as large as the batch.
 */
function combine(g: Builder, gradient: string, scale: Factor, terms: Term[]): string {
  const product = g.producer(gradient);
  if (product?.op !== "Gemm" || product.inputs.length > 2 || terms.length === 0) {
    return addTerms(g, g.mul(gradient, scale), terms);
  }
  const split = (value: string, factor: Factor): [string, number] =>
    typeof factor === "number" ? [value, factor] : [g.mul(value, factor), 1];
  const [left, alpha] = split(product.inputs[0], scale);
  const [first, beta] = split(...terms[0]);
  const fused = g.op("Gemm", [left, product.inputs[1], first], {
    ...product.attributes,
    alpha: { float: floatOf(product, "alpha", 1) * alpha },
    beta: { float: beta },
  });
  return addTerms(g, fused, terms.slice(1));
}

/** The terms that the local objective adds to the gradient of the loss. */
function objectiveTerms(g: Builder, parameter: Parameter, factors: Factors<Factor>): Term[] {
  const { mu, correction } = factors;
  const terms: Term[] = [];
  if (mu !== undefined) terms.push([g.sub(parameter.weight, parameter.anchor()), mu]);
  if (correction !== undefined) terms.push([parameter.correction(), correction]);
  return terms;
}

function adam(g: Builder, { weight, carry }: Parameter, gradient: string, shrink: Term[]): string {
  const m = carry((old) => g.add(g.mul(old, BETA1), g.mul(gradient, 1 - BETA1)));
  const v = carry((old) => g.add(g.mul(old, BETA2), g.mul(g.mul(gradient, gradient), 1 - BETA2)));
  const [rate, epsilon] = ADAM_RATES;
  const change = g.mul(g.div(m, g.add(g.op("Sqrt", [v]), epsilon)), rate);
  return g.sub(addTerms(g, weight, shrink), change);
}

/** Each weight after the step. */
export function update(
  g: Builder,
  parameters: Parameter[],
  optimizer: Optimizer,
  factors: Factors<Factor>,
): string[] {
  const { momentum, decay, clipNorm } = factors;
  let scale = factors.gradient ?? 1;
  let gradients = parameters.map(({ gradient }) => gradient);
  let terms = parameters.map((parameter) => objectiveTerms(g, parameter, factors));
  if (clipNorm !== undefined) {
    // `Identity` keeps `combine` from computing a product again, now that the norm has needed it.
    gradients = gradients.map((it, i) => g.op("Identity", [combine(g, it, 1, terms[i])]));
    terms = terms.map(() => []);
    const ratio = g.div(clipNorm, g.add(totalNorm(g, gradients), CLIP_EPSILON));
    scale = g.mul(g.op("Min", [ratio, 1]), scale);
  }
  return parameters.map((parameter, i) => {
    const { weight, carry } = parameter;
    const decayed: Term[] = decay === undefined ? [] : [[weight, decay]];
    const step = (...first: Term[]) => combine(g, gradients[i], scale, [...first, ...terms[i]]);
    if (optimizer === "adam") return adam(g, parameter, step(...decayed), []);
    if (optimizer === "adamw") return adam(g, parameter, step(), decayed);
    if (momentum !== undefined) {
      return g.add(weight, carry((velocity) => step([velocity, momentum], ...decayed)));
    }
    const plain = decayed.length === 0 && terms[i].length === 0;
    return plain ? step([weight, 1]) : g.add(weight, step(...decayed));
  });
}

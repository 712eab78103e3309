/** One step of a local optimizer on one tensor, as `torch.optim` defines it. */
import type { Builder } from "./builder.ts";
import { floatOf } from "./graph.ts";

export interface OptimizerOptions {
  optimizer: "sgd" | "adam";
  lr: number;
  /** For SGD only. */
  momentum: number;
  /** Adds `weightDecay · w` to the gradient. */
  weightDecay: number;
  /** FedProx: adds `mu · (w − w_start)` to the gradient. */
  mu?: number;
  /** SCAFFOLD: adds the `correction` that `fit` is given to the gradient. */
  corrected?: boolean;
}

/** What an update may read besides the weight and its gradient. Each call makes a graph input. */
export interface Memory {
  /** The weight as the fit began. */
  start(): string;
  correction(): string;
  /** A tensor that is 0 at first. `advance` gives its next value, which is returned. */
  carry(advance: (previous: string) => string): string;
}

const [BETA1, BETA2, EPSILON] = [0.9, 0.999, 1e-8];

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

type Term = [value: string, factor: number];

/**
 * `scale · gradient` plus the terms. Passes over the weights are most of a small batch's step, so
 * a gradient that is a matrix product takes the scale and the first term into that product.
 */
function combine(g: Builder, gradient: string, scale: number, terms: Term[]): string {
  const sum = (start: string, rest: Term[]) =>
    rest.reduce((total, [value, factor]) => g.add(total, g.mul(value, factor)), start);
  const product = g.producer(gradient);
  if (product?.op !== "Gemm" || terms.length === 0) return sum(g.mul(gradient, scale), terms);
  const [[value, factor], ...rest] = terms;
  const fused = g.op("Gemm", [...product.inputs, value], {
    ...product.attributes,
    alpha: { float: floatOf(product, "alpha", 1) * scale },
    beta: { float: factor },
  });
  return sum(fused, rest);
}

/** The weight after the step. */
export function update(
  g: Builder,
  weight: string,
  gradient: string,
  memory: Memory,
  { optimizer, lr, momentum, weightDecay, mu, corrected }: OptimizerOptions,
): string {
  const extras: Term[] = [];
  if (weightDecay) extras.push([weight, weightDecay]);
  if (mu) extras.push([g.sub(weight, memory.start()), mu]);
  if (corrected) extras.push([memory.correction(), 1]);

  if (optimizer === "adam") {
    const d = combine(g, gradient, 1, extras);
    const m = memory.carry((old) => g.add(g.mul(old, BETA1), g.mul(d, 1 - BETA1)));
    const v = memory.carry((old) => g.add(g.mul(old, BETA2), g.mul(g.mul(d, d), 1 - BETA2)));
    const [rate, epsilon] = ADAM_RATES;
    return g.sub(weight, g.mul(g.div(m, g.add(g.op("Sqrt", [v]), epsilon)), rate));
  }

  // The velocity is kept times −lr, which saves a pass. Decay is not folded into a factor of the
  // weight, since float32 cannot hold a usual 1 − lr · weightDecay.
  const scaled = extras.map(([value, factor]): Term => [value, -lr * factor]);
  if (!momentum && scaled.length === 0) return combine(g, gradient, -lr, [[weight, 1]]);
  const change = momentum
    ? memory.carry((velocity) => combine(g, gradient, -lr, [[velocity, momentum], ...scaled]))
    : combine(g, gradient, -lr, scaled);
  return g.add(weight, change);
}

/** The options that an algorithm gives to a client's trainer, and their checks. */
import { listNames } from "../core/suggest.ts";
import { assertWeights, type Weights } from "../core/tensor.ts";
import type { LossFunction } from "./objective.ts";

/** How a client trains. The job gives each a default. */
export interface TrainSettings {
  /** The samples in a step. */
  batchSize: number;
  /** Passes over the client's samples, each in a new order. */
  epochs: number;
  /** Steps to take in place of `epochs`. They go on through the samples from call to call. */
  steps?: number;
  /** Each is PyTorch's, and starts afresh in each call. */
  optimizer: "sgd" | "adam" | "adamw";
  /** The learning rate. */
  lr: number;
  /** For `sgd` only. */
  momentum: number;
  /** As the optimizer's `weight_decay` in PyTorch. */
  weightDecay: number;
  /** The largest norm of the whole gradient, with `mu` and `correction`. 0 turns it off. */
  clipNorm?: number;
  /** Adds `mu · (w − anchor)` to each gradient. */
  mu?: number;
}

/** What `gradient` takes. */
export interface GradientOptions {
  /** The model to start from. By default, the task's. */
  weights?: Weights;
  /** The tensors to train. Batch norm's running statistics change even if they are left out. */
  only?: readonly string[];
  /** What to minimise, in place of the job's loss. */
  loss?: LossFunction;
  /** With `"same"`, the batch that was drawn last is used again. */
  batch?: "next" | "same";
  /** The samples in a batch. By default, the job's. */
  batchSize?: number;
}

/** What `train` takes. A setting that is left out has the job's value. */
export interface TrainOptions extends GradientOptions, Partial<TrainSettings> {
  /** What `mu` pulls towards. By default, the task's weights. */
  anchor?: Weights;
  /** Is added to each gradient. It needs a tensor for each one that is trained. */
  correction?: Weights;
  /** Takes each gradient this far uphill, on the same batch: ρ of sharpness-aware minimisation. */
  sharpness?: number;
}

/** Gives what the value should have been, if it is not. */
type Check = (value: unknown, name: string) => string | void;

const wholeFrom = (least: number): Check => (value) =>
  Number.isSafeInteger(value) && Number(value) >= least
    ? undefined
    : `a whole number from ${least}`;

const amount: Check = (value) =>
  Number.isFinite(value) && Number(value) >= 0 ? undefined : "a number from 0";

const oneOf = (...names: unknown[]): Check => (value) =>
  names.includes(value) ? undefined : `one of ${names.join(", ")}`;

const isFunction: Check = (value) => typeof value === "function" ? undefined : "a function";

const weights: Check = (value, name) => assertWeights(value, name);

const GRADIENT = {
  weights,
  only: (value) => Array.isArray(value) && value.length > 0 ? undefined : "a list of tensor names",
  loss: isFunction,
  batch: oneOf("next", "same"),
  batchSize: wholeFrom(1),
} satisfies Record<keyof GradientOptions, Check>;

const CHECKS: Record<string, Record<string, Check>> = {
  gradient: GRADIENT,
  train: {
    ...GRADIENT,
    epochs: wholeFrom(0),
    steps: wholeFrom(0),
    optimizer: oneOf("sgd", "adam", "adamw"),
    lr: amount,
    momentum: amount,
    weightDecay: amount,
    clipNorm: amount,
    mu: amount,
    anchor: weights,
    correction: weights,
    sharpness: amount,
  } satisfies Record<keyof TrainOptions, Check>,
  evaluate: { weights, split: oneOf("test", "train") },
  activations: { weights, split: oneOf("test", "train"), of: isFunction },
};

/** Throws for an option that `method` does not have, or a value that it cannot take. */
export function vetOptions(
  method: "train" | "gradient" | "evaluate" | "activations",
  options: object,
): void {
  const checks = CHECKS[method];
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  for (const [name, value] of given) {
    if (!Object.hasOwn(checks, name)) {
      const known = listNames(Object.keys(checks), Infinity);
      throw new TypeError(`${method} has no option "${name}", only ${known}.`);
    }
    const wanted = checks[name](value, `The option ${name} of ${method}`);
    if (!wanted) continue;
    const actual = Deno.inspect(value, { depth: 0 });
    throw new RangeError(`The option ${name} of ${method} must be ${wanted}, not ${actual}.`);
  }
  if (given.filter(([name]) => name === "epochs" || name === "steps").length > 1) {
    throw new TypeError(`${method} takes epochs or steps, not both.`);
  }
}

/** The arguments that say how clients train, and how the server tests the model. */
import { z } from "../../deps/zod.ts";
import type { TestSettings } from "../../components/persistors/model_tests.ts";
import { suggest } from "../../core/suggest.ts";
import type { LossSettings } from "../../training/loss_settings.ts";
import { type Metric, METRICS } from "../../training/metric_names.ts";
import type { RateSchedule } from "../../training/schedule.ts";
import type { TrainSettings } from "../../training/train_options.ts";
import type { Tools } from "./entry.ts";

/** The items of a list, or of text in which commas, colons or `+` separate them. */
function itemsOf(value: unknown): string[] {
  return (Array.isArray(value) ? value : `${value}`.split(/[,:+]/)).map((item) => `${item}`.trim());
}

const classWeights = z.unknown().transform((value, context) => {
  if (value === "balanced") return value;
  const weights = itemsOf(value).map((item) => item === "" ? NaN : Number(item));
  if (weights.every((w) => w >= 0 && w < Infinity) && weights.some(Boolean)) return weights;
  context.addIssue("must be balanced, or numbers from 0 that are not all 0, such as 1:4.");
  return z.NEVER;
});

const metrics = z.unknown().transform((value, context) => {
  if (value === "all") return value;
  const names = itemsOf(value).map((name) => name.replace(/^test_/, ""));
  const unknown = names.find((name) => !METRICS.includes(name as Metric));
  if (unknown === undefined) return names as Metric[];
  context.addIssue(`cannot hold ${JSON.stringify(unknown)}. ${suggest(unknown, METRICS)}`);
  return z.NEVER;
});

export const LOSS_ARGUMENTS = {
  loss: z.enum(["cross_entropy", "mse", "bce", "dice", "bce+dice", "cross_entropy+dice"])
    .default("cross_entropy"),
  class_weights: classWeights.nullish(),
  metrics: metrics.nullish(),
};

export function lossSettings(
  a: z.infer<z.ZodObject<typeof LOSS_ARGUMENTS>>,
  tools: Tools,
): LossSettings {
  if (a.loss === "mse") tools.unused("metrics", "they are for classes, and the loss is mse");
  if (a.loss === "mse" || a.loss === "dice") {
    tools.unused("class_weights", `they are for cross_entropy and bce, and the loss is ${a.loss}`);
  }
  return {
    loss: a.loss,
    classWeights: a.class_weights ?? undefined,
    metrics: a.metrics ?? undefined,
  };
}

export const TEST_ARGUMENTS = {
  eval_every: z.int().min(1).default(1),
  patience: z.int().min(1).nullish(),
  keep_best: z.boolean().nullish(),
  best_metric: z.string().min(1).nullish(),
};

export function testSettings(
  a: z.infer<z.ZodObject<typeof TEST_ARGUMENTS>>,
  tools: Tools,
): TestSettings {
  const keepsBest = a.keep_best ?? !!(a.patience || a.best_metric);
  if (!keepsBest && !a.patience) tools.unused("best_metric", "keep_best and patience are off");
  return {
    every: a.eval_every,
    patience: a.patience ?? undefined,
    keepsBest,
    bestMetric: a.best_metric ?? undefined,
  };
}

export const TRAINER_ARGUMENTS = {
  epochs: z.int().min(1).default(1),
  local_steps: z.int().min(1).nullish(),
  batch_size: z.int().min(1).default(32),
  optimizer: z.enum(["sgd", "adam", "adamw"]).default("sgd"),
  lr: z.number().positive().default(0.01),
  lr_decay: z.number().positive().max(1).nullish(),
  lr_schedule: z.enum(["constant", "cosine"]).nullish(),
  momentum: z.number().min(0).lt(1).default(0),
  weight_decay: z.number().min(0).default(0),
  clip_norm: z.number().positive().nullish(),
};

export function trainerSettings(
  a: z.infer<z.ZodObject<typeof TRAINER_ARGUMENTS>>,
  tools: Tools,
): TrainSettings & { schedule?: RateSchedule } {
  const { epochs, optimizer, lr, momentum } = a;
  if (optimizer !== "sgd") {
    tools.unused("momentum", `it is for sgd, and the optimizer is ${optimizer}`);
  }
  if (a.local_steps) tools.unused("epochs", "local_steps says how long a client trains");
  const schedule = { decay: a.lr_decay ?? 1, cosine: a.lr_schedule === "cosine" };
  return {
    ...{ epochs, optimizer, lr, momentum, batchSize: a.batch_size, weightDecay: a.weight_decay },
    ...a.local_steps && { steps: a.local_steps },
    ...a.clip_norm && { clipNorm: a.clip_norm },
    ...(schedule.decay !== 1 || schedule.cosine) && { schedule },
  };
}

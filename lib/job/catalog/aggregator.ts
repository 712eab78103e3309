/** `covey.Aggregator`: the mean, a robust rule, or the private mean. */
import { z } from "../../deps/zod.ts";
import type { Bulyan } from "../../aggregation/rules/bulyan.ts";
import type { CenteredClipping } from "../../aggregation/rules/centered_clipping.ts";
import type { ChangeRule } from "../../aggregation/rules/change_rule.ts";
import type { GeometricMedian } from "../../aggregation/rules/geometric_median.ts";
import type { MultiKrum } from "../../aggregation/rules/multi_krum.ts";
import type { PlainMean } from "../../aggregation/rules/plain_mean.ts";
import type { Bucketing, NearestNeighborMixing } from "../../aggregation/rules/pre_aggregators.ts";
import type { PrivateAverage } from "../../aggregation/rules/private_average.ts";
import type { Median, TrimmedMean } from "../../aggregation/rules/trimmed_mean.ts";
import type { UsersRule } from "../../aggregation/rules/users_rule.ts";
import type { WeightedAverage } from "../../aggregation/rules/weighted_average.ts";
import { type Part, part } from "../../core/part.ts";
import { type Choice, choose, isOff, refuseArgument } from "./choices.ts";
import { chooseClass, type ClassChoice } from "./class_choice.ts";
import type { Entry, Tools } from "./entry.ts";
import { withSettings } from "./named_class.ts";

/** The fraction of clients that attack, and that the rules guard against, unless the job says. */
export const HOSTILE = 0.2;
const MOST_ITERATIONS = 1000;
const FOLDER = "aggregation/rules";

/** Makes a rule, given the steps before it. */
type Rule = (before: Part[]) => Part;

function minority<T>(name: string, make: (fraction: number) => T): Choice<T> {
  return {
    usage: `${name}:FRACTION (above 0 and below 0.5)`,
    names: ["fraction"],
    make: (fraction = HOSTILE) => fraction > 0 && fraction < 0.5 ? make(fraction) : undefined,
  };
}

function onChanges(title: string, rule: Part): Rule {
  return (before) =>
    part<typeof ChangeRule>(`${FOLDER}/change_rule.ts`, "ChangeRule", { title, rule, before });
}

function isIterations(value: number): boolean {
  return Number.isInteger(value) && value >= 1 && value <= MOST_ITERATIONS;
}

const RULES: Record<string, Choice<Rule>> = {
  mean: {
    usage: "mean",
    make: () => (before) =>
      before.length > 0
        ? part<typeof PlainMean>(`${FOLDER}/plain_mean.ts`, "PlainMean", { before })
        : part<typeof WeightedAverage>(`${FOLDER}/weighted_average.ts`, "WeightedAverage", {}),
  },
  median: {
    usage: "median",
    make: () => (before) => part<typeof Median>(`${FOLDER}/trimmed_mean.ts`, "Median", { before }),
  },
  trimmed_mean: minority(
    "trimmed_mean",
    (fraction) => (before) =>
      part<typeof TrimmedMean>(`${FOLDER}/trimmed_mean.ts`, "TrimmedMean", { fraction, before }),
  ),
  multi_krum: minority(
    "multi_krum",
    (fraction) => (before) =>
      part<typeof MultiKrum>(`${FOLDER}/multi_krum.ts`, "MultiKrum", { fraction, before }),
  ),
  bulyan: {
    usage: "bulyan:FRACTION (above 0 and below 0.25)",
    names: ["fraction"],
    make: (fraction?: number) =>
      fraction === undefined || (fraction > 0 && fraction < 0.25)
        ? (before) => part<typeof Bulyan>(`${FOLDER}/bulyan.ts`, "Bulyan", { fraction, before })
        : undefined,
  },
  geometric_median: {
    usage: `geometric_median:ITERATIONS:SMOOTHING (1 to ${MOST_ITERATIONS}; above 0)`,
    names: ["iterations", "smoothing"],
    make: (iterations = 8, smoothing = 1e-6) =>
      isIterations(iterations) && smoothing > 0
        ? onChanges(
          "The geometric median",
          part<typeof GeometricMedian>(`${FOLDER}/geometric_median.ts`, "GeometricMedian", {
            iterations,
            smoothing,
          }),
        )
        : undefined,
  },
  centered_clipping: {
    usage: `centered_clipping:RADIUS:ITERATIONS (above 0; 1 to ${MOST_ITERATIONS})`,
    names: ["radius", "iterations"],
    make: (radius = 1, iterations = 1) =>
      radius > 0 && isIterations(iterations)
        ? onChanges(
          "Centered clipping",
          part<typeof CenteredClipping>(`${FOLDER}/centered_clipping.ts`, "CenteredClipping", {
            radius,
            iterations,
          }),
        )
        : undefined,
  },
};

const RULE: ClassChoice<Rule> = {
  argument: "rule",
  setting: "aggregator",
  choices: RULES,
  ofClass: (rule, title, given) => (before) =>
    part<typeof UsersRule>(`${FOLDER}/users_rule.ts`, "UsersRule", { rule, title, given, before }),
};

const PRE_AGGREGATORS: Record<string, Choice<Part>> = {
  bucketing: {
    usage: "bucketing:SIZE (a whole number from 2)",
    numbers: 1,
    make: (size = 2) =>
      Number.isInteger(size) && size >= 2
        ? part<typeof Bucketing>(`${FOLDER}/pre_aggregators.ts`, "Bucketing", { size })
        : undefined,
  },
  nnm: minority(
    "nnm",
    (fraction) =>
      part<typeof NearestNeighborMixing>(`${FOLDER}/pre_aggregators.ts`, "NearestNeighborMixing", {
        fraction,
      }),
  ),
};

const PRIVACY = z.strictObject({
  dp_clip: z.number().positive().nullish(),
  dp_noise: z.number().min(0).nullish(),
  dp_epsilon: z.number().positive().nullish(),
  dp_delta: z.number().positive().lt(1).nullish(),
  dp_quantile: z.number().positive().lt(1).nullish(),
  dp_clip_lr: z.number().positive().nullish(),
  dp_count_noise: z.number().min(0).nullish(),
});

/** The private mean, or `undefined` if no setting asks for it. */
function privateAverage(
  a: z.infer<typeof PRIVACY>,
  tools: Tools,
  context: z.RefinementCtx,
): Part | undefined {
  const given = Object.entries(a).filter(([, it]) => typeof it === "number").map(([name]) => name);
  if (given.length === 0) return undefined;
  const refuse = (name: string, why: string): never => refuseArgument(context, name, why);
  if (!a.dp_clip) return refuse(given[0], "needs dp_clip, the greatest norm of a change.");
  if (given.includes("dp_noise") === given.includes("dp_epsilon")) {
    return refuse("dp_clip", "needs either dp_noise or dp_epsilon, and not both.");
  }
  const adapting = given.find((name) => name === "dp_clip_lr" || name === "dp_count_noise");
  if (adapting && !a.dp_quantile) {
    return refuse(adapting, "needs dp_quantile, which switches on adaptive clipping.");
  }
  if (a.dp_noise === 0) tools.unused("dp_delta", "dp_noise is 0, so no epsilon holds at any delta");
  return part<typeof PrivateAverage>(`${FOLDER}/private_average.ts`, "PrivateAverage", {
    clip: a.dp_clip,
    noise: a.dp_noise ?? undefined,
    epsilon: a.dp_epsilon ?? undefined,
    delta: a.dp_delta ?? 1e-5,
    adaptive: a.dp_quantile
      ? {
        quantile: a.dp_quantile,
        lr: a.dp_clip_lr ?? 0.2,
        countNoise: a.dp_count_noise ?? undefined,
      }
      : undefined,
  });
}

const ARGUMENTS = PRIVACY.extend({
  rule: z.unknown().default("mean"),
  pre_aggregator: z.string().nullish().transform((text, context) =>
    isOff(text)
      ? []
      : text.split("+").map((step) => choose(step, PRE_AGGREGATORS, context, ["none"]))
  ),
});

export const AGGREGATOR: Entry = {
  paths: ["covey.Aggregator"],
  kinds: ["aggregator"],
  args: (tools) =>
    withSettings("rule", ARGUMENTS, (args, settings, context) => {
      const { rule: choice, pre_aggregator: before, ...privacy } = args;
      const rule = chooseClass(RULE, choice, { settings, tools, context });
      if (!rule) return z.NEVER;
      const [plain, noisy] = [rule(before), privateAverage(privacy, tools, context)];
      if (!noisy || plain.name === "WeightedAverage") return noisy ?? plain;
      const reason = "for differential privacy: the noise is sized for a sum, and one client can";
      return plain.name === "PlainMean"
        ? refuseArgument(context, "pre_aggregator", `must be none ${reason} move several means.`)
        : refuseArgument(
          context,
          "rule",
          `must be mean ${reason} move a robust rule's result much further.`,
        );
    }),
};

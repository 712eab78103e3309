/** NVFlare's filters. */
import { z } from "../../deps/zod.ts";
import { part } from "../../core/part.ts";
import type { WeightsKind } from "../../core/task.ts";
import type { ConvertWeights } from "../../components/filters/convert_weights.ts";
import type { ExcludeVars } from "../../components/filters/exclude_vars.ts";
import type { PercentilePrivacy } from "../../components/filters/percentile_privacy.ts";
import type { SVTPrivacy } from "../../components/filters/svt_privacy.ts";
import type { Entry, Tools } from "./entry.ts";
import { APP_COMMON as AC, regex } from "./schemas.ts";

const KINDS: WeightsKind[] = ["WEIGHTS", "WEIGHT_DIFF"];

function dataKinds(): z.ZodType<WeightsKind[]> {
  return z.array(z.enum(KINDS)).nullish().transform((kinds) => kinds?.length ? kinds : KINDS);
}

/** The kinds for a filter that its arguments switch off, which NVFlare allows. */
function switchedOff(tools: Tools, reason: string): WeightsKind[] {
  tools.note(`${reason}, so this filter changes nothing.`);
  return [];
}

export const NVFLARE_FILTERS: Entry[] = [{
  paths: [`${AC}.filters.exclude_vars.ExcludeVars`, `${AC}.filters.ExcludeVars`],
  kinds: ["task filter", "result filter"],
  args: (tools) =>
    z.strictObject({
      exclude_vars: z.union(
        [z.array(z.string()), regex()],
        "must be a list of names, or a regular expression.",
      ).nullish(),
      data_kinds: dataKinds(),
    }).transform((a) =>
      part<typeof ExcludeVars>("components/filters/exclude_vars.ts", "ExcludeVars", {
        exclude: a.exclude_vars ?? [],
        kinds: a.exclude_vars?.length ? a.data_kinds : switchedOff(tools, "exclude_vars is empty"),
      })
    ),
}, {
  paths: [`${AC}.filters.percentile_privacy.PercentilePrivacy`, `${AC}.filters.PercentilePrivacy`],
  kinds: ["task filter", "result filter"],
  args: (tools) =>
    z.strictObject({
      percentile: z.number().default(10),
      gamma: z.number().default(0.01),
      data_kinds: dataKinds(),
    }).transform(({ percentile, gamma, data_kinds }) =>
      part<typeof PercentilePrivacy>(
        "components/filters/percentile_privacy.ts",
        "PercentilePrivacy",
        {
          percentile,
          gamma,
          kinds: gamma <= 0
            ? switchedOff(tools, "gamma is not above 0")
            : percentile < 0 || percentile > 100
            ? switchedOff(tools, "percentile is not from 0 to 100")
            : data_kinds,
        },
      )
    ),
}, {
  paths: [`${AC}.filters.svt_privacy.SVTPrivacy`, `${AC}.filters.SVTPrivacy`],
  kinds: ["task filter", "result filter"],
  args: () =>
    z.strictObject({
      fraction: z.number().min(0).default(0.1),
      epsilon: z.number().positive().default(0.1),
      noise_var: z.number().default(0.1),
      gamma: z.number().positive().default(1e-5),
      tau: z.number().default(1e-6),
      replace: z.boolean().default(true),
      epsilon_threshold: z.number().positive().nullish(),
      epsilon_query: z.number().positive().nullish(),
      epsilon_release: z.number().positive().nullish(),
      data_kinds: dataKinds(),
    }).refine((a) => a.noise_var > 0 || a.epsilon_release, {
      path: ["noise_var"],
      error: "must be above 0, unless epsilon_release is given.",
    }).refine(
      ({ epsilon, epsilon_threshold: first, epsilon_query: second }) =>
        Math.max(first ?? 0, second ?? 0) < epsilon &&
        // The tolerance of `numpy.isclose`.
        (!first || !second || Math.abs(first + second - epsilon) <= 1e-8 + 1e-5 * epsilon),
      "epsilon_threshold and epsilon_query must each be below epsilon, and add up to it.",
    ).transform((a) =>
      part<typeof SVTPrivacy>("components/filters/svt_privacy.ts", "SVTPrivacy", {
        fraction: a.fraction,
        epsilon: a.epsilon,
        epsilonThreshold: a.epsilon_threshold ??
          (a.epsilon_query ? a.epsilon - a.epsilon_query : undefined),
        epsilonRelease: a.epsilon_release ?? undefined,
        noiseVar: a.noise_var,
        gamma: a.gamma,
        tau: a.tau,
        replace: a.replace,
        kinds: a.data_kinds,
      })
    ),
}, {
  paths: [`${AC}.filters.convert_weights.ConvertWeights`],
  kinds: ["result filter"],
  args: () =>
    z.strictObject({ direction: z.enum(["weights_to_diff", "diff_to_weights"]) }).transform((a) =>
      part<typeof ConvertWeights>("components/filters/convert_weights.ts", "ConvertWeights", {
        to: a.direction === "weights_to_diff" ? "WEIGHT_DIFF" : "WEIGHTS",
      })
    ),
}];

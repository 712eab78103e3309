/** Components for experiments: devices, robust and private aggregation, attacks and compression. */
import { z } from "../../deps/zod.ts";
import { shareOf } from "../../aggregation/kernels/share.ts";
import type { MultiKrum } from "../../aggregation/rules/multi_krum.ts";
import type { PrivateAverage } from "../../aggregation/rules/private_average.ts";
import type { Median, TrimmedMean } from "../../aggregation/rules/trimmed_mean.ts";
import type { WeightedAverage } from "../../aggregation/rules/weighted_average.ts";
import { type Part, part } from "../../core/part.ts";
import type { LabelFlip, Noise, SignFlip } from "../../components/filters/attacks.ts";
import type { Quantize, QuantizeTask, TopK } from "../../components/filters/compression.ts";
import { type Choice, choose, optionalChoice, refuseArgument } from "./choices.ts";
import { DEVICES } from "./devices.ts";
import type { Entry } from "./entry.ts";

/** The fraction of clients that attack, and that the rules guard against, unless the job says. */
const HOSTILE = 0.2;

function minority(name: string, make: (args: { fraction: number }) => Part): Choice<Part> {
  return {
    usage: `${name}:FRACTION (above 0 and below 0.5)`,
    numbers: 1,
    make: (fraction = HOSTILE) => fraction > 0 && fraction < 0.5 ? make({ fraction }) : undefined,
  };
}

const RULES: Record<string, Choice<Part>> = {
  mean: {
    usage: "mean",
    make: () =>
      part<typeof WeightedAverage>("aggregation/rules/weighted_average.ts", "WeightedAverage", {}),
  },
  median: {
    usage: "median",
    make: () => part<typeof Median>("aggregation/rules/trimmed_mean.ts", "Median"),
  },
  trimmed_mean: minority(
    "trimmed_mean",
    (args) => part<typeof TrimmedMean>("aggregation/rules/trimmed_mean.ts", "TrimmedMean", args),
  ),
  multi_krum: minority(
    "multi_krum",
    (args) => part<typeof MultiKrum>("aggregation/rules/multi_krum.ts", "MultiKrum", args),
  ),
};

const AGGREGATOR: Entry = {
  paths: ["covey.Aggregator"],
  kinds: ["aggregator"],
  args: (tools) =>
    z.strictObject({
      rule: z.string().prefault("mean").transform((text, context) => choose(text, RULES, context)),
      dp_clip: z.number().positive().nullish(),
      dp_noise: z.number().min(0).nullish(),
      dp_epsilon: z.number().positive().nullish(),
      dp_delta: z.number().positive().lt(1).nullish(),
    }).transform(({ rule, ...privacy }, context) => {
      const { dp_clip: clip, dp_noise: noise, dp_epsilon: epsilon, dp_delta: delta } = privacy;
      const given = Object.entries(privacy).filter(([, value]) => typeof value === "number");
      if (given.length === 0) return rule;
      const refuse = (name: string, why: string): never => refuseArgument(context, name, why);
      if (!clip) return refuse(given[0][0], "needs dp_clip, the greatest norm of a change.");
      if ((typeof noise === "number") === (typeof epsilon === "number")) {
        return refuse("dp_clip", "needs either dp_noise or dp_epsilon, and not both.");
      }
      if (rule.name !== "WeightedAverage") {
        return refuse(
          "rule",
          "must be mean for differential privacy: the noise is sized for a sum, and one client " +
            "can move a robust rule's result much further.",
        );
      }
      if (noise === 0) tools.unused("dp_delta", "dp_noise is 0, so no epsilon holds at any delta");
      return part<typeof PrivateAverage>("aggregation/rules/private_average.ts", "PrivateAverage", {
        clip,
        noise: noise ?? undefined,
        epsilon: epsilon ?? undefined,
        delta: delta ?? 1e-5,
      });
    }),
};

type Recipe = (population: { clients: number; fraction: number }) => Part;

const ATTACKS: Record<string, Choice<Recipe>> = {
  sign_flip: {
    usage: "sign_flip:SCALE (above 0)",
    numbers: 1,
    make: (scale = 1) =>
      scale > 0
        ? (population) =>
          part<typeof SignFlip>("components/filters/attacks.ts", "SignFlip", {
            ...population,
            scale,
          })
        : undefined,
  },
  noise: {
    usage: "noise:DEVIATION (above 0)",
    numbers: 1,
    make: (deviation = 1) =>
      deviation > 0
        ? (population) =>
          part<typeof Noise>("components/filters/attacks.ts", "Noise", { ...population, deviation })
        : undefined,
  },
  label_flip: {
    usage: "label_flip",
    make: () => (population) =>
      part<typeof LabelFlip>("components/filters/attacks.ts", "LabelFlip", population),
  },
};

const ATTACK: Entry = {
  paths: ["covey.Attack"],
  kinds: ["result filter"],
  side: "client",
  args: ({ clients: { length: clients }, unused }) =>
    z.strictObject({
      attack: optionalChoice(ATTACKS),
      attackers: z.number().min(0).max(1).nullish(),
    }).transform(({ attack, attackers: fraction }, context) => {
      if (fraction === 0) unused("attack", "attackers is 0");
      if (fraction === 0 || !(attack || fraction)) return undefined;
      const refuse = (why: string): never => refuseArgument(context, "attackers", why);
      if (!attack) return refuse(`needs an attack: ${Object.keys(ATTACKS).join(", ")}.`);
      fraction ??= HOSTILE;
      if (shareOf(fraction, clients) > 0) return attack({ clients, fraction });
      return refuse(`${fraction} of ${clients} is no client at all. Raise it, or -n.`);
    }),
};

function formats(
  make: (args: { format: "float16" | "int8" }) => Part,
): Record<string, Choice<Part>> {
  return {
    float16: { usage: "float16", make: () => make({ format: "float16" }) },
    int8: { usage: "int8", make: () => make({ format: "int8" }) },
  };
}

function compression(methods: Record<string, Choice<Part>>): z.ZodType<Part | undefined> {
  return z.strictObject({ method: optionalChoice(methods) }).transform((a) => a.method);
}

// Bytes are counted between the two sides, so only the sender's filter can save any.
const COMPRESSION: Entry[] = [{
  paths: ["covey.Compression"],
  kinds: ["result filter"],
  side: "client",
  args: () =>
    compression({
      ...formats((args) =>
        part<typeof Quantize>("components/filters/compression.ts", "Quantize", args)
      ),
      top_k: {
        usage: "top_k:FRACTION (above 0, up to 1)",
        numbers: 1,
        make: (fraction = 0.1) =>
          fraction > 0 && fraction <= 1
            ? part<typeof TopK>("components/filters/compression.ts", "TopK", { fraction })
            : undefined,
      },
    }),
}, {
  paths: ["covey.DownloadCompression"],
  kinds: ["task filter"],
  side: "server",
  args: () =>
    compression(
      formats((args) =>
        part<typeof QuantizeTask>("components/filters/compression.ts", "QuantizeTask", args)
      ),
    ),
}];

export const EXPERIMENTS: Entry[] = [DEVICES, AGGREGATOR, ATTACK, ...COMPRESSION];

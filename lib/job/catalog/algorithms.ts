/** The algorithms by name, for every entry that takes one. */
import { z } from "../../deps/zod.ts";
import type { FedAdam } from "../../algorithms/fed_adam.ts";
import type { FedAvg } from "../../algorithms/fed_avg.ts";
import type { FedAvgM } from "../../algorithms/fed_avg_m.ts";
import type { FedNova } from "../../algorithms/fed_nova.ts";
import type { FedProx } from "../../algorithms/fed_prox.ts";
import type { FedYogi } from "../../algorithms/fed_yogi.ts";
import type { Scaffold } from "../../algorithms/scaffold.ts";
import { type Part, part, type Reference } from "../../core/part.ts";
import type { Tools } from "./entry.ts";

export const ALGORITHMS = [
  "fedavg",
  "fedprox",
  "scaffold",
  "fednova",
  "fedavgm",
  "fedadam",
  "fedyogi",
] as const;

/** Each algorithm reads those of these arguments that it has a use for. */
export function algorithmSettings() {
  const decay = z.number().min(0).lt(1);
  return {
    mu: z.number().min(0).default(0.01),
    server_lr: z.number().positive().nullish(),
    beta1: decay.default(0.9),
    beta2: decay.default(0.99),
    tau: z.number().positive().default(0.001),
  };
}

type Settings = z.infer<z.ZodObject<ReturnType<typeof algorithmSettings>>>;

/** The algorithms that read each setting. */
const READERS: Record<keyof Settings, string[]> = {
  mu: ["fedprox"],
  server_lr: ["fedavgm", "fedadam", "fedyogi", "fedbuff"],
  beta1: ["fedavgm", "fedadam", "fedyogi"],
  beta2: ["fedadam", "fedyogi"],
  tau: ["fedadam", "fedyogi"],
};

/** Declares the settings of other algorithms. A config may keep those at their defaults. */
export function declareForeignSettings(name: string, settings: Settings, tools: Tools): void {
  const defaults = z.object(algorithmSettings()).parse({});
  for (const key of Object.keys(READERS) as (keyof Settings)[]) {
    if (READERS[key].includes(name)) continue;
    const reason = `it is for ${READERS[key].join(", ")}, and the algorithm is ${name}`;
    tools.unused(key, reason, settings[key] === defaults[key] ? "routine" : "notice");
  }
}

/** `model` is the job's `covey.Training`, if it has one. */
export function algorithmPart(
  name: typeof ALGORITHMS[number],
  settings: Settings,
  model?: Reference,
): Part {
  const { mu, server_lr, beta1, beta2, tau } = settings;
  const adaptive = { lr: server_lr ?? 0.01, beta1, beta2, tau, model };
  switch (name) {
    case "fedavg":
      return part<typeof FedAvg>("algorithms/fed_avg.ts", "FedAvg");
    case "fedprox":
      return part<typeof FedProx>("algorithms/fed_prox.ts", "FedProx", { mu });
    case "scaffold":
      return part<typeof Scaffold>("algorithms/scaffold.ts", "Scaffold", { model });
    case "fednova":
      return part<typeof FedNova>("algorithms/fed_nova.ts", "FedNova", { model });
    case "fedavgm":
      return part<typeof FedAvgM>("algorithms/fed_avg_m.ts", "FedAvgM", {
        lr: server_lr ?? 1,
        beta: beta1,
        model,
      });
    case "fedadam":
      return part<typeof FedAdam>("algorithms/fed_adam.ts", "FedAdam", adaptive);
    case "fedyogi":
      return part<typeof FedYogi>("algorithms/fed_yogi.ts", "FedYogi", adaptive);
  }
}

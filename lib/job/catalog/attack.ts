/** `covey.Attack`: simulated hostile clients. */
import { z } from "../../deps/zod.ts";
import { shareOf } from "../../aggregation/kernels/share.ts";
import { type Part, part } from "../../core/part.ts";
import type { LabelFlip, Noise, SignFlip } from "../../components/filters/attacks.ts";
import { HOSTILE } from "./aggregator.ts";
import { type Choice, optionalChoice, refuseArgument } from "./choices.ts";
import type { Entry } from "./entry.ts";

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

export const ATTACK: Entry = {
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

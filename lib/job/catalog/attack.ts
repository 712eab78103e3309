/** `covey.Attack`: simulated hostile clients. */
import { z } from "../../deps/zod.ts";
import { shareOf } from "../../aggregation/kernels/share.ts";
import { type Part, part } from "../../core/part.ts";
import type {
  ALittleIsEnough,
  InnerProductManipulation,
  Mimic,
} from "../../components/filters/colluding_attacks.ts";
import type { Forge, LabelFlip, Noise, SignFlip } from "../../components/filters/attacks.ts";
import { HOSTILE } from "./aggregator.ts";
import { type Choice, isOff, refuseArgument } from "./choices.ts";
import { chooseClass, type ClassChoice } from "./class_choice.ts";
import type { Entry } from "./entry.ts";
import { withSettings } from "./named_class.ts";

type Recipe = (population: { clients: number; fraction: number }) => Part;

const COLLUDING = "components/filters/colluding_attacks.ts";

function forging(attack: Part, title: string, given: string[] = []): Recipe {
  return (population) =>
    part<typeof Forge>("components/filters/attacks.ts", "Forge", {
      ...population,
      attack,
      title,
      given,
    });
}

const ATTACKS: Record<string, Choice<Recipe>> = {
  sign_flip: {
    usage: "sign_flip:SCALE (above 0)",
    names: ["scale"],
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
    names: ["deviation"],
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
  alie: {
    usage: "alie:Z",
    names: ["z"],
    make: (z = 1.5) =>
      forging(part<typeof ALittleIsEnough>(COLLUDING, "ALittleIsEnough", { z }), "alie"),
  },
  ipm: {
    usage: "ipm:EPSILON (above 0)",
    names: ["epsilon"],
    make: (epsilon = 2) =>
      epsilon > 0
        ? forging(
          part<typeof InnerProductManipulation>(COLLUDING, "InnerProductManipulation", { epsilon }),
          "ipm",
        )
        : undefined,
  },
  mimic: {
    usage: "mimic:PLACE (a whole number from 0)",
    names: ["place"],
    make: (place?: number) =>
      place === undefined || (Number.isInteger(place) && place >= 0)
        ? forging(part<typeof Mimic>(COLLUDING, "Mimic", { place }), "mimic")
        : undefined,
  },
};

const CHOICE: ClassChoice<Recipe> = {
  argument: "attack",
  setting: "attack",
  choices: ATTACKS,
  others: ["none"],
  ofClass: forging,
};

const ARGUMENTS = z.strictObject({
  attack: z.unknown().optional(),
  attackers: z.number().min(0).max(1).nullish(),
});

export const ATTACK: Entry = {
  paths: ["covey.Attack"],
  kinds: ["result filter"],
  side: "client",
  args: (tools) =>
    withSettings("attack", ARGUMENTS, ({ attack: choice, attackers }, settings, context) => {
      const refuse = (why: string): never => refuseArgument(context, "attackers", why);
      const unused = (reason: string): void =>
        Object.keys(settings).forEach((name) => tools.unused(`attack.${name}`, reason));
      if (attackers === 0) {
        tools.unused("attack", "attackers is 0");
        unused("attackers is 0");
      }
      if (isOff(choice)) {
        unused("there is no attack");
        return attackers
          ? refuse(`needs an attack: ${Object.keys(ATTACKS).join(", ")}.`)
          : undefined;
      }
      const attack = chooseClass(CHOICE, choice, { settings, tools, context });
      if (!attack || attackers === 0) return undefined;
      const [clients, fraction] = [tools.clients.length, attackers ?? HOSTILE];
      if (shareOf(fraction, clients) > 0) return attack({ clients, fraction });
      return refuse(`${fraction} of ${clients} is no client at all. Raise it, or -n.`);
    }),
};

import type { Collusion } from "../components/filters/collusion.ts";
import { InputError } from "../core/errors.ts";
import { type Part, part } from "../core/part.ts";
import type { ClientPlan } from "../core/site_plan.ts";

/** The server's half of the clients' attack, if that may collude. No config needs to list it. */
export function collusionOf(apps: ClientPlan[]): Part[] {
  const filters = apps.flatMap(({ parts }) => parts)
    .filter(({ module, name }) => module === "components/filters/attacks.ts" && name === "Forge");
  if (filters.length === 0) return [];
  const [{ args, origin }] = filters;
  const spell = ({ args }: Part): string =>
    JSON.stringify([args.title, (args.attack as Part).args]);
  const other = filters.find((it) => spell(it) !== spell(filters[0]));
  if (other) {
    throw new InputError(
      `${other.origin}: a job can have only one colluding attack or attack file, and ${origin} ` +
        "has another.",
    );
  }
  const half = part<typeof Collusion>("components/filters/collusion.ts", "Collusion", {
    attack: args.attack as Part,
    title: args.title as string,
    given: args.given as string[],
    allHostile: args.fraction === 1 && filters.length === apps.length,
  });
  return [{ ...half, origin }];
}

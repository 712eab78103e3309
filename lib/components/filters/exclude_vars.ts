import { listNames } from "../../core/suggest.ts";
import type { Context, WeightsKind } from "../../core/task.ts";
import { type Payload, WeightsFilter } from "./weights_filter.ts";

interface Args {
  /** Exact names, or a regular expression that may match anywhere in a name. */
  exclude: string[] | string;
  kinds: WeightsKind[];
}

/** Removes tensors by name. */
export class ExcludeVars extends WeightsFilter {
  readonly #exclude: string[] | RegExp;

  constructor({ exclude, kinds }: Args) {
    super(kinds);
    this.#exclude = typeof exclude === "string" ? new RegExp(exclude) : exclude;
  }

  protected change({ weights }: Payload, ctx: Context): void {
    const exclude = this.#exclude;
    const names = Object.keys(weights);
    const excluded = names.filter((name) =>
      Array.isArray(exclude) ? exclude.includes(name) : exclude.test(name)
    );
    for (const name of excluded) delete weights[name];
    if (excluded.length > 0 || ctx.state.excludedNothing) return;
    ctx.state.excludedNothing = true;
    ctx.log.warn(`exclude_vars (${exclude}) matches none of the tensors: ${listNames(names)}.`);
  }
}

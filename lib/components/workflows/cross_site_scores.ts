/** The results of validation, kept in the server's `ctx.state` so that they outlast a resume. */
import type { Details } from "../../core/records.ts";
import type { PlainData, Update } from "../../core/task.ts";

/** Evaluating client → model owner → metric → value. */
export type Scores = Required<Details>["crossSite"];

type Table = Map<string, Map<string, Update["metrics"]>>;

/** Enters a client's metrics for the model of `meta.model_owner`, in place of any earlier ones. */
export function addScore(state: PlainData, { site, meta, metrics }: Update): void {
  const table: Table = state.crossSite ??= new Map();
  table.set(site, (table.get(site) ?? new Map()).set(String(meta.model_owner), metrics));
}

export function scoresOf(state: PlainData): Scores {
  const table: Table = state.crossSite ?? new Map();
  return Object.fromEntries([...table].map(([site, row]) => [site, Object.fromEntries(row)]));
}

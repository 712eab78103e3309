/** Finds the cells of a sweep that are the same run under two names. */
import { createHash } from "node:crypto";
import { join } from "node:path";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readInput, statOf } from "../formats/files.ts";
import type { Run } from "./run.ts";

/** The settings that took effect. `null` is the same as a setting that was not used. */
function settingsKey([{ summary }]: Run[]): string {
  return JSON.stringify(Object.entries(summary.settings).filter(([, value]) => value !== null));
}

/** A hash of the runs' models and metrics, unless one has no model. */
function resultsKey(runs: Run[]): string | undefined {
  const hash = createHash("sha256");
  for (const { workspace } of runs) {
    const { model } = JSON.parse(Deno.readTextFileSync(join(workspace, ENTRIES.result))).files;
    if (!model || !statOf(join(workspace, model))?.isFile) return undefined;
    for (const file of [model, ENTRIES.metrics]) hash.update(readInput(join(workspace, file)));
  }
  return hash.digest("hex");
}

/**
 * The groups of cells, by index, whose settings differ only in what had no effect, or whose models
 * and metrics have the same bytes for every seed.
 */
export function sameRuns(cells: { runs: Run[] }[]): number[][] {
  // Only cells that end with the same figures are worth reading.
  const alike = Map.groupBy(
    cells.keys().filter((i) => cells[i].runs.length > 0),
    (i) => JSON.stringify(cells[i].runs.map(({ summary }) => [summary.seed, summary.metrics])),
  );
  return [...alike.values()].filter((indices) => indices.length > 1).flatMap((indices) => {
    const keyOf = (i: number): string => resultsKey(cells[i].runs) ?? settingsKey(cells[i].runs);
    return [...Map.groupBy(indices, keyOf).values()].filter((group) => group.length > 1);
  });
}

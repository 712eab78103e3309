/** The columns of a table that compares runs or cells: their numbers, and those as text. */
import { betterEnd } from "../core/metric_direction.ts";
import type { Subject } from "./curve_sections.ts";
import { type Estimate, estimate, extent, formatEstimates } from "./numbers.ts";
import { finalMetrics, type Run, simulatedSeconds } from "./run.ts";

/** The costs of a whole run. */
export const TRAFFIC = ["total_bytes_down", "total_bytes_up"];
/** The costs of reaching a sweep's target. */
export const TO_TARGET = ["rounds_to_target", "bytes_to_target"];

/** A result, with an estimate for each subject whose runs have it. */
export interface Column {
  name: string;
  estimates: (Estimate | undefined)[];
}

/** A result as it is shown. */
export interface Entry {
  text: string;
  isBest: boolean;
}

function resultsOf(run: Run): Map<string, number> {
  const { down, up } = run.curves.costs;
  return new Map([
    ...finalMetrics(run),
    ["simulated_seconds", simulatedSeconds(run)],
    [TRAFFIC[0], down.last?.value ?? 0],
    [TRAFFIC[1], up.last?.value ?? 0],
  ]);
}

/** A mean over only the seeds that reached the target would flatter a cell, so it needs all. */
function targetColumns(subjects: Subject[]): Column[] {
  if (!subjects.some(({ runs }) => runs.some(({ curves }) => curves.target))) return [];
  return (["rounds", "bytes"] as const).map((cost, i) => ({
    name: TO_TARGET[i],
    estimates: subjects.map(({ runs }) => {
      const costs = runs.flatMap(({ curves }) => curves.reached?.[cost] ?? []);
      return costs.length > 0 && costs.length === runs.length ? estimate(costs) : undefined;
    }),
  }));
}

/** The job's metrics, the costs that are not zero throughout, and those of reaching a target. */
export function resultColumns(subjects: Subject[]): Column[] {
  const results = subjects.map(({ runs }) => runs.map(resultsOf));
  const names = new Set(results.flat().flatMap((result) => [...result.keys()]));
  for (const cost of ["simulated_seconds", ...TRAFFIC]) {
    names.delete(cost);
    if (results.flat().some((result) => result.get(cost) !== 0)) names.add(cost);
  }
  const columns = [...names].map((name) => ({
    name,
    estimates: results.map((runs) => {
      const values = runs.flatMap((result) => result.get(name) ?? []);
      return values.length > 0 ? estimate(values) : undefined;
    }),
  }));
  return [...columns, ...targetColumns(subjects)];
}

/** The best of some means. There is none unless their name tells, and some other mean is worse. */
function bestOf(name: string, means: number[]): number | undefined {
  const isCost = TO_TARGET.includes(name);
  const end = isCost ? "lowest" : betterEnd(name);
  const [least, most] = extent(means);
  // A cell that never reached the target is worse than any that did.
  const differs = least < most || (isCost && means.includes(NaN));
  return end && differs ? end === "lowest" ? least : most : undefined;
}

/** What is marked as the best: a subject competes only with those of its panel. */
export function bestMeaning([first]: Subject[]): string {
  return first.place
    ? `the best mean for each ${first.place.panelKeys.join(" and ")}`
    : "the best mean";
}

export function entriesOf({ name, estimates }: Column, subjects: Subject[]): Entry[] {
  const texts = formatEstimates(estimates);
  // Means are compared as they are shown, so that two which read the same are marked alike.
  const means = texts.map((text) => parseFloat(text.replaceAll(",", "")));
  const panelOf = (i: number): string | undefined => subjects[i].place?.panel;
  const panels = Map.groupBy(means, (_, i) => panelOf(i));
  const best = new Map([...panels].map(([panel, rivals]) => [panel, bestOf(name, rivals)]));
  return texts.map((text, i) => ({ text, isBest: means[i] === best.get(panelOf(i)) }));
}

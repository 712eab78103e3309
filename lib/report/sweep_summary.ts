/** A sweep's results, and their page. */
import { isFalling } from "../core/metric_direction.ts";
import { listNames, suggest } from "../core/suggest.ts";
import { PALETTE } from "./chart.ts";
import { overlaidSections, resultTable, troubleSection } from "./comparison.ts";
import type { Subject } from "./curve_sections.ts";
import type { Target } from "./curves.ts";
import { clip, markup, note } from "./html.ts";
import { count, sum } from "./numbers.ts";
import { renderPage } from "./page.ts";
import { commandBox } from "./run_page.ts";
import { sameRuns } from "./same_runs.ts";

/** One combination of values, with its finished runs. */
export interface CellSummary extends Subject {
  /** A value for each of the sweep's keys. */
  values: unknown[];
  /** The same as texts, such as `lr=0.1`. */
  assignments: string[];
}

export interface SweepSummary {
  job: string;
  /** The variables that take more than one value. */
  keys: string[];
  seeds: number[];
  cells: CellSummary[];
  target?: Target;
  /** The runs that failed or were cut short, each with its reason. */
  troubles: [run: string, reason: string][];
  /** The arguments of `covey`. */
  command: string[];
}

const MOST_NOTES = 100;
const MOST_PANELS = 12;

/**
 * Gives a colour to each value of one variable, and a panel to each combination of the others. That
 * variable is `algorithm`, or else the first. Too many colours or panels leave the cells as they are.
 */
export function placedCells({ keys, cells }: SweepSummary): Subject[] {
  const colored = Math.max(0, keys.indexOf("algorithm"));
  const labels = [...new Set(cells.map(({ assignments }) => assignments[colored]))];
  const panels = cells.length / labels.length;
  if (panels < 2 || panels > MOST_PANELS || labels.length > PALETTE.length) return cells;
  const panelKeys = keys.toSpliced(colored, 1);
  return cells.map((cell) => {
    const label = cell.assignments[colored];
    const panel = cell.assignments.toSpliced(colored, 1).join(", ");
    return { ...cell, place: { panel, panelKeys, label, style: labels.indexOf(label) } };
  });
}

/** What the columns of a target mean, or why they are empty. */
export function targetNote({ target, cells }: SweepSummary): string | undefined {
  if (!target) return undefined;
  const runs = cells.flatMap(({ runs }) => runs);
  const onServer = runs.some(({ curves }) => curves.server.has(target.metric));
  const names = new Set(
    runs.flatMap(({ curves }) => [...curves.server.keys(), ...curves.clients.keys()]),
  );
  if (!names.has(target.metric)) {
    return `The target is for ${target.metric}, which no run recorded. ` +
      suggest(target.metric, names);
  }
  const subject = onServer ? target.metric : `the median client's ${target.metric}`;
  const bound = isFalling(target.metric) ? "at most" : "at least";
  const missed = runs.some(({ curves }) => !curves.reached);
  return `The target is for ${subject} to be ${bound} ${target.value}.` +
    (missed ? " A cell has – if any of its runs did not reach that." : "");
}

/** A sentence for each group of cells that are the same run. */
export function sameRunNotes({ cells }: Pick<SweepSummary, "cells">): string[] {
  return sameRuns(cells).map((group) =>
    `These cells are the same run: ${listNames(group.map((i) => `[${cells[i].label}]`), 20)}.`
  );
}

export function renderSweep(summary: SweepSummary): string {
  const [{ job, seeds, troubles, command }, cells] = [summary, placedCells(summary)];
  const [finished, planned] = [
    sum(cells.map(({ runs }) => runs.length)),
    cells.length * seeds.length,
  ];
  const about = [
    count(cells.length, "cell"),
    seeds.length === 1 ? `seed ${seeds[0]}` : `seeds ${seeds[0]} to ${seeds.at(-1)}`,
    `${finished} of ${count(planned, "run")} finished`,
  ];
  return renderPage({
    title: `Sweep of ${job}`,
    header: [
      markup`<h1>Sweep of ${clip(job)}</h1><p>${about.join(" · ")}</p>`,
      resultTable(cells, ["Cell", "Runs"], (i) => [`${cells[i].runs.length}/${seeds.length}`]),
      note(targetNote(summary)),
      sameRunNotes(summary).slice(0, MOST_NOTES).map((text) => note(text)),
      note(
        seeds.length > 1 &&
          "Numbers, curves and bands are the mean ± the sample standard deviation over the seeds " +
            "that finished. A curve covers the rounds that all of those seeds ran.",
      ),
    ],
    sections: [
      ...overlaidSections(cells),
      troubleSection(troubles),
      { id: "reproduce", title: "Reproduce", body: commandBox(command) },
    ],
  });
}

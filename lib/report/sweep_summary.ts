/** A sweep's results as a page, a CSV file and a table for the terminal. */
import { listNames } from "../core/suggest.ts";
import { formatResult, overlaidSections, resultColumns, resultTable } from "./comparison.ts";
import { TRAFFIC, troubleSection } from "./comparison.ts";
import type { Subject } from "./curve_sections.ts";
import { clip, markup, note } from "./html.ts";
import { count, sum } from "./numbers.ts";
import { renderPage } from "./page.ts";
import { commandBox } from "./run_page.ts";
import { sameRuns } from "./same_runs.ts";

/** One combination of values, with its finished runs. */
export interface CellSummary extends Subject {
  /** A value for each of the sweep's keys. */
  values: unknown[];
}

export interface SweepSummary {
  job: string;
  /** The variables that take more than one value. */
  keys: string[];
  seeds: number[];
  cells: CellSummary[];
  /** The runs that failed or were cut short, each with its reason. */
  troubles: [run: string, reason: string][];
  /** The arguments of `covey`. */
  command: string[];
}

const TERMINAL_COLUMNS = 6;
const MOST_NOTES = 100;

function spell(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value);
}

/** A cell's values, with `undefined` for each that had no effect in any of its runs. */
function valuesInEffect(keys: string[], { values, runs }: CellSummary): unknown[] {
  const isUsed = (key: string): boolean =>
    runs.length === 0 || runs.some(({ summary }) => Object.hasOwn(summary.settings, key));
  return values.map((value, i) => isUsed(keys[i]) ? value : undefined);
}

/** A sentence for each group of cells that are the same run. */
export function sameRunNotes({ cells }: Pick<SweepSummary, "cells">): string[] {
  return sameRuns(cells).map((group) =>
    `These cells are the same run: ${listNames(group.map((i) => `[${cells[i].label}]`), 20)}.`
  );
}

export function renderSweep({ job, seeds, cells, troubles, command }: SweepSummary): string {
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
      sameRunNotes({ cells }).slice(0, MOST_NOTES).map((text) => note(text)),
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

/** A spreadsheet would run text that begins like a formula, so that gets a leading `'`. */
function csvField(value: unknown): string {
  if (value === undefined) return "";
  if (typeof value === "number") return `${value}`;
  const text = spell(value).replace(/^(?=\s*[=+\-@]|[\t\r])/, "'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function sweepCsv({ keys, cells }: SweepSummary): string {
  const columns = resultColumns(cells);
  const text = [
    [...keys, "finished_runs", ...columns.flatMap(({ name }) => [`${name}_mean`, `${name}_std`])],
    ...cells.map((cell, i) => [
      ...valuesInEffect(keys, cell),
      cell.runs.length,
      ...columns.flatMap(({ estimates }) => [estimates[i]?.mean, estimates[i]?.deviation]),
    ]),
  ].map((row) => `${row.map(csvField).join(",")}\n`).join("");
  // Without a byte-order mark, Excel takes anything beyond ASCII for the local code page.
  return /^\p{ASCII}*$/u.test(text) ? text : `\ufeff${text}`;
}

/** Lines with aligned columns. Traffic is shown only for a job that has no metric. */
export function sweepTable({ keys, seeds, cells }: SweepSummary): string[] {
  const all = resultColumns(cells);
  const metrics = all.filter(({ name }) => !TRAFFIC.includes(name));
  const columns = (metrics.length > 0 ? metrics : all).slice(0, TERMINAL_COLUMNS);
  const rows = [
    [...keys, "runs", ...columns.map(({ name }) => name)],
    ...cells.map((cell, i) => [
      ...valuesInEffect(keys, cell).map((value) => value === undefined ? "(unused)" : spell(value)),
      `${cell.runs.length}/${seeds.length}`,
      ...columns.map(({ estimates }) => formatResult(estimates[i])),
    ]),
  ].map((row) => row.map((text) => clip(text, 40).replace(/\s/g, " ")));
  const widths = rows[0].map((_, c) => Math.max(...rows.map((row) => row[c].length)));
  const lines = rows.map((row) =>
    row.map((text, c) => text.padEnd(widths[c])).join("  ").trimEnd()
  );
  const hidden = metrics.length - TERMINAL_COLUMNS;
  return hidden > 0 ? [...lines, `The CSV has ${count(hidden, "more metric")}.`] : lines;
}

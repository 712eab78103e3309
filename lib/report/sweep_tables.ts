/** A sweep's results as a table for the terminal, and as CSV, Markdown and LaTeX. */
import { clip } from "./html.ts";
import { escapeLatex } from "./latex.ts";
import { count } from "./numbers.ts";
import {
  bestMeaning,
  type Column,
  entriesOf,
  type Entry,
  resultColumns,
  TO_TARGET,
  TRAFFIC,
} from "./results.ts";
import { type CellSummary, placedCells, type SweepSummary } from "./sweep_summary.ts";

const TERMINAL_METRICS = 6;
const GAP = "  ";

function spell(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value);
}

/** A cell's values, with `undefined` for each that had no effect in any of its runs. */
function valuesInEffect(keys: string[], { values, runs }: CellSummary): unknown[] {
  const isUsed = (key: string): boolean =>
    runs.length === 0 || runs.some(({ summary }) => Object.hasOwn(summary.settings, key));
  return values.map((value, i) => isUsed(keys[i]) ? value : undefined);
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

/** The columns for people to read. Traffic is among them only for a job that has no metric. */
function mainColumns({ cells }: SweepSummary): { metrics: Column[]; toTarget: Column[] } {
  const all = resultColumns(cells);
  const others = all.filter(({ name }) => !TO_TARGET.includes(name));
  const metrics = others.filter(({ name }) => !TRAFFIC.includes(name));
  return {
    metrics: metrics.length > 0 ? metrics : others,
    toTarget: all.filter(({ name }) => TO_TARGET.includes(name)),
  };
}

/** A table by columns, each with its heading first. */
interface Table {
  /** The values that make each cell, and how many of its runs finished. */
  labels: string[][];
  results: Entry[][];
}

function tableOf(summary: SweepSummary, columns: Column[], most: number): Table {
  const [{ keys, seeds, cells }, subjects] = [summary, placedCells(summary)];
  const oneLine = (text: string): string => clip(text, most).replace(/\s/g, " ");
  const values = cells.map((cell) => valuesInEffect(keys, cell));
  return {
    labels: [
      ...keys.map((key, k) => [
        key,
        ...values.map((row) => row[k] === undefined ? "(unused)" : spell(row[k])),
      ]),
      ["runs", ...cells.map(({ runs }) => `${runs.length}/${seeds.length}`)],
    ].map((column) => column.map(oneLine)),
    results: columns.map((
      it,
    ) => [{ text: oneLine(it.name), isBest: false }, ...entriesOf(it, subjects)]),
  };
}

function transpose<T>(columns: T[][]): T[][] {
  return columns[0].map((_, row) => columns.map((column) => column[row]));
}

function padded(column: string[]): string[] {
  const width = Math.max(...column.map((text) => text.length));
  return column.map((text) => text.padEnd(width));
}

/** Blocks of lines, each at most `width` wide if one result fits, and notes to go under them. */
export function sweepTable(
  summary: SweepSummary,
  width: number,
): { blocks: string[][]; notes: string[] } {
  const { metrics, toTarget } = mainColumns(summary);
  const table = tableOf(summary, [...metrics.slice(0, TERMINAL_METRICS), ...toTarget], 40);
  const labels = table.labels.map(padded);
  const blocks = [[...labels]];
  for (const entries of table.results) {
    const column = padded(entries.map(({ text, isBest }) => isBest ? `${text} *` : text));
    const block = blocks.at(-1)!;
    const fits = [...block, column].map(([heading]) => heading).join(GAP).length <= width;
    if (fits || block.length === labels.length) block.push(column);
    else blocks.push([...labels.slice(0, Math.max(1, labels.length - 1)), column]);
  }
  const hidden = metrics.length - TERMINAL_METRICS;
  return {
    blocks: blocks.map((block) => transpose(block).map((row) => row.join(GAP).trimEnd())),
    notes: [
      ...table.results.flat().some(({ isBest }) => isBest)
        ? [`* marks ${bestMeaning(placedCells(summary))}.`]
        : [],
      ...hidden > 0 ? [`The CSV has ${count(hidden, "more metric")}.`] : [],
    ],
  };
}

/** The rows of a table for a document, and how many of its columns are labels. */
function documentRows(
  summary: SweepSummary,
  escape: (text: string) => string,
  bold: (text: string) => string,
): { rows: string[][]; labels: number } {
  const { metrics, toTarget } = mainColumns(summary);
  const { labels, results } = tableOf(summary, [...metrics, ...toTarget], Infinity);
  const show = ({ text, isBest }: Entry): string => isBest ? bold(escape(text)) : escape(text);
  const columns = [...labels.map((it) => it.map(escape)), ...results.map((it) => it.map(show))];
  return { rows: transpose(columns.map(padded)), labels: labels.length };
}

export function sweepMarkdown(summary: SweepSummary): string {
  // An underscore within a word is no markup.
  const escape = (text: string): string =>
    text.replace(/[\\`*[\]<>|&~$]|(?<![a-z\d])_|_(?![a-z\d])/gi, "\\$&");
  const { rows: [head, ...rows], labels } = documentRows(summary, escape, (it) => `**${it}**`);
  const rule = head.map(({ length }, c) => (c < labels ? "-" : ":").padStart(length, "-"));
  return [head, rule, ...rows].map((row) => `| ${row.join(" | ")} |\n`).join("");
}

/** A `tabular` that needs the package booktabs. */
export function sweepLatex(summary: SweepSummary): string {
  const { rows, labels } = documentRows(summary, escapeLatex, (it) => `\\textbf{${it}}`);
  const [head, ...body] = rows.map((row) => `${row.join(" & ")} \\\\`);
  return [
    "% This table needs \\usepackage{booktabs}.",
    `\\begin{tabular}{${"l".repeat(labels).padEnd(rows[0].length, "r")}}`,
    ...["\\toprule", head, "\\midrule", ...body, "\\bottomrule"],
    "\\end{tabular}\n",
  ].join("\n");
}

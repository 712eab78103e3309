/** Finds the separator and the header of delimited text. */
import { InputError } from "../../core/errors.ts";
import { type ByteSource, memorySource } from "../byte_source.ts";
import { isNumber } from "./csv_numbers.ts";
import { type Position, RowReader } from "./csv_rows.ts";
import { nameKey } from "./table.ts";

/** Commas come last, since they also occur inside numbers: a tie goes to the earlier one. */
const SEPARATORS = ["\t", ";", "|", ","];

/** How many rows are looked at to find the separator and the header. */
const SAMPLE_ROWS = 64;
const SAMPLE_BYTES = 2 ** 21;
const MOST_COLUMNS = 2 ** 20;

export interface LayoutOptions {
  /** Names, of which the header probably holds one. They tell it from titles above it. */
  expect?: readonly string[];
  /** With `false`, there is no header, and the columns are called 0, 1 and so on. */
  header?: boolean;
  separator?: string;
}

export interface Layout {
  separator: string;
  header: string[];
  /** From 1, or 0 if there is no header. */
  headerLine: number;
  /** Where the rows of data start. */
  body: Position;
}

interface Row {
  cells: string[];
  start: Position;
  after: Position;
}

/** The first rows, up to any that is broken. */
function sampleRows(reader: RowReader): { rows: Row[]; error?: InputError } {
  const rows: Row[] = [];
  try {
    while (rows.length < SAMPLE_ROWS && reader.next()) {
      const { offset, line, after } = reader;
      rows.push({ cells: reader.texts(), start: { offset, line }, after });
      if (offset > SAMPLE_BYTES) break;
    }
    return { rows };
  } catch (error) {
    if (error instanceof InputError) return { rows, error };
    throw error;
  }
}

/** The most frequent value; the larger on a tie. */
function mode(values: number[]): number {
  const groups = [...Map.groupBy(values, (value) => value)];
  groups.sort(([a, these], [b, those]) => those.length - these.length || b - a);
  return groups[0]?.[0] ?? 0;
}

/** The separator that gives the most rows of one length, and the most cells that are numbers. */
function findSeparator(head: Uint8Array, start: Position): string {
  const split = (separator: string): string[][] =>
    sampleRows(new RowReader(memorySource(head), "", separator, start)).rows.map((it) => it.cells);
  let [best, most] = [",", 0];
  for (const separator of SEPARATORS.filter((it) => head.includes(it.charCodeAt(0)))) {
    const rows = split(separator);
    const width = mode(rows.map((cells) => cells.length));
    let score = 0;
    for (const cells of rows) {
      if (width > 1 && cells.length === width) score += 1 + cells.filter(isNumber).length / width;
    }
    if (score > most) [best, most] = [separator, score];
  }
  if (most > 0) return best;
  // numpy.savetxt separates by spaces. They count only between numbers that are not one number.
  const last = split(" ").at(-1)?.filter(Boolean) ?? [];
  return last.filter(isNumber).length > last.length / 2 && !isNumber(last.join(" ")) ? " " : ",";
}

/**
 * Which of the first rows is the header. Titles may stand above it, but no row of data: a row that
 * is as full as most and holds a number ends the search.
 */
function findHeader(rows: string[][], expected: readonly string[]): number {
  const wanted = new Set(expected.map(nameKey));
  const filled = rows.map((cells) => cells.filter(Boolean).length);
  const full = mode(filled);
  let best: number | undefined;
  for (const [row, cells] of rows.entries()) {
    // A header may lack a name, as over the index that pandas writes.
    if (filled[row] < full - 1 && filled[row] <= full / 2) continue;
    const numeric = cells.some(isNumber);
    const named = filled[row] >= Math.min(full, 2) && cells.some((c) => wanted.has(nameKey(c)));
    if (named && (!numeric || best === undefined || filled[best] < full)) return row;
    if (numeric && filled[row] >= full) return best ?? row;
    if (best === undefined || filled[row] > filled[best]) best = row;
  }
  return best ?? 0;
}

/** `source` holds UTF-8. */
export function findLayout(source: ByteSource, path: string, options: LayoutOptions): Layout {
  const head = source.read(0, SAMPLE_BYTES);
  const top = new TextDecoder("utf-8", { ignoreBOM: true }).decode(head.subarray(0, 4096));
  const [lead, declared] = /^\ufeff*(?:"?sep=([\t !#-~])"?[,;\t ]*(?=[\r\n]))?/i.exec(top)!;
  const start = { offset: new TextEncoder().encode(lead).length, line: 1 };
  const separator = options.separator ?? declared ?? findSeparator(head, start);
  const { rows, error } = sampleRows(new RowReader(source, path, separator, start));
  if (error) throw error;
  if (rows.length === 0) throw new InputError(`${path}: is empty. Save the table again.`);
  const lengths = rows.map(({ cells }) => cells.findLastIndex(Boolean) + 1);
  const widest = Math.max(...lengths);
  if (widest > MOST_COLUMNS) {
    throw new InputError(`${path}: has ${widest} columns, and the limit is ${MOST_COLUMNS}.`);
  }
  if (options.header !== false) {
    const { cells, start, after } = rows[
      findHeader(rows.map((it) => it.cells), options.expect ?? [])
    ];
    return { separator, header: cells, headerLine: start.line, body: after };
  }
  // A title has one cell, where a row of data has several.
  const usual = mode(rows.map(({ cells }) => cells.length));
  const first = rows.find(({ cells }) => cells.filter(Boolean).length > 1) ?? rows[0];
  const header = Array.from({ length: Math.min(usual, widest) }, (_, column) => `${column}`);
  return { separator, header, headerLine: 0, body: first.start };
}

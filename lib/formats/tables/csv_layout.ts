/** Splits delimited text into rows, and finds its separator and its header. */
import { InputError } from "../../core/errors.ts";
import { CsvError, parse } from "../../deps/csv_parse.ts";
import { isNumber } from "./csv_numbers.ts";

/** Commas come last, since they also occur inside numbers: a tie goes to the earlier one. */
const SEPARATORS = ["\t", ";", "|", ","];

/** How many rows are looked at to find the separator and the header. */
export const SAMPLE_ROWS = 64;

/** Calls `visit` with the trimmed cells of each row that has any, and the line where it starts. */
function eachRow(
  text: string,
  separator: string,
  visit: (cells: string[], line: number) => boolean,
): { brokenAt?: number } {
  let line = 1;
  const enough = new Error();
  try {
    parse(text, {
      delimiter: separator,
      record_delimiter: "\n",
      trim: true,
      relax_quotes: true,
      relax_column_count: true,
      on_record: (record: string[], { lines }: { lines: number }) => {
        const cells = record.map((cell) => cell.trim());
        if (cells.some(Boolean) && !visit(cells, line)) throw enough;
        line = lines + 1;
        return null;
      },
    });
  } catch (error) {
    if (error instanceof CsvError) return { brokenAt: line };
    if (error !== enough) throw error;
  }
  return {};
}

/** The most frequent value; the larger on a tie. */
function mode(values: number[]): number {
  const groups = [...Map.groupBy(values, (value) => value)];
  groups.sort(([a, these], [b, those]) => those.length - these.length || b - a);
  return groups[0]?.[0] ?? 0;
}

/** The separator that gives the most rows of one length, and the most cells that are numbers. */
function findSeparator(text: string): string {
  const start = text.slice(0, 2 ** 21);
  let [best, most] = [",", 0];
  for (const separator of SEPARATORS.filter((candidate) => start.includes(candidate))) {
    const rows: string[][] = [];
    eachRow(start, separator, (cells) => rows.push(cells) < SAMPLE_ROWS);
    const width = mode(rows.map((cells) => cells.length));
    let score = 0;
    for (const cells of rows) {
      if (width > 1 && cells.length === width) score += 1 + cells.filter(isNumber).length / width;
    }
    if (score > most) [best, most] = [separator, score];
  }
  return best;
}

/** Gives `visit` each row of decoded text that is not empty, and returns the separator. */
export function splitRows(
  source: string,
  path: string,
  visit: (cells: string[], line: number) => void,
): string {
  const declared = /^"?sep=([^"\n])"?[,;\t ]*(?=\n)/i.exec(source);
  const text = source.slice(declared?.[0].length);
  const separator = declared?.[1] ?? findSeparator(text);
  const { brokenAt } = eachRow(text, separator, (cells, line) => {
    visit(cells, line);
    return true;
  });
  if (brokenAt === undefined) return separator;
  throw new InputError(
    `${path}, line ${brokenAt}: a quoted cell does not end properly. ` +
      `Close the quote just before the separator, and double any quote inside it.`,
  );
}

/**
 * Which of the first rows is the header. Titles may stand above it, but no row of data: a row that
 * is as full as most and holds a number ends the search.
 */
export function findHeader(rows: string[][], expected: readonly string[]): number {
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

/** Column names match whatever their case. */
export function nameKey(name: string): string {
  return name.trim().normalize().toLowerCase();
}

/** The one pass over a table's text that is always made: it checks the rows and notes their cells. */
import { InputError } from "../../core/errors.ts";
import { NumberCache, TextCache } from "./column_cache.ts";
import type { Layout } from "./csv_layout.ts";
import { DecimalEvidence, type DecimalMark, parseNumber } from "./csv_numbers.ts";
import type { RowReader } from "./csv_rows.ts";
import { Profile } from "./table.ts";

/** How many cells a block of numbers has, unless one row has more. */
export const BLOCK_CELLS = 2 ** 16;

export class ColumnSurvey {
  readonly profile = new Profile();
  readonly evidence = new DecimalEvidence();
  texts?: TextCache;
  /** Whether any cell is not empty. */
  hasValues = false;
  /** Whether the cache has each of its numbers: they have the expected mark, and fit float32. */
  isCached = true;
}

export class Survey {
  /** For each position in a row. */
  readonly columns: ColumnSurvey[];
  /** All cells, row by row, with NaN for those that are no numbers. */
  readonly numbers = new NumberCache();
  /** The decimal mark that the cache takes the file to have. */
  readonly mark: DecimalMark;
  /** The rows that do not start on the line after the row before, each with its line. */
  readonly jumps: [row: number, line: number][] = [];
  count = 0;
  /** The cells that a row must have: those up to the last name. */
  readonly #least: number;
  /** For each position, the plain whole numbers that its profile does not count yet. */
  readonly #wholes: Uint32Array;

  constructor(
    private readonly reader: RowReader,
    private readonly layout: Layout,
    private readonly path: string,
  ) {
    const { header, separator } = layout;
    this.columns = header.map(() => new ColumnSurvey());
    this.mark = separator === ";" ? "," : ".";
    this.#least = header.findLastIndex(Boolean) + 1;
    this.#wholes = new Uint32Array(header.length);
    const block = new Float64Array(Math.ceil(BLOCK_CELLS / header.length) * header.length);
    let filled = 0;
    for (let line = -1; reader.next(); line = reader.line) {
      if (reader.line !== line + 1) this.jumps.push([this.count, reader.line]);
      if (reader.length !== header.length) this.#checkLength();
      this.#readRow(block, filled, this.count++);
      if ((filled += header.length) === block.length) {
        this.#keep(block);
        filled = 0;
      }
    }
    if (filled > 0) this.#keep(block.subarray(0, filled));
  }

  #keep(block: Float64Array): void {
    let bytes = true;
    for (const [i, column] of this.columns.entries()) {
      const { profile, evidence } = column;
      profile.counts.number += this.#wholes[i];
      if (this.#wholes[i] > 0) column.hasValues = evidence.hasWhole = true;
      bytes &&= profile.bytes && profile.counts.number === this.count;
    }
    this.#wholes.fill(0);
    this.numbers.add(block, bytes);
  }

  #readRow(block: Float64Array, at: number, row: number): void {
    const { reader, columns } = this;
    const { wholes, length } = reader;
    const counts = this.#wholes;
    for (let i = 0; i < columns.length; i++) {
      const whole = i < length ? wholes[i] : -1;
      if (whole >= 0) {
        block[at + i] = whole;
        counts[i]++;
        if (whole > 255) columns[i].profile.bytes = false;
        continue;
      }
      const column = columns[i];
      const value = block[at + i] = reader.number(i, false);
      if (Number.isNaN(value)) {
        block[at + i] = this.#readOther(column, i, row);
        continue;
      }
      const { mark, doubtful } = reader;
      const { evidence } = column;
      column.hasValues = true;
      column.profile.addNumber(mark && doubtful ? NaN : value);
      if (!mark) {
        evidence.hasWhole = true;
        continue;
      }
      if (mark !== this.mark) column.isCached = false;
      if (!evidence.proof && !(doubtful && evidence.doubts[mark])) {
        evidence.add(row, reader.cell(i).text);
      }
    }
  }

  /** Notes a cell that is no plain number, and gives its value. */
  #readOther(column: ColumnSurvey, index: number, row: number): number {
    const { text, kind } = this.reader.cell(index);
    column.profile.add(kind, row, text);
    column.hasValues ||= text !== "";
    (column.texts ??= new TextCache()).add(row, text);
    if (kind !== "number") return NaN;
    column.evidence.add(row, text);
    const value = parseNumber(text, this.mark);
    if (!Number.isFinite(Math.fround(value))) column.isCached = false;
    return value;
  }

  #checkLength(): void {
    const { reader, layout: { header, headerLine, separator } } = this;
    const { length, line } = reader;
    let fits = length >= this.#least;
    for (let i = header.length; i < length; i++) fits &&= reader.isEmpty(i);
    if (fits) return;
    const commas = separator === "," && length > this.#least;
    const model = headerLine ? `the header on line ${headerLine} has` : "most rows have";
    throw new InputError(
      `${this.path}, line ${line}: has ${length} ${length === 1 ? "cell" : "cells"}, but ` +
        `${model} ${this.#least}. Give each row a cell for each column` +
        (commas ? ", and put quotes around a cell that holds a comma." : "."),
    );
  }
}

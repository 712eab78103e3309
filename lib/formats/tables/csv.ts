/** Tables as spreadsheets save them. Their text is not kept: what no cache has is read again. */
import { InputError } from "../../core/errors.ts";
import type { ByteSource } from "../byte_source.ts";
import { findLayout, type Layout, type LayoutOptions } from "./csv_layout.ts";
import { type DecimalEvidence, isNumber, parseNumber, problemOf } from "./csv_numbers.ts";
import { RowReader } from "./csv_rows.ts";
import { BLOCK_CELLS, type ColumnSurvey, Survey } from "./csv_survey.ts";
import { type EncodingOptions, openUtf8 } from "./csv_text.ts";
import {
  type BlockOptions,
  kindOf,
  type NumberBlock,
  type Profile,
  quote,
  Table,
} from "./table.ts";

export type TableOptions = EncodingOptions & LayoutOptions;

/**
 * Reads a table, gzipped or not. The separator and the decimal mark are found from the content.
 * Titles above the header, empty rows and columns with neither name nor values are left out.
 */
export function readTable(path: string, options: TableOptions = {}): TextTable {
  return new TextTable(path, openUtf8(path, options), options);
}

function pickColumns(
  cells: Float64Array,
  full: number,
  positions: Int32Array,
  target: Float64Array,
): void {
  for (let start = 0, at = 0; start < cells.length; start += full) {
    for (let i = 0; i < positions.length; i++) target[at++] = cells[start + positions[i]];
  }
}

export class TextTable extends Table {
  readonly columns: string[];
  readonly count: number;
  /** The line of the header, from 1, or 0 if there is none. */
  readonly headerLine: number;
  readonly #layout: Layout;
  readonly #survey: Survey;
  /** Where each column stands in the file. */
  readonly #positions: number[];
  #lines?: number[];

  /** `source` holds UTF-8. */
  constructor(readonly path: string, private readonly source: ByteSource, options: LayoutOptions) {
    super();
    const { header, headerLine } = this.#layout = findLayout(source, path, options);
    this.headerLine = headerLine;
    const { columns, count } = this.#survey = new Survey(this.#reader(), this.#layout, path);
    this.count = count;
    this.#positions = [...header.keys()].filter((it) => header[it] || columns[it].hasValues);
    this.columns = this.#positions.map((position) => header[position]);
  }

  #reader(): RowReader {
    return new RowReader(this.source, this.path, this.#layout.separator, this.#layout.body);
  }

  #surveyOf(column: number): ColumnSurvey {
    return this.#survey.columns[this.#positions[column]];
  }

  /** The line on which a row starts. */
  lineOf(row: number): number {
    const [first, line] = this.#survey.jumps.findLast(([first]) => first <= row)!;
    return line + row - first;
  }

  /** The line of every row, for small tables. */
  get lines(): number[] {
    return this.#lines ??= this.#survey.jumps.flatMap(([first, line], i) =>
      Array.from(
        { length: (this.#survey.jumps[i + 1]?.[0] ?? this.count) - first },
        (_, n) => line + n,
      )
    );
  }

  /** Whether the header has a number over every column of numbers, as a row of data would. */
  get headerReadsLikeData(): boolean {
    const over = this.columns.filter((_, column) => {
      const { number, text } = this.profile(column).counts;
      return number > text;
    });
    return this.headerLine > 0 && over.some(isNumber) && over.every((it) => kindOf(it) !== "text");
  }

  override describe(): string {
    if (!this.headerLine) return `Its columns are numbered from 0 to ${this.columns.at(-1)}.`;
    const names = this.columns.filter(Boolean);
    const list = super.describe(`Line ${this.headerLine} names`);
    if (this.headerReadsLikeData || names.filter(isNumber).length >= names.length / 2) {
      return `${list} If that line is data, add a header above it.`;
    }
    return names.length > 1 ? list : `${list} Separate columns by commas, semicolons or tabs.`;
  }

  place(row: number, column: number): string {
    const name = this.columns[column] ? quote(this.columns[column]) : this.#positions[column] + 1;
    return `${this.path}, line ${this.lineOf(row)}, column ${name}`;
  }

  profile(column: number): Profile {
    return this.#surveyOf(column).profile;
  }

  texts(column: number): string[] {
    const cached = this.#surveyOf(column).texts;
    if (cached?.count === this.count) return cached.read();
    const [reader, position] = [this.#reader(), this.#positions[column]];
    return Array.from({ length: this.count }, () => this.#advance(reader).cell(position).text);
  }

  #advance(reader: RowReader): RowReader {
    if (reader.next()) return reader;
    throw new InputError(`${this.path}: changed while it was read. Run again once it is written.`);
  }

  blocks(columns: readonly number[], { rounded, last }: BlockOptions = {}): Iterable<NumberBlock> {
    if (columns.length === 0) return [];
    const proof = this.#proof(columns) ?? this.#proof([...this.columns.keys()]);
    if (!proof) this.#refuseDoubt(columns);
    const positions = Int32Array.from(columns, (column) => this.#positions[column]);
    const { numbers, mark } = this.#survey;
    const cached = numbers.isFilled && (proof?.mark ?? mark) === mark &&
      columns.map((it) => this.#surveyOf(it)).every((it) =>
        it.isCached && (rounded || it.profile.bytes)
      );
    return cached ? this.#recall(positions, last) : this.#parse(columns, positions, proof);
  }

  *#recall(positions: Int32Array, last?: boolean): Generator<NumberBlock, void> {
    const [full, width] = [this.#survey.columns.length, positions.length];
    let row = 0;
    let [cells, buffer]: (Float64Array | undefined)[] = [];
    for (const block of this.#survey.numbers.read(last)) {
      const rows = block.length / full;
      (cells ??= new Float64Array(block.length)).set(block);
      const data = (buffer ??= new Float64Array(rows * width)).subarray(0, rows * width);
      pickColumns(cells.subarray(0, block.length), full, positions, data);
      yield { row, column: 0, width, data };
      row += rows;
    }
  }

  *#parse(
    columns: readonly number[],
    positions: Int32Array,
    proof: DecimalEvidence["proof"],
  ): Generator<NumberBlock, void> {
    const mark = proof?.mark ?? ".";
    const width = columns.length;
    const rows = Math.min(this.count, Math.ceil(BLOCK_CELLS / width));
    const [buffer, reader] = [new Float64Array(rows * width), this.#reader()];
    const fill = (data: Float64Array, row: number): void => {
      for (let at = 0; at < data.length; row++) {
        this.#advance(reader);
        for (let i = 0; i < width; i++, at++) {
          const value = data[at] = reader.number(positions[i], true);
          if (!Number.isNaN(value) && (reader.mark ?? mark) === mark) continue;
          const { text, kind } = reader.cell(positions[i]);
          data[at] = kind === "number" ? parseNumber(text, mark) : NaN;
          if (kind !== "number" || !Number.isNaN(data[at])) continue;
          throw this.#refusal(row, columns[i], text, proof);
        }
      }
    };
    for (let row = 0; row < this.count; row += rows) {
      const data = buffer.subarray(0, Math.min(rows, this.count - row) * width);
      fill(data, row);
      yield { row, column: 0, width, data };
    }
  }

  /** The values of these columns, row by row. A cell that is no number is an error. */
  numbers(columns: readonly number[]): Float64Array {
    for (const column of columns) {
      const { first, firstGap } = this.profile(column);
      const odd = first.text ?? firstGap;
      if (odd) throw this.#refusal(odd.row, column, odd.cell);
    }
    const values = new Float64Array(this.count * columns.length);
    for (const { row, data } of this.blocks(columns)) values.set(data, row * columns.length);
    return values;
  }

  /**
   * Without proof, any number with a mark looks like `1,234` or `1.234`. Only the second is
   * taken, as a fraction: between commas, or between tabs if its column has no whole number.
   */
  #refuseDoubt(columns: readonly number[]): void {
    const { separator } = this.#layout;
    for (const column of columns) {
      const { doubts, hasWhole } = this.#surveyOf(column).evidence;
      const suspect = separator === ";" || (!", ".includes(separator) && hasWhole);
      const doubt = doubts[","] ?? (suspect ? doubts["."] : undefined);
      if (doubt) throw this.#refusal(doubt.row, column, doubt.cell);
    }
  }

  #refusal(
    row: number,
    column: number,
    cell: string,
    proof?: DecimalEvidence["proof"],
  ): InputError {
    const other = proof && `${quote(proof.cell)} on line ${this.lineOf(proof.row)}`;
    return new InputError(`${this.place(row, column)}: ${problemOf(cell, quote(cell), other)}`);
  }

  /** The first cell in these columns that shows which decimal mark the file uses. */
  #proof(columns: readonly number[]): DecimalEvidence["proof"] {
    return columns.flatMap((column) => this.#surveyOf(column).evidence.proof ?? [])
      .sort((a, b) => a.row - b.row)[0];
  }
}

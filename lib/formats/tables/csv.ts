/** Tables as spreadsheets save them. The file is read again for each request, and is not kept. */
import { InputError } from "../../core/errors.ts";
import { BLOCK_BYTES, type ByteSource } from "../byte_source.ts";
import { findLayout, type Layout, type LayoutOptions } from "./csv_layout.ts";
import { DecimalEvidence, isNumber, parseNumber, problemOf } from "./csv_numbers.ts";
import { RowReader } from "./csv_rows.ts";
import { type EncodingOptions, openUtf8 } from "./csv_text.ts";
import { kindOf, type NumberBlock, Profile, quote, Table } from "./table.ts";

export type TableOptions = EncodingOptions & LayoutOptions;

/**
 * Reads a table, gzipped or not. The separator and the decimal mark are found from the content.
 * Titles above the header, empty rows and columns with neither name nor values are left out.
 */
export function readTable(path: string, options: TableOptions = {}): TextTable {
  return new TextTable(path, openUtf8(path, options), options);
}

export class TextTable extends Table {
  readonly columns: string[];
  count = 0;
  /** The line of the header, from 1, or 0 if there is none. */
  readonly headerLine: number;
  readonly #layout: Layout;
  /** Where each column stands in the file. The next two lists go by these positions. */
  readonly #positions: number[];
  readonly #profiles: Profile[];
  readonly #evidence: DecimalEvidence[];
  /** The rows that do not start on the line after the row before, each with its line. */
  readonly #jumps: [row: number, line: number][] = [];
  #lines?: number[];

  /** `source` holds UTF-8. */
  constructor(readonly path: string, private readonly source: ByteSource, options: LayoutOptions) {
    super();
    const { header, headerLine } = this.#layout = findLayout(source, path, options);
    this.headerLine = headerLine;
    this.#profiles = header.map(() => new Profile());
    this.#evidence = header.map(() => new DecimalEvidence());
    const used = this.#survey();
    this.#positions = [...header.keys()].filter((position) => used[position]);
    this.columns = this.#positions.map((position) => header[position]);
  }

  #reader(): RowReader {
    return new RowReader(this.source, this.path, this.#layout.separator, this.#layout.body);
  }

  /** Checks and counts the rows, and notes what their cells are. Gives the positions in use. */
  #survey(): boolean[] {
    const { header } = this.#layout;
    const used = header.map(Boolean);
    const least = used.lastIndexOf(true) + 1;
    const reader = this.#reader();
    for (let line = -1; reader.next(); line = reader.line) {
      const row = this.count++;
      if (reader.line !== line + 1) this.#jumps.push([row, reader.line]);
      let fits = reader.length >= least;
      for (let i = header.length; i < reader.length; i++) fits &&= reader.isEmpty(i);
      if (!fits) throw this.#uneven(reader, least);
      for (let i = 0; i < header.length; i++) {
        const value = reader.number(i, false);
        const evidence = this.#evidence[i];
        if (Number.isNaN(value)) {
          const { text, kind } = reader.cell(i);
          this.#profiles[i].add(kind, row, text);
          if (kind === "number") evidence.add(row, text);
          used[i] ||= text !== "";
          continue;
        }
        const { mark, doubtful } = reader;
        used[i] = true;
        this.#profiles[i].addNumber(mark && doubtful ? NaN : value);
        if (!mark) evidence.hasWhole = true;
        else if (!evidence.proof && !(doubtful && evidence.doubts[mark])) {
          evidence.add(row, reader.cell(i).text);
        }
      }
    }
    return used;
  }

  #uneven({ length, line }: RowReader, least: number): InputError {
    const commas = this.#layout.separator === "," && length > least;
    const model = this.headerLine ? `the header on line ${this.headerLine} has` : "most rows have";
    return new InputError(
      `${this.path}, line ${line}: has ${length} ${length === 1 ? "cell" : "cells"}, but ` +
        `${model} ${least}. Give each row a cell for each column` +
        (commas ? ", and put quotes around a cell that holds a comma." : "."),
    );
  }

  /** The line on which a row starts. */
  lineOf(row: number): number {
    const [first, line] = this.#jumps.findLast(([first]) => first <= row)!;
    return line + row - first;
  }

  /** The line of every row, for small tables. */
  get lines(): number[] {
    return this.#lines ??= this.#jumps.flatMap(([first, line], i) =>
      Array.from({ length: (this.#jumps[i + 1]?.[0] ?? this.count) - first }, (_, n) => line + n)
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
    return this.#profiles[this.#positions[column]];
  }

  texts(column: number): string[] {
    const [reader, position] = [this.#reader(), this.#positions[column]];
    return Array.from({ length: this.count }, () => this.#advance(reader).cell(position).text);
  }

  #advance(reader: RowReader): RowReader {
    if (reader.next()) return reader;
    throw new InputError(`${this.path}: changed while it was read. Run again once it is written.`);
  }

  *blocks(columns: readonly number[]): Generator<NumberBlock, void> {
    const proof = this.#proof(columns) ?? this.#proof([...this.columns.keys()]);
    if (!proof) this.#refuseDoubt(columns);
    const mark = proof?.mark ?? ".";
    const positions = Int32Array.from(columns, (column) => this.#positions[column]);
    const width = columns.length;
    const rows = Math.min(this.count, Math.ceil(BLOCK_BYTES / 8 / width));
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
    for (let row = 0; row < this.count && width > 0; row += rows) {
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
      const { doubts, hasWhole } = this.#evidence[this.#positions[column]];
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
    return columns.flatMap((column) => this.#evidence[this.#positions[column]].proof ?? [])
      .sort((a, b) => a.row - b.row)[0];
  }
}

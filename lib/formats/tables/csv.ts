/** Tables as spreadsheets save them. */
import { InputError } from "../../core/errors.ts";
import { listNames, nearest } from "../../core/suggest.ts";
import { findHeader, nameKey, SAMPLE_ROWS, splitRows } from "./csv_layout.ts";
import { type DecimalMark, isNumber, parseNumber, provenMark } from "./csv_numbers.ts";
import { readInput } from "../files.ts";
import { decodeText } from "../text.ts";

/** Half of the longest string that V8 can hold. */
const MOST_BYTES = 256 * 2 ** 20;

/** Joins the cells of a row, since one string a row takes far less memory than one a cell. */
const JOINT = "\0";

export interface TableOptions {
  /** For a file that is neither UTF-8 nor marked as UTF-16. */
  encoding?: string;
  /** Names, of which the header probably holds one. They tell it from titles above it. */
  expect?: readonly string[];
}

/** A header and the rows below it. Rows and columns are counted from 0, and lines from 1. */
export interface Table {
  path: string;
  /** The names in the header. A column that has values but no name is `""`. */
  columns: string[];
  headerLine: number;
  /** The line on which each row starts. */
  lines: number[];
  /** The column of that name, in any letter case. */
  find(name: string): number | undefined;
  /** As `find`, but a missing column is an error. */
  column(name: string): number;
  /** A sentence that lists the columns, for messages. */
  describe(): string;
  /** `data.csv, line 7, column "age"`, for messages. */
  place(row: number, column: number): string;
  /** The trimmed cells of a row. */
  cells(row: number): string[];
  /** The trimmed cells of a column, with accents composed (NFC). */
  texts(column: number): string[];
  /** The values of these columns, row by row. A cell that is no number is an error. */
  numbers(columns: readonly number[]): Float64Array;
}

/**
 * Reads a table with a header. The separator and the decimal mark are found from the content.
 * Titles above the header, empty rows and columns with neither name nor values are left out.
 */
export function readTable(path: string, { encoding, expect = [] }: TableOptions = {}): Table {
  const text = decodeText(readInput(path, MOST_BYTES), path, encoding);
  const rows: string[] = [];
  const lines: number[] = [];
  const separator = splitRows(text, path, (cells, line) => {
    rows.push(cells.join(JOINT));
    lines.push(line);
  });
  if (rows.length === 0) throw new InputError(`${path}: is empty. Save the table again.`);
  const at = findHeader(rows.slice(0, SAMPLE_ROWS).map((row) => row.split(JOINT)), expect);
  const header = rows.splice(0, at + 1)[at].normalize().split(JOINT);
  const headerLine = lines.splice(0, at + 1)[at];
  return new TextTable(path, separator, header, headerLine, rows, lines);
}

/** A cell as messages show it. */
function quote(cell: string): string {
  return JSON.stringify(cell.length > 40 ? `${cell.slice(0, 40)}…` : cell);
}

class TextTable implements Table {
  readonly columns: string[];
  /** Where each column stands in the file. */
  readonly #positions: number[];
  readonly #byName: Map<string, number[]>;

  constructor(
    readonly path: string,
    private readonly separator: string,
    header: string[],
    readonly headerLine: number,
    private readonly rows: string[],
    readonly lines: number[],
  ) {
    const used = header.map(Boolean);
    const least = used.lastIndexOf(true) + 1;
    for (const [row, joined] of rows.entries()) {
      const cells = joined.split(JOINT);
      if (cells.length < least || cells.slice(header.length).some(Boolean)) {
        const commas = separator === "," && cells.length > least;
        throw new InputError(
          `${path}, line ${lines[row]}: has ${cells.length} ` +
            `${cells.length === 1 ? "cell" : "cells"}, but the header on line ${headerLine} has ` +
            `${least}. Give each row a cell for each column` +
            (commas ? ", and put quotes around a cell that holds a comma." : "."),
        );
      }
      for (let i = 0; i < used.length; i++) used[i] ||= Boolean(cells[i]);
    }
    this.#positions = [...used.keys()].filter((position) => used[position]);
    this.columns = this.#positions.map((position) => header[position]);
    this.#byName = Map.groupBy(this.columns.keys(), (column) => nameKey(this.columns[column]));
  }

  find(name: string): number | undefined {
    const alike = this.#byName.get(nameKey(name)) ?? [];
    const exact = alike.filter((i) => this.columns[i] === name);
    const found = exact.length > 0 ? exact : alike;
    if (found.length <= 1) return found[0];
    throw new InputError(
      `${this.path}, line ${this.headerLine}: ${found.length} columns are called ${quote(name)}. ` +
        `Give each its own name.`,
    );
  }

  column(name: string): number {
    const column = this.find(name);
    if (column !== undefined) return column;
    const near = nearest(name, this.columns.filter(Boolean));
    const advice = near === undefined ? this.describe() : `Did you mean ${quote(near)}?`;
    throw new InputError(`${this.path}: has no column ${quote(name)}. ${advice}`);
  }

  describe(): string {
    const names = this.columns.filter(Boolean);
    const list = `Line ${this.headerLine} names the columns ${listNames(names.map(quote), 20)}.`;
    if (names.filter(isNumber).length >= names.length / 2) {
      return `${list} If that line is data, add a header above it.`;
    }
    return names.length > 1 ? list : `${list} Separate columns by commas, semicolons or tabs.`;
  }

  place(row: number, column: number): string {
    const name = this.columns[column] ? quote(this.columns[column]) : this.#positions[column] + 1;
    return `${this.path}, line ${this.lines[row]}, column ${name}`;
  }

  cells(row: number): string[] {
    const cells = this.rows[row].split(JOINT);
    return this.#positions.map((position) => cells[position] ?? "");
  }

  texts(column: number): string[] {
    const position = this.#positions[column];
    return this.rows.map((row) => (row.split(JOINT, position + 1)[position] ?? "").normalize());
  }

  numbers(columns: readonly number[]): Float64Array {
    const proof = this.#proof(columns) ?? this.#proof([...this.columns.keys()]);
    const values = new Float64Array(this.rows.length * columns.length);
    for (let row = 0, at = 0; row < this.rows.length; row++) {
      const cells = this.cells(row);
      for (const column of columns) {
        const value = values[at++] = parseNumber(cells[column], proof?.mark ?? ".");
        if (Number.isNaN(value)) throw this.#refusal(row, column, proof);
      }
    }
    if (!proof && this.rows.some((row) => /[.,]/.test(row))) this.#refuseDoubt(columns);
    return values;
  }

  /**
   * Without proof, any number with a mark looks like `1,234` or `1.234`. Only the second is
   * taken, as a fraction: between commas, or between tabs if its column has no whole number.
   */
  #refuseDoubt(columns: readonly number[]): void {
    const firstPoint: number[] = [];
    const suspect = this.columns.map(() => this.separator === ";");
    for (const row of this.rows.keys()) {
      const cells = this.cells(row);
      for (const column of columns) {
        if (cells[column].includes(",")) throw this.#refusal(row, column);
        if (cells[column].includes(".")) firstPoint[column] ??= row;
        else if (this.separator !== ",") suspect[column] = true;
        if (suspect[column] && column in firstPoint) {
          throw this.#refusal(firstPoint[column], column);
        }
      }
    }
  }

  #refusal(row: number, column: number, proof?: Proof): InputError {
    return new InputError(
      `${this.place(row, column)}: ${problemOf(this.cells(row)[column], proof)}`,
    );
  }

  /** The first cell in these columns that shows which decimal mark the file uses. */
  #proof(columns: readonly number[]): Proof | undefined {
    for (const [row, joined] of this.rows.entries()) {
      if (!/[.,]/.test(joined)) continue;
      const cells = this.cells(row);
      for (const column of columns) {
        const mark = provenMark(cells[column]);
        if (mark) return { mark, cell: cells[column], line: this.lines[row] };
      }
    }
  }
}

interface Proof {
  mark: DecimalMark;
  cell: string;
  line: number;
}

function problemOf(cell: string, proof: Proof | undefined): string {
  if (cell === "") return "the cell is empty. Fill it in, or remove the row.";
  if (!isNumber(cell)) {
    return `${quote(cell)} is not a finite number. Write one such as -12.5, or remove the row.`;
  }
  if (proof) {
    return `${quote(cell)} does not use the decimal mark of ${quote(proof.cell)} on line ` +
      `${proof.line}. Use one mark throughout.`;
  }
  const [whole, rest] = cell.split(/[.,]/);
  return `${quote(cell)} may mean ${whole}${rest} or ${whole}.${rest}, and no other cell tells ` +
    `which. Save the table without thousands separators, or with four decimals.`;
}

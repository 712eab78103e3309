/** What all tables offer, whatever their format. Rows and columns are counted from 0. */
import { InputError } from "../../core/errors.ts";
import { listNames, nearest } from "../../core/suggest.ts";
import type { DType } from "../../core/tensor.ts";
import { isMissing, isNumber } from "./csv_numbers.ts";

/** `na` is a missing value among numbers, as R and Python write it, but a name among words. */
export type CellKind = "number" | "text" | "missing" | "na";

export function kindOf(cell: string): CellKind {
  if (isNumber(cell)) return "number";
  return isMissing(cell) ? "missing" : cell === "NA" || cell === "None" ? "na" : "text";
}

/** What the cells of a column are. */
export class Profile {
  readonly counts: Record<CellKind, number> = { number: 0, text: 0, missing: 0, na: 0 };
  /** The first cell of each kind, but for numbers. */
  readonly first: Partial<Record<CellKind, { row: number; cell: string }>> = {};
  /** Whether every number is known to be whole and from 0 to 255. */
  bytes = true;

  addNumber(value: number): void {
    this.counts.number++;
    if (value !== (value & 255)) this.bytes = false;
  }

  add(kind: CellKind, row: number, cell: string): void {
    if (kind === "number") return this.addNumber(/^(true|false)$/i.test(cell) ? 0 : NaN);
    this.counts[kind]++;
    this.first[kind] ??= { row, cell };
  }

  /** The first missing cell, if the column is taken as numbers. */
  get firstGap(): { row: number; cell: string } | undefined {
    const { missing, na } = this.first;
    return missing && na && na.row < missing.row ? na : missing ?? na;
  }
}

/** The numbers of consecutive rows from `row` on, in `width` of the columns that were asked for. */
export interface NumberBlock {
  row: number;
  column: number;
  width: number;
  data: Float64Array;
}

export interface BlockOptions {
  /** Whether the numbers may be rounded to float32, which lets a cache serve them. */
  rounded?: boolean;
  /** Whether no more numbers will be asked for, so that the cache can go. */
  last?: boolean;
}

/** A column whose cells are lists of numbers, or image files. */
export type NestedColumn =
  | { kind: "list"; dtype: DType; shape: number[]; blocks(): AsyncIterable<NumberBlock> }
  | { kind: "image"; files(): AsyncIterable<Uint8Array> };

/** Column names match whatever their case. */
export function nameKey(name: string): string {
  return name.trim().normalize().toLowerCase();
}

/** A cell as messages show it. */
export function quote(cell: string): string {
  return JSON.stringify(cell.length > 40 ? `${cell.slice(0, 40)}…` : cell);
}

export abstract class Table {
  abstract readonly path: string;
  /** The names of the columns. One that has values but no name is `""`. */
  abstract readonly columns: string[];
  abstract readonly count: number;
  #byName?: Map<string, number[]>;

  /** `data.csv, line 7, column "age"`, for messages. */
  abstract place(row: number, column: number): string;
  abstract profile(column: number): Profile;
  /** The trimmed cells of a column, with accents composed (NFC). */
  abstract texts(column: number): string[] | Promise<string[]>;
  /** Covers these columns, with NaN for a cell that is no number. A block lasts until the next. */
  abstract blocks(
    columns: readonly number[],
    options?: BlockOptions,
  ): Iterable<NumberBlock> | AsyncIterable<NumberBlock>;

  nested(_column: number): NestedColumn | undefined {
    return undefined;
  }

  /** The names that the file gives to the numbers 0, 1 and so on in a column. */
  classNames(_column: number): string[] | undefined {
    return undefined;
  }

  /** The column of that name, in any letter case. */
  find(name: string): number | undefined {
    this.#byName ??= Map.groupBy(this.columns.keys(), (column) => nameKey(this.columns[column]));
    const alike = this.#byName.get(nameKey(name)) ?? [];
    const exact = alike.filter((i) => this.columns[i] === name);
    const found = exact.length > 0 ? exact : alike;
    if (found.length <= 1) return found[0];
    throw new InputError(
      `${this.path}: ${found.length} columns are called ${quote(name)}. Give each its own name.`,
    );
  }

  /** As `find`, but a missing column is an error. */
  column(name: string): number {
    const column = this.find(name);
    if (column !== undefined) return column;
    const near = isNumber(name) ? undefined : nearest(name, this.columns.filter(Boolean));
    const advice = near === undefined ? this.describe() : `Did you mean ${quote(near)}?`;
    throw new InputError(`${this.path}: has no column ${quote(name)}. ${advice}`);
  }

  /** A sentence that lists the columns, for messages. */
  describe(subject = "It has"): string {
    return `${subject} the columns ${listNames(this.columns.filter(Boolean).map(quote), 20)}.`;
  }
}

import type { BlockOptions, NestedColumn, NumberBlock, Profile } from "./table.ts";
import { Table } from "./table.ts";

/** A table of features, followed by the label columns of another table that has the same rows. */
export class PairedTable extends Table {
  readonly path: string;
  readonly count: number;
  readonly columns: string[];
  /** Where the labels stand among `columns`. */
  readonly labelColumns: number[];

  /** `chosen` are columns of `labels`. */
  constructor(readonly features: Table, readonly labels: Table, readonly chosen: number[]) {
    super();
    this.path = features.path;
    this.count = features.count;
    // pandas numbers the unnamed columns of both tables from 0.
    const names = chosen.map((column) => labels.columns[column])
      .map((name) => features.find(name) === undefined ? name : `label ${name}`);
    this.columns = [...features.columns, ...names];
    this.labelColumns = chosen.map((_, i) => features.columns.length + i);
  }

  #locate(column: number): [Table, number] {
    const { length } = this.features.columns;
    return column < length ? [this.features, column] : [this.labels, this.chosen[column - length]];
  }

  place(row: number, column: number): string {
    const [table, own] = this.#locate(column);
    return table.place(row, own);
  }

  profile(column: number): Profile {
    const [table, own] = this.#locate(column);
    return table.profile(own);
  }

  texts(column: number): string[] | Promise<string[]> {
    const [table, own] = this.#locate(column);
    return table.texts(own);
  }

  /** The columns must all be features, or all be labels. */
  blocks(
    columns: readonly number[],
    options?: BlockOptions,
  ): Iterable<NumberBlock> | AsyncIterable<NumberBlock> {
    const [table] = this.#locate(columns[0] ?? 0);
    return table.blocks(columns.map((column) => this.#locate(column)[1]), options);
  }

  override nested(column: number): NestedColumn | undefined {
    const [table, own] = this.#locate(column);
    return table.nested(own);
  }

  override classNames(column: number): string[] | undefined {
    const [table, own] = this.#locate(column);
    return table.classNames(own);
  }
}

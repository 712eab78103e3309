/** Decides which columns of a data set's tables are features, and for which of the model's inputs. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount } from "../core/tensor.ts";
import { TextTable } from "../formats/tables/csv.ts";
import { nameKey, quote, type Table } from "../formats/tables/table.ts";
import { inputsOf, logChoice, type ModelInput, type ReadOptions } from "./source.ts";
import { firstMissing } from "./table_labels.ts";

/** The index that pandas or R writes, and what pandas calls it after a round trip. */
export const INDEX_NAME = /^(Unnamed: 0(\.\d+)?)?$/;
export const ID_NAME = /^(id|index|idx|row)$|[ _]id$/i;
const MOST_PROBLEMS = 60;

/** The number of features that an input takes, or NaN if that is open. */
export function widthOf({ shape }: ModelInput): number {
  return elementCount(shape.map((length) => length ?? NaN));
}

/** The columns that are not `taken`, less an index. */
function candidates(table: Table, taken: number[], { log }: ReadOptions): number[] {
  const { columns, path } = table;
  const rest = [...columns.keys()].filter((column) => !taken.includes(column));
  const start = columns.findIndex((name) => !INDEX_NAME.test(name));
  const features = rest.filter((column) => column >= start);
  if (features.length < rest.length) {
    logChoice(log, `${path}: the unnamed index column is left out.`);
  }
  const unnamed = features.find((column) => columns[column] === "");
  if (unnamed !== undefined && table instanceof TextTable) {
    throw new InputError(
      `${table.place(table.texts(unnamed).findIndex(Boolean), unnamed)}: has a value, but the ` +
        `column has no name on line ${table.headerLine}. Name the column, or remove it.`,
    );
  }
  return features;
}

/** Leaves out columns of text, and then of ids, if exactly the model's number of inputs remains. */
function withoutExtras(
  table: Table,
  features: number[],
  inputs: number,
  options: ReadOptions,
): number[] {
  if (!(features.length > inputs)) return features;
  const texts = options.categories ? [] : features.filter((it) => !table.profile(it).counts.number);
  const ids = features.filter((column) => ID_NAME.test(table.columns[column]));
  const extra = [new Set(texts), new Set([...texts, ...ids])]
    .find(({ size }) => features.length - size === inputs);
  if (!extra) return features;
  options.log.warn(
    `${table.path}: the model takes ${inputs} features, so these columns of text or ids are left ` +
      `out: ${listNames([...extra].map((column) => table.columns[column]))}.`,
  );
  return features.filter((column) => !extra.has(column));
}

/** The column with an input's name, or else those that add a number to it, such as `ids_0`. */
function namedFor(table: Table, columns: number[], name = ""): number[] {
  const endings = columns.map((column) => nameKey(table.columns[column]))
    .map((key) => key.startsWith(nameKey(name)) ? key.slice(name.length) : "?");
  const exact = columns.filter((_, i) => endings[i] === "");
  return exact.length > 0 ? exact : columns.filter((_, i) => /^[-_.[ ]?\d+]?$/.test(endings[i]));
}

/** For each of the model's inputs, its columns. A column of lists or images is an input by itself. */
export function inputColumns(table: Table, taken: number[], options: ReadOptions): number[][] {
  const inputs = inputsOf(options.model);
  const all = candidates(table, taken, options);
  const namesOf = (columns: number[]): string => listNames(columns.map((it) => table.columns[it]));
  if (inputs.length === 1 && !all.some((column) => table.nested(column))) {
    return [withoutExtras(table, all, widthOf(inputs[0]), options)];
  }
  const chosen = inputs.map(({ name }) => name ? namedFor(table, all, name) : []);
  const rest = (): number[] => all.filter((column) => !chosen.flat().includes(column));
  const open = inputs.filter((_, i) => chosen[i].length === 0);
  if (open.length > 0) {
    const [nested, plain] = [true, false].map((it) =>
      rest().filter((c) => !!table.nested(c) === it)
    );
    // Numbers beside a list are features too, if there are just as many as the input takes.
    const columns = nested.length === 0 || plain.length === widthOf(open[0]) ? plain : nested;
    if (open.length > 1 || columns.length === 0 || (columns === nested && nested.length > 1)) {
      const names = open.map(({ name }) => name ?? "the model's input").join(" and ");
      throw new InputError(
        `${table.path}: does not show which columns are for ${names}. ${table.describe()} Call a ` +
          `column by the input's name, or several NAME_0, NAME_1 and so on, or leave the others ` +
          `out with --set drop=NAMES.`,
      );
    }
    chosen[inputs.indexOf(open[0])] = columns;
  }
  if (rest().length > 0) {
    logChoice(options.log, `${table.path}: these columns are not used: ${namesOf(rest())}.`);
  }
  return chosen;
}

/** A column that `table` has and the first table lacks, if there is one. */
export function extraColumn(table: Table, taken: number[], first: Table): string | undefined {
  return table.columns.find((name, column) =>
    !taken.includes(column) && !INDEX_NAME.test(name) && !first.columns.includes(name) &&
    first.find(name) === undefined
  );
}

/** The columns of `table` that have the names of these columns of the first table. */
export function align(table: Table, taken: number[], first: Table, inputs: number[][]): number[][] {
  if (table.columns.join("\0") === first.columns.join("\0")) return inputs;
  const extra = extraColumn(table, taken, first);
  if (extra !== undefined) {
    throw new InputError(
      `${table.path}: has the column "${extra}", which ${first.path} lacks. ` +
        `Give all the files the same columns, or leave it out with --set drop=${extra}.`,
    );
  }
  return inputs.map((columns) => columns.map((column) => table.column(first.columns[column])));
}

type Kind = "text" | "mixed" | "missing" | "unlabelled";

/** Collects what is wrong with the columns of all tables, so that one refusal names everything. */
export class Problems {
  readonly #found = new Map<string, { kind: Kind; name: string; sentence: string }>();

  #add(kind: Kind, table: Table, column: number, row: number, problem: string): void {
    const name = table.columns[column];
    const sentence = `${table.place(row, column)}: ${problem}.`;
    if (!this.#found.has(kind + name)) this.#found.set(kind + name, { kind, name, sentence });
  }

  /** For a column that is taken as numbers. */
  checkText(table: Table, column: number): void {
    const { counts, first: { text } } = table.profile(column);
    if (!text) return;
    const mixed = counts.number >= counts.text;
    const problem = mixed
      ? "is not a finite number"
      : `is not a number, nor ${
        counts.number ? "are most cells" : "is any other cell"
      } of the column`;
    this.#add(mixed ? "mixed" : "text", table, column, text.row, `${quote(text.cell)} ${problem}`);
  }

  /** `unlabelled` is for a label or a group, which no mean can stand in for. */
  checkMissing(table: Table, column: number, kind: "missing" | "unlabelled"): void {
    const gap = firstMissing(table, column);
    if (!gap) return;
    const { missing, na, text } = table.profile(column).counts;
    const others = missing + (text ? 0 : na) - 1;
    const problem = `the value is missing (${gap.cell ? quote(gap.cell) : "the cell is empty"})`;
    this.#add(kind, table, column, gap.row, problem + (others ? `, as in ${others} more` : ""));
  }

  refuse(): void {
    const found = [...this.#found.values()];
    if (found.length === 0) return;
    const byKind = Map.groupBy(found, ({ kind }) => kind);
    const remedies = Array.from(byKind, ([kind, problems]) => {
      const list = problems.map(({ name }) => name).join();
      const setting = (text: string) => /^[\w.,:=-]+$/.test(text) ? text : JSON.stringify(text);
      const drop = `--set ${setting(`drop=${list}`)}`;
      return {
        text: `Turn text into numbers with --set categories=onehot, or leave it out with ${drop}.`,
        mixed: `Correct the cells that are no numbers, take their columns as categories with ` +
          `--set ${setting(`categories=onehot:${list}`)}, or leave them out with ${drop}.`,
        missing: "Fill in missing values with --set missing=mean, or leave their rows out with " +
          "--set missing=drop.",
        unlabelled: `Leave out the rows that lack ${list} with --set missing=drop.`,
      }[kind];
    });
    if (found.length === 1) throw new InputError(`${found[0].sentence} ${remedies[0]}`);
    const lines = found.slice(0, MOST_PROBLEMS).map(({ sentence }) => sentence);
    const others = found.slice(MOST_PROBLEMS).map(({ name }) => name);
    if (others.length > 0) lines.push(`The same goes for ${listNames(others, 1000)}.`);
    throw new InputError(
      [`These columns cannot be used as they are:\n  ${lines.join("\n  ")}`, ...remedies].join(
        "\n",
      ),
    );
  }
}

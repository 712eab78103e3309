/** The columns of a table that are no features: the label, the group and the split of each row. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, type Tensor } from "../core/tensor.ts";
import { TextTable } from "../formats/tables/csv.ts";
import { isMissing, isNumber, parseNumber } from "../formats/tables/csv_numbers.ts";
import { PairedTable } from "../formats/tables/paired.ts";
import type { NumberBlock, Table } from "../formats/tables/table.ts";
import { type Field, logChoice, type ReadOptions } from "./source.ts";
import { parseSplitName, type Split } from "./splits.ts";

/** In order of rank. `y` is often a coordinate, so it counts only without one of the first three. */
const LABEL_NAMES = [["label", "target", "class"], ["y"], ["labels"]];
const SPLIT_COLUMN = /^(split|set|subset|usage|partition|fold|phase|data_?set)$/i;

const hasNoHeader = (table: Table): boolean => table instanceof TextTable && !table.headerLine;

/** The names in a setting, where commas separate them unless one column has the whole name. */
export function namesIn(table: Table, setting: string): string[] {
  const names = table.find(setting) === undefined ? setting.split(",") : [setting];
  return names.map((name) => name.trim()).filter(Boolean).map((name) =>
    hasNoHeader(table) && /^-\d+$/.test(name) ? table.columns.at(Number(name)) ?? name : name
  );
}

/** Refuses a first row of data, such as `1,2,y`, that passed for the header. */
export function checkHeader(table: TextTable, label: string): void {
  const refuse = (reason: string): never => {
    throw new InputError(
      `${table.path}, line ${table.headerLine}: reads like data, since ${reason}. Add a header ` +
        `that names the columns, or use --set header=false, which numbers them from 0. If that ` +
        `line is the header, use --set header=true.`,
    );
  };
  if (isNumber(label)) {
    // pandas writes 0, 1, 2 and so on for columns that have no names.
    const numbers = table.columns.filter(Boolean).map(Number);
    const counting = numbers.every((number, i) => number === numbers[0] + i);
    if (table.headerReadsLikeData && !counting) refuse("it has numbers where the next lines do");
    return;
  }
  const column = table.find(label);
  if (column === undefined || !table.profile(column).first.text) return;
  const row = table.columns.some(isNumber)
    ? table.texts(column).indexOf(table.columns[column])
    : -1;
  if (row >= 0) refuse(`"${table.columns[column]}" is also a value on line ${table.lineOf(row)}`);
}

/** The columns with the highest-ranked of the usual names for a label. */
export function usualLabels(table: Table): string[] {
  return LABEL_NAMES.map((names) => names.flatMap((name) => table.find(name) ?? []))
    .find(({ length }) => length > 0)?.map((column) => table.columns[column]) ?? [];
}

function guessLabel(table: Table): string[] {
  if (hasNoHeader(table)) return table.columns.slice(-1);
  const found = usualLabels(table);
  if (found.length === 1) return found;
  const problem = found.length > 1
    ? `${found.map((name) => `"${name}"`).join(" or ")} could be the label`
    : "no column is called label, target, class or y";
  const headerless = found.length === 0 && table instanceof TextTable
    ? " For a table with no header, use --set header=false."
    : "";
  throw new InputError(
    `${table.path}: ${problem}. ${table.describe()} Name the label with --set label=NAME.${headerless}`,
  );
}

export function labelColumns(table: Table, { label, header }: ReadOptions): number[] {
  if (table instanceof PairedTable) return table.labelColumns;
  const names = label ? namesIn(table, label) : guessLabel(table);
  if (names.length === 0) table.column(label!);
  if (table instanceof TextTable && header === undefined) checkHeader(table, names[0]);
  return names.map((name) => table.column(name));
}

/** The names that help to find a table's header. */
export function expectedLabels({ label }: ReadOptions): string[] {
  return label ? [label, ...label.split(",")] : LABEL_NAMES.flat();
}

/** Says what was taken for the header and the label, on the console if that was a guess. */
export function announceLabel(table: Table, labels: number[], options: ReadOptions): void {
  if (table instanceof PairedTable) return announceLabel(table.labels, table.chosen, options);
  const { label, log } = options;
  const names = listNames(labels.map((column) => `"${table.columns[column]}"`));
  const line = table instanceof TextTable ? table.headerLine || table.lineOf(0) : 0;
  const start = hasNoHeader(table) ? "the data starts" : "the header is";
  const chosen = `${table.path}: ${
    line ? `${start} on line ${line}, and ` : ""
  }the label is ${names}.`;
  if (!label) logChoice(log, `${chosen} Choose another with --set label=NAME.`);
  else if (line > 1) logChoice(log, chosen);
  else log.info(chosen);
}

async function joinBlocks(
  blocks: Iterable<NumberBlock> | AsyncIterable<NumberBlock>,
  shape: number[],
): Promise<Tensor> {
  const full = elementCount(shape.slice(1));
  const data = new Float64Array(shape[0] * full);
  for await (const { row, column, width, data: values } of blocks) {
    for (let i = 0; i < values.length; i++) {
      data[(row + Math.floor(i / width)) * full + column + i % width] = values[i];
    }
  }
  return { dtype: "float64", shape, data };
}

/** The labels, with NaN or an empty text where one is missing. */
export async function labelField(
  table: Table,
  columns: number[],
  options: ReadOptions,
): Promise<Field> {
  if (table instanceof PairedTable) return await labelField(table.labels, table.chosen, options);
  const { loss } = options;
  const names = listNames(columns.map((column) => `"${table.columns[column]}"`));
  const name = `${table.path}: the label ${names}`;
  const nested = table.nested(columns[0]);
  if (nested && (nested.kind === "image" || columns.length > 1)) {
    throw new InputError(`${name} holds ${nested.kind}s. Name one column of classes or of lists.`);
  }
  if (nested) {
    const width = elementCount(nested.shape);
    const values = await joinBlocks(nested.blocks(), [table.count, ...nested.shape]);
    return { values, name, place: (i) => table.place(Math.floor(i / width), columns[0]) };
  }
  const place = (i: number) =>
    table.place(Math.floor(i / columns.length), columns[i % columns.length]);
  const column = columns.find((it) => table.profile(it).first.text);
  if (column === undefined) {
    const values = await joinBlocks(table.blocks(columns, { rounded: loss === "mse" }), [
      table.count,
      columns.length,
    ]);
    return { values, name, place };
  }
  if (columns.length > 1 || loss === "mse") {
    const { row, cell } = table.profile(column).first.text!;
    throw new InputError(
      `${table.place(row, column)}: ${JSON.stringify(cell.slice(0, 40))} is not a finite number. ` +
        `Targets are numbers. For classes, name one column and use the loss cross_entropy.`,
    );
  }
  const texts = await table.texts(column);
  const data = table.profile(column).first.missing
    ? texts.map((it) => isMissing(it) ? "" : it)
    : texts;
  return { values: { dtype: "text", shape: [data.length], data }, name, place };
}

/** UCI's test files end each label with a period, which its training files lack. */
export function matchPeriods(train: Field[], test: Field, { log }: ReadOptions): Field {
  const { values, name } = test;
  if (values.dtype !== "text" || !values.data.every((label) => label.endsWith("."))) return test;
  const known = new Set(train.flatMap(({ values }) => values.dtype === "text" ? values.data : []));
  const data = values.data.map((label) => label.slice(0, -1));
  if (!data.every((label) => known.has(label))) return test;
  logChoice(log, `${name} ends with a period in every row, which is left out.`);
  return { ...test, values: { ...values, data } };
}

/** The first missing cell of a column whose cells are taken as they are written. */
export function firstMissing(
  table: Table,
  column: number,
): { row: number; cell: string } | undefined {
  const { first, firstGap } = table.profile(column);
  return first.text ? first.missing : firstGap;
}

/** The cells of a column as names, with an empty text where one is missing. */
export async function namesOf(table: Table, column: number): Promise<string[]> {
  const numeric = !table.profile(column).first.text;
  const texts = await table.texts(column);
  // A spreadsheet may save the id 3 as 3.0.
  const plain = new Map([...new Set(texts)].map((text) => [
    text,
    (numeric ? !isNumber(text) : isMissing(text)) ? "" : text.replace(/^(\d+)[.,]00?$/, "$1"),
  ]));
  for (let row = 0; row < texts.length; row++) texts[row] = plain.get(texts[row])!;
  return texts;
}

/** The splits in a column such as `is_test` or `is_valid`, which holds true and false. */
async function flaggedSplits(table: Table, column: number): Promise<Split[] | undefined> {
  const { split, rest } = parseSplitName(table.columns[column]);
  if (!split || rest.toLowerCase() !== "is") return undefined;
  const flags = (await table.texts(column)).map((text) => parseNumber(text, "."));
  if (!flags.every((flag) => flag === 0 || flag === 1)) return undefined;
  return flags.map((flag) => flag ? split : split === "train" ? "test" : "train");
}

/** The column that says of each row whether it is for training or for testing, if there is one. */
export async function findSplits(
  table: Table,
  taken: number[],
): Promise<{ column: number; splits: Split[] } | undefined> {
  for (const [column, name] of table.columns.entries()) {
    const flags = taken.includes(column) ? undefined : await flaggedSplits(table, column);
    if (flags) return { column, splits: flags };
    const first = table.profile(column).first.text;
    if (taken.includes(column) || !first || !parseSplitName(first.cell).split) continue;
    const texts = await table.texts(column);
    const known = new Map([...new Set(texts)].map((text) => [text, parseSplitName(text).split]));
    const found = new Set(known.values());
    if (found.has(undefined) && SPLIT_COLUMN.test(name)) {
      const row = texts.findIndex((text) => !known.get(text));
      throw new InputError(
        `${table.place(row, column)}: ${
          JSON.stringify(texts[row].slice(0, 40))
        } is no split. Write ` +
          `train, validation or test, or train on all rows with --set drop=${name}.`,
      );
    }
    if (
      SPLIT_COLUMN.test(name) || (!found.has(undefined) && found.has("train") && found.size > 1)
    ) {
      return { column, splits: texts.map((text) => known.get(text)!) };
    }
  }
}

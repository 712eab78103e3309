/** Joins a table of features with the table of its labels, once their rows are seen to match. */
import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import { TextTable } from "../formats/tables/csv.ts";
import { isNumber } from "../formats/tables/csv_numbers.ts";
import { PairedTable } from "../formats/tables/paired.ts";
import { quote, type Table } from "../formats/tables/table.ts";
import type { ReadOptions } from "./source.ts";
import { ID_NAME, INDEX_NAME } from "./table_columns.ts";
import { checkHeader, labelColumns, namesIn, usualLabels } from "./table_labels.ts";

/** The column of `features` that has the same name. The numbers of unnamed columns are no names. */
function sharedColumn(features: Table, name: string): number | undefined {
  return isNumber(name) ? undefined : features.find(name);
}

/** Those that the setting names, or one with a usual name, or else all that identify no row. */
function chooseLabels(features: Table, labels: Table, options: ReadOptions): number[] {
  if (options.label || usualLabels(labels).length > 0) return labelColumns(labels, options);
  const { columns } = labels;
  const rest = [...columns.keys()]
    .filter((column) => !INDEX_NAME.test(columns[column]) && !ID_NAME.test(columns[column]));
  const own = rest.filter((column) => sharedColumn(features, columns[column]) === undefined);
  const chosen = [own, rest].find(({ length }) => length > 0) ?? [columns.length - 1];
  if (labels instanceof TextTable && options.header === undefined) {
    checkHeader(labels, columns[chosen[0]]);
  }
  return chosen;
}

function checkCounts(features: Table, labels: Table): void {
  if (labels.count === features.count) return;
  const short = labels.count < features.count ? labels : features;
  const mayLackHeader = Math.abs(labels.count - features.count) === 1 &&
    short instanceof TextTable && short.headerLine > 0;
  throw new InputError(
    `${labels.path}: has ${plural(labels.count, "row")}, but ${features.path} has ` +
      `${features.count}. Give each sample a row in both.` +
      (mayLackHeader ? ` If the first line of ${short.path} is data, add a header above it.` : ""),
  );
}

/** A column that both tables have, such as an index, must agree in every row. */
async function checkOrder(features: Table, labels: Table, column: number): Promise<void> {
  const other = sharedColumn(features, labels.columns[column]);
  if (other === undefined) return;
  const [ours, theirs] = [await labels.texts(column), await features.texts(other)];
  const row = ours.findIndex((cell, i) => cell !== theirs[i] && Number(cell) !== Number(theirs[i]));
  if (row < 0) return;
  throw new InputError(
    `${labels.place(row, column)}: is ${quote(ours[row])}, but ${features.place(row, other)} is ` +
      `${quote(theirs[row])}. Rows are paired in their order, so sort both tables alike. If they ` +
      `are in order, remove that column from the labels.`,
  );
}

function refuseLabelAsFeature(features: Table, name: string, { drop = "" }: ReadOptions): void {
  const column = sharedColumn(features, name);
  if (column === undefined) return;
  if (namesIn(features, drop).some((dropped) => features.find(dropped) === column)) return;
  throw new InputError(
    `${features.path}: has the column ${quote(name)}, which is the label, among its features. ` +
      `Leave it out with --set drop=${name}.`,
  );
}

export async function pairTables(
  features: Table,
  labels: Table,
  options: ReadOptions,
): Promise<Table> {
  if (features instanceof TextTable && options.header === undefined) checkHeader(features, "0");
  checkCounts(features, labels);
  const chosen = chooseLabels(features, labels, options);
  for (const [column, name] of labels.columns.entries()) {
    if (chosen.includes(column)) refuseLabelAsFeature(features, name, options);
    else await checkOrder(features, labels, column);
  }
  return new PairedTable(features, labels, chosen);
}

/** Samples from tables: which columns are the label, the features and the groups. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, type Tensor } from "../core/tensor.ts";
import { readTable, type Table } from "../formats/tables/csv.ts";
import { isMissing, isNumber } from "../formats/tables/csv_numbers.ts";
import {
  type Chunk,
  featuresOf,
  type Field,
  logChoice,
  type Reader,
  type ReadOptions,
  type Source,
} from "./source.ts";

/** `y` is often a coordinate, so it is the label only where none of the others exists. */
const LABEL_NAMES = ["label", "target", "class"];
const LAST_LABEL_NAME = "y";

/** The index that pandas or R writes, and what pandas calls it after a round trip. */
const INDEX_NAME = /^(Unnamed: 0(\.\d+)?)?$/;
const ID_NAME = /^(id|index|idx|row)$|[ _]id$/i;

function labelColumns(table: Table, label: string | undefined): number[] {
  if (label) {
    const names = table.find(label) === undefined ? label.split(",") : [label];
    return names.map((name) => table.column(name.trim()));
  }
  const usual = LABEL_NAMES.flatMap((name) => table.find(name) ?? []);
  const found = usual.length > 0 ? usual : [table.find(LAST_LABEL_NAME) ?? []].flat();
  if (found.length === 1) return found;
  const problem = found.length > 1
    ? `${found.map((column) => `"${table.columns[column]}"`).join(" or ")} could be the label`
    : `no column is called ${LABEL_NAMES.join(", ")} or ${LAST_LABEL_NAME}`;
  throw new InputError(
    `${table.path}: ${problem}. ${table.describe()} Name the label with --set label=NAME.`,
  );
}

/** Those of the columns in which no cell is a number. */
function textColumns(table: Table, columns: number[]): number[] {
  for (let row = 0; row < table.lines.length && columns.length > 0; row++) {
    const cells = table.cells(row);
    columns = columns.filter((column) => !isNumber(cells[column]));
  }
  return columns;
}

/**
 * The columns that are not `taken`, less an index. Columns of text, and then of ids, are left out
 * too if exactly the model's number of inputs remains.
 */
function featureColumns(table: Table, taken: number[], { model, log }: ReadOptions): number[] {
  const { columns, path } = table;
  const rest = [...columns.keys()].filter((column) => !taken.includes(column));
  const start = columns.findIndex((name) => !INDEX_NAME.test(name));
  const features = rest.filter((column) => column >= start);
  if (features.length < rest.length) {
    logChoice(log, `${path}: the unnamed index column is left out.`);
  }
  const unnamed = features.find((column) => columns[column] === "");
  if (unnamed !== undefined) {
    throw new InputError(
      `${table.place(table.texts(unnamed).findIndex(Boolean), unnamed)}: has a value, but the ` +
        `column has no name on line ${table.headerLine}. Name the column, or remove it.`,
    );
  }
  const inputs = elementCount(model.input.shape.map((length) => length ?? NaN));
  if (!(features.length > inputs)) return features;
  const texts = textColumns(table, features);
  const ids = features.filter((column) => ID_NAME.test(columns[column]));
  const extra = [new Set(texts), new Set([...texts, ...ids])]
    .find(({ size }) => features.length - size === inputs);
  if (!extra) return features;
  log.warn(
    `${path}: the model takes ${inputs} features, so these columns of text or ids are left out: ` +
      `${listNames([...extra].map((column) => columns[column]))}.`,
  );
  return features.filter((column) => !extra.has(column));
}

function numberField(table: Table, columns: number[], name: string): Field<Tensor> {
  const data = table.numbers(columns);
  const shape = [table.lines.length, columns.length];
  const bytes = data.every((value) => value === (value & 255));
  return {
    values: bytes
      ? { dtype: "uint8", shape, data: new Uint8Array(data) }
      : { dtype: "float64", shape, data },
    name: `${table.path}: ${name}`,
    place: (i) => table.place(Math.floor(i / columns.length), columns[i % columns.length]),
  };
}

/** The cells of a column, none of which may be missing. */
function presentTexts(table: Table, column: number): string[] {
  const texts = table.texts(column);
  // R writes NA for a missing value, but among words it can be a name.
  const numeric = texts.every((text) => text === "NA" || isNumber(text));
  const row = texts.findIndex((text) => isMissing(text) || (numeric && text === "NA"));
  if (row < 0) return texts;
  throw new InputError(
    `${table.place(row, column)}: the value is missing${texts[row] && ` ("${texts[row]}")`}. ` +
      `Fill it in, or remove the row.`,
  );
}

function labelField(table: Table, columns: number[], { loss }: ReadOptions): Field {
  const name = `the label ${listNames(columns.map((column) => `"${table.columns[column]}"`))}`;
  if (columns.length > 1 || loss === "mse") return numberField(table, columns, name);
  const data = presentTexts(table, columns[0]);
  if (data.every(isNumber)) return numberField(table, columns, name);
  return {
    values: { dtype: "text", shape: [data.length], data },
    name: `${table.path}: ${name}`,
    place: (row) => table.place(row, columns[0]),
  };
}

/** Refuses a first row of data, such as `1,2,y`, that passed for the header. */
function checkHeader(table: Table, labels: number[]): void {
  const name = table.columns[labels[0]];
  const row = table.texts(labels[0]).indexOf(name);
  if (row < 0 || isNumber(name) || !table.columns.some(isNumber)) return;
  throw new InputError(
    `${table.path}, line ${table.headerLine}: reads like data, since "${name}" is also a value ` +
      `on line ${table.lines[row]}. Add a header that names the columns.`,
  );
}

/** The columns of `table` in the order of the first table's features, which it must have too. */
function align(table: Table, taken: number[], first: Table, features: number[]): number[] {
  const extra = table.columns.find((name, column) =>
    !taken.includes(column) && !INDEX_NAME.test(name) && first.find(name) === undefined
  );
  if (extra !== undefined) {
    throw new InputError(
      `${table.path}: has the column "${extra}", which ${first.path} lacks. ` +
        `Give all the files the same columns.`,
    );
  }
  return features.map((column) => table.column(first.columns[column]));
}

/** A reader for the tables of one data set. The first with rows sets the order of the features. */
function tableReader(options: ReadOptions, column?: string): (source: Source) => Chunk[] {
  const { label, encoding, log } = options;
  const expect = label ? [label, ...label.split(",")] : [...LABEL_NAMES, LAST_LABEL_NAME];
  let first: { table: Table; features: number[] } | undefined;
  return (source) => {
    const { path, role } = source;
    const table = readTable(path, { encoding, expect });
    const labels = labelColumns(table, label);
    checkHeader(table, labels);
    if (table.lines.length === 0) return [];
    const grouping = column !== undefined && role === "train" ? [table.column(column)] : [];
    const taken = [...labels, ...grouping];
    if (!first) {
      first = { table, features: featureColumns(table, taken, options) };
      const chosen = `${path}: the header is on line ${table.headerLine}, and the label is ` +
        `${listNames(labels.map((i) => `"${table.columns[i]}"`))}.`;
      if (!label) logChoice(log, `${chosen} Choose another with --set label=NAME.`);
      else if (table.headerLine > 1) logChoice(log, chosen);
      else log.info(chosen);
    }
    const features = table.columns.join("\0") === first.table.columns.join("\0")
      ? first.features
      : align(table, taken, first.table, first.features);
    const top = table.cells(0);
    const words = textColumns(table, features).find((i) => !isMissing(top[i]));
    if (words !== undefined) {
      throw new InputError(
        `${table.place(0, words)}: ${JSON.stringify(top[words].slice(0, 40))} is not ` +
          `a number, nor is any other cell of the column. Encode it as numbers, remove it, or ` +
          `name it in --set label=NAME or --set partition=column:NAME.`,
      );
    }
    const note = `The feature columns are ${listNames(features.map((i) => table.columns[i]))}.`;
    const chunk: Chunk = {
      source,
      role,
      inputs: [featuresOf({ ...numberField(table, features, "a row of features"), note })],
      y: labelField(table, labels, options),
    };
    // A spreadsheet may save the id 3 as 3.0.
    const plain = (text: string): string => text.replace(/^(\d+)[.,]00?$/, "$1");
    if (grouping.length > 0) chunk.groups = presentTexts(table, grouping[0]).map(plain);
    return [chunk];
  };
}

export const read: Reader = (sources, options, column) =>
  sources.flatMap(tableReader(options, column));

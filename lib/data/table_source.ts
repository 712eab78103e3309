/** Samples from tables. All tables of a data set are opened first, since they share their columns. */
import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import { listNames } from "../core/suggest.ts";
import { numbersOf } from "../core/tensor.ts";
import { quote, type Table } from "../formats/tables/table.ts";
import type { ImageReader } from "./images.ts";
import { rowsWhere, selectRows } from "./rows.ts";
import { type Chunk, type FeatureColumn, type Features, type Field, inputsOf } from "./source.ts";
import { logChoice, lookalikes, type Reader, type ReadOptions, validationHint } from "./source.ts";
import { type Role, roleOf, type Split } from "./splits.ts";
import { align, extraColumn, inputColumns, Problems, widthOf } from "./table_columns.ts";
import {
  featureCount,
  MOST_CATEGORIES,
  nestedFeatures,
  parseCategories,
} from "./table_features.ts";
import { plainFeatures, sortCategories } from "./table_features.ts";
import { type OpenTable, openTables } from "./table_files.ts";
import { announceLabel, expectedLabels, findSplits, firstMissing } from "./table_labels.ts";
import { labelColumns, labelField, matchPeriods, namesIn, namesOf } from "./table_labels.ts";

/** A table, with what each of its columns is for. */
interface Part extends OpenTable {
  labels: number[];
  group?: number;
  splits?: Split[];
  /** The columns that are no features. */
  taken: number[];
  /** The columns of each of the model's inputs. */
  inputs: number[][];
  /** The cells of the columns of categories. */
  cells: Map<number, string[]>;
  /** 1 for each row that is left out for a missing value. */
  dropped: Uint8Array;
}

function roleAt({ role, splits }: Part, row: number, { testSplit }: ReadOptions): Role | undefined {
  return splits && role === "train" ? roleOf(splits[row], testSplit) : role;
}

/** Whether a test table has the first table's columns but for its labels, as a contest's has. */
function isUnlabelled({ table, role }: OpenTable, first: Part): boolean {
  return role === "test" && extraColumn(table, [], first.table) === undefined &&
    first.labels.every((column) => table.find(first.table.columns[column]) === undefined);
}

async function assignColumns(
  opened: OpenTable[],
  options: ReadOptions,
  column?: string,
): Promise<Part[]> {
  const { drop = "", log } = options;
  const parts: Part[] = [];
  for (const name of namesIn(opened[0].table, drop)) {
    if (opened.every(({ table }) => table.find(name) === undefined)) opened[0].table.column(name);
  }
  for (const open of opened) {
    const { table, role } = open;
    const [first] = parts;
    if (first && isUnlabelled(open, first)) {
      log.warn(`${table.path}: has no labels, so it is not used.`);
      continue;
    }
    const labels = labelColumns(table, options);
    if (table.count === 0) continue;
    const group = column === undefined
      ? undefined
      : table[role === "train" ? "column" : "find"](column);
    const taken = [
      ...labels,
      group ?? [],
      ...namesIn(table, drop).map((it) => table.find(it) ?? []),
    ].flat();
    const found = await findSplits(table, taken);
    if (found) taken.push(found.column);
    if (found && role === "train" && found.splits.some((split) => split !== "train")) {
      const name = table.columns[found.column];
      logChoice(log, `${table.path}: the column "${name}" tells training rows from the others.`);
    }
    if (!first) announceLabel(table, labels, options);
    const inputs = first
      ? align(table, taken, first.table, first.inputs)
      : inputColumns(table, taken, options);
    const dropped = new Uint8Array(table.count);
    parts.push({
      ...open,
      labels,
      group,
      splits: found?.splits,
      taken,
      inputs,
      cells: new Map(),
      dropped,
    });
  }
  return parts;
}

/** The places, among the feature columns, of those that hold categories. */
function categoryPlaces(parts: Part[], { categories }: ReadOptions): number[] {
  const [{ table, inputs }] = parts;
  const named = namesIn(table, parseCategories(categories ?? "").names).map((it) =>
    table.column(it)
  );
  const all = parts.map((part) => part.inputs.flat());
  const idle = named.find((column) => !all[0].includes(column));
  if (idle !== undefined) {
    throw new InputError(
      `${table.path}: the column "${
        table.columns[idle]
      }" is no feature. Take it out of categories.`,
    );
  }
  return inputs.flat().flatMap((column, place) => {
    const counts = parts.map((part, i) => part.table.profile(all[i][place]).counts);
    const lead = counts.reduce((sum, { text, number }) => sum + text - number, 0);
    return lead > 0 || named.includes(column) ? place : [];
  });
}

/** Marks the rows that lack a label or a group and, with `missing=drop`, those that lack a feature. */
async function markMissing(part: Part, { missing }: ReadOptions): Promise<void> {
  const { table, labels, group, inputs, cells, dropped, role } = part;
  const named = [...labels, ...group !== undefined && role === "train" ? [group] : []];
  const features = missing === "drop" ? inputs.flat() : [];
  const gaps = [...named, ...features].filter((column) => firstMissing(table, column));
  const numeric = gaps.filter((column) => !named.includes(column) && !cells.has(column));
  for (const column of gaps.filter((it) => !numeric.includes(it))) {
    const names = cells.get(column) ?? await namesOf(table, column);
    names.forEach((name, row) => dropped[row] |= Number(name === ""));
  }
  for await (const { row, width, data } of table.blocks(numeric, { rounded: true })) {
    for (let i = 0; i < data.length; i++) {
      if (Number.isNaN(data[i])) dropped[row + Math.floor(i / width)] = 1;
    }
  }
}

/** The categories of a column: its values in the training files, before any row is held out. */
function categoriesAt(parts: Part[], place: number, options: ReadOptions): string[][] {
  const found = { train: new Set<string>(), test: new Set<string>() };
  for (const part of parts) {
    part.cells.get(part.inputs.flat()[place])!.forEach((cell, row) => {
      const role = roleAt(part, row, options);
      if (role && !part.dropped[row]) found[role].add(cell);
    });
  }
  return [found.train, found.test.difference(found.train)].map(sortCategories);
}

function checkCategories(
  { name, categories = [], oneHot }: FeatureColumn,
  unknown: string[],
  path: string,
  { log }: ReadOptions,
): void {
  if (categories.length > MOST_CATEGORIES) {
    throw new InputError(
      `${path}: the column "${name}" has ${categories.length} categories, and the limit is ` +
        `${MOST_CATEGORIES}. Leave it out with --set drop=${name}.`,
    );
  }
  const twins = lookalikes(categories)?.map(quote).join(" and ");
  if (twins) log.warn(`${twins} are two categories of "${name}". If not meant, spell them alike.`);
  if (unknown.length === 0) return;
  log.warn(
    `In the column "${name}", only test rows have ${listNames(unknown.map(quote))}. ` +
      `They get ${oneHot ? "zeros" : "the number -1"}.`,
  );
}

/** Says how each feature column becomes numbers, or refuses all the columns that cannot. */
async function planFeatures(parts: Part[], options: ReadOptions): Promise<FeatureColumn[]> {
  const { categories: setting, missing, model, log } = options;
  const [{ table, inputs }] = parts;
  const places = categoryPlaces(parts, options);
  for (const part of parts) {
    const columns = part.inputs.flat();
    for (const place of places) {
      part.cells.set(columns[place], await namesOf(part.table, columns[place]));
    }
    if (missing) await markMissing(part, options);
  }
  const specs = inputs.flat().map((column): FeatureColumn => ({ name: table.columns[column] }));
  const { oneHot } = parseCategories(setting ?? "");
  const unknown = places.map((place) => {
    const [categories, others] = categoriesAt(parts, place, options);
    Object.assign(specs[place], { categories, oneHot });
    return others;
  });
  // Without the setting, text is taken as categories only if that fits the model exactly.
  const fits = specs.reduce((sum, spec) => sum + featureCount(spec), 0) === widthOf(model.input) &&
    places.every((place) => featureCount(specs[place]) > 1);
  const encoded = setting !== undefined || fits;

  const problems = new Problems();
  for (const { table, inputs, labels, group, role } of parts) {
    for (const [place, column] of inputs.flat().entries()) {
      if (!encoded || !specs[place].categories) problems.checkText(table, column);
      if (!missing) problems.checkMissing(table, column, "missing");
    }
    const named = group !== undefined && role === "train" ? [...labels, group] : labels;
    if (!missing) {
      for (const column of named) problems.checkMissing(table, column, "unlabelled");
    }
  }
  problems.refuse();
  places.forEach((place, i) => checkCategories(specs[place], unknown[i], table.path, options));
  if (places.length === 0) options.unused?.("categories", "no feature column holds text");
  else if (setting === undefined) {
    const names = listNames(places.map((place) => specs[place].name));
    logChoice(log, `${table.path}: ${names}: one-hot categories fit the model, so they are used.`);
  }
  return specs;
}

/** Hugging Face gives the label -1 to the test samples of a contest. */
function isHidden({ values }: Field, table: Table, [label]: number[]): boolean {
  return values.dtype !== "text" && !!table.classNames(label) &&
    numbersOf(values).every((it) => it === -1);
}

/** The training rows and the test rows of a table. */
function divide(chunk: Chunk, part: Part, options: ReadOptions): Chunk[] {
  const { table, splits, dropped } = part;
  const idle = splits?.filter((_, row) => !roleAt(part, row, options)) ?? [];
  if (idle.length > 0) {
    options.log.warn(
      `${table.path}: ${plural(idle.length, "row")} marked ${[...new Set(idle)].join(" or ")} ` +
        `${idle.length === 1 ? "is" : "are"} not used.${validationHint(idle, options.testSplit)}`,
    );
  }
  return (splits ? ["train", "test"] as const : [part.role]).map((role) => {
    const own = rowsWhere(table.count, (row) => roleAt(part, row, options) === role);
    const rows = dropped.includes(1) ? own.filter((row) => !dropped[row]) : own;
    return { ...selectRows(chunk, rows), role, dropped: own.length - rows.length };
  });
}

export const read: Reader = async (sources, options, column) => {
  const { model, log } = options;
  const expect = expectedLabels(options);
  const opened: OpenTable[] = [];
  for (const source of sources) opened.push(...await openTables(source, options, expect));
  const parts = await assignColumns(opened, options, column);
  if (parts.length === 0) return [];
  const specs = await planFeatures(parts, options);

  const readers: ImageReader[] = [];
  const imagesFor = async (input: number): Promise<ImageReader> => {
    const images: typeof import("./images.ts") = await import(import.meta.resolve("./images.ts"));
    return readers[input] ??= new images.ImageReader(inputsOf(model)[input], log);
  };
  const chunks: Chunk[] = [];
  for (const part of parts) {
    const { source, role, table, labels, group, cells } = part;
    let y = await labelField(table, labels, options);
    if (role === "test" && isHidden(y, table, labels)) {
      log.warn(`${table.path}: has only the label -1, so it is not used.`);
      continue;
    }
    if (role === "test") {
      y = matchPeriods(chunks.filter((it) => it.role === "train").map(({ y }) => y), y, options);
    }
    const inputs: Features[] = [];
    let place = 0;
    for (const [i, columns] of part.inputs.entries()) {
      const own = specs.slice(place, place += columns.length);
      inputs.push(
        parts[0].table.nested(parts[0].inputs[i][0])
          ? await nestedFeatures(table, columns[0], () => imagesFor(i))
          : plainFeatures(table, columns, own, cells, inputsOf(model)[i].dtype, options),
      );
    }
    const groups = group === undefined ? undefined : await namesOf(table, group);
    const classNames = table.classNames(labels[0]);
    chunks.push(...divide({ source, role, inputs, y, groups, classNames }, part, options));
  }
  return chunks;
};

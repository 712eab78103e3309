/** The features in a table's columns: numbers as they are, and categories as numbers. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { type DType, elementCount } from "../core/tensor.ts";
import { BLOCK_BYTES } from "../formats/byte_source.ts";
import { isNumber } from "../formats/tables/csv_numbers.ts";
import type { Table } from "../formats/tables/table.ts";
import type { ImageReader } from "./images.ts";
import type { FeatureColumn, Features, Piece, ReadOptions } from "./source.ts";

/** More values than this in a column are ids or free text. */
export const MOST_CATEGORIES = 10_000;

/** `onehot` or `ordinal`, then any columns to take as categories besides those of text. */
export function parseCategories(setting: string): { oneHot: boolean; names: string } {
  const [, way = "", names] = /^\s*(?:(one[-_]?hot|ordinal|auto|true)\s*(?::|$))?(.*)$/is.exec(
    setting,
  )!;
  return { oneHot: way.toLowerCase() !== "ordinal", names };
}

/** Sorted as pandas and scikit-learn do: numbers by value, and text with capitals first. */
export function sortCategories(values: Set<string>): string[] {
  const all = [...values].filter(Boolean).sort();
  return all.every(isNumber) ? all.sort((a, b) => Number(a) - Number(b)) : all;
}

export function featureCount({ categories, oneHot }: FeatureColumn): number {
  return categories && oneHot ? categories.length : 1;
}

/** A missing category is NaN throughout. One that is unknown has no 1, or the number -1. */
function* categoryPieces(cells: string[], spec: FeatureColumn, column: number): Generator<Piece> {
  const numbers = new Map(spec.categories!.map((name, number) => [name, number]));
  const width = featureCount(spec);
  const rows = Math.ceil(BLOCK_BYTES / 4 / width);
  const buffer = new Float32Array(Math.min(rows, cells.length) * width);
  for (let row = 0; row < cells.length; row += rows) {
    const data = buffer.subarray(0, Math.min(rows, cells.length - row) * width).fill(0);
    for (let at = 0, i = row; at < data.length; at += width, i++) {
      const number = numbers.get(cells[i]) ?? -1;
      if (cells[i] === "") data.fill(NaN, at, at + width);
      else if (!spec.oneHot) data[at] = number;
      else if (number >= 0) data[at + number] = 1;
    }
    yield { row, column, width, data };
  }
}

/** `cells` has the cells of each column of categories. `input` is the type that the model takes. */
export function plainFeatures(
  table: Table,
  columns: number[],
  specs: FeatureColumn[],
  cells: Map<number, string[]>,
  input: DType,
  { missing }: ReadOptions,
): Features {
  const owners = specs.flatMap((spec, i) => Array<number>(featureCount(spec)).fill(i));
  const starts: number[] = [];
  owners.forEach((i, feature) => starts[i] ??= feature);
  const numeric = [...specs.keys()].filter((i) => !specs[i].categories);
  const bytes = specs.every(({ categories, oneHot }, i) => {
    const profile = table.profile(columns[i]);
    return !(missing === "mean" && profile.firstGap) && (categories ? oneHot : profile.bytes);
  });
  async function* pieces(): AsyncGenerator<Piece> {
    const options = { rounded: input === "float32", last: true };
    for await (const block of table.blocks(numeric.map((i) => columns[i]), options)) {
      if (numeric.length === specs.length) {
        yield block;
        continue;
      }
      const data = new Float64Array(block.data.length / block.width);
      for (let k = 0; k < block.width; k++) {
        for (let row = 0; row < data.length; row++) data[row] = block.data[row * block.width + k];
        yield { row: block.row, column: starts[numeric[block.column + k]], width: 1, data };
      }
    }
    for (const [i, spec] of specs.entries()) {
      if (spec.categories) yield* categoryPieces(cells.get(columns[i])!, spec, starts[i]);
    }
  }
  const names = specs.map((spec) =>
    spec.oneHot ? `${spec.name} (${featureCount(spec)} categories)` : spec.name
  );
  return {
    name: `${table.path}: a row of features`,
    note: `The feature columns are ${listNames(names, 30)}. --set drop=NAMES leaves some out.`,
    dtype: bytes ? "uint8" : "float64",
    shape: [table.count, owners.length],
    columns: specs,
    unscaled: owners.map((i) => !!specs[i].oneHot),
    place: (i) => table.place(Math.floor(i / owners.length), columns[owners[i % owners.length]]),
    pieces,
  };
}

/** The features in a column of lists or of images. */
export async function nestedFeatures(
  table: Table,
  column: number,
  images: () => Promise<ImageReader>,
): Promise<Features> {
  const nested = table.nested(column);
  const name = `${table.path}: the column "${table.columns[column]}"`;
  if (!nested) {
    throw new InputError(`${name} holds single values. Give all files the same columns.`);
  }
  const { count } = table;
  const nameOf = (row: number): string => table.place(row, column);
  if (nested.kind === "image") {
    return await (await images()).features({ name, count, nameOf, contents: nested.files });
  }
  const { dtype, shape, blocks } = nested;
  const place = (index: number): string => nameOf(Math.floor(index / elementCount(shape)));
  return { name, dtype, shape: [count, ...shape], place, pieces: blocks };
}

/** What a data set holds, for a model whose inputs are still to be chosen. */
import { InputError } from "../core/errors.ts";
import type { Table } from "../formats/tables/table.ts";
import { describeArrays } from "./array_source.ts";
import type { DataOptions } from "./federated.ts";
import { locate } from "./locate.ts";
import { parseScheme } from "./partition.ts";
import { readChunks } from "./readers.ts";
import type { ReadOptions, Source, StoredSample } from "./source.ts";
import { openTables } from "./table_files.ts";
import { expectedLabels, labelColumns, namesIn } from "./table_labels.ts";

const SILENT = { info(): void {}, warn(): void {} };
/** Columns such as `ids_0` and `ids_1` together are the input `ids`. */
const NUMBER = /[-_.[ ]?\d+]?$/;

function describeColumns(table: Table, columns: number[]): StoredSample[] {
  const plain = columns.filter((column) => !table.nested(column)).map((it) => table.columns[it]);
  const groups = Map.groupBy(plain, (name) => name.replace(NUMBER, ""));
  const dtype = "float64";
  return [
    ...Array.from(groups, ([name, { length }]): StoredSample => {
      return { name, dtype, shape: plain.includes(name) ? [] : [length] };
    }),
    ...columns.flatMap((column) => {
      const nested = table.nested(column);
      if (nested?.kind !== "list") return [];
      return { name: table.columns[column], dtype: nested.dtype, shape: nested.shape };
    }),
  ].filter(({ name }) => name !== "x");
}

/** What a model with one input is given. */
async function describeWhole(
  sources: Source[],
  options: ReadOptions,
  column?: string,
): Promise<StoredSample> {
  const [chunk] = await readChunks(sources, options, column);
  if (!chunk) throw new InputError(`${sources[0].path}: has no training samples. Add some.`);
  const [{ dtype, shape, resizable }] = chunk.inputs;
  return { name: "x", dtype, shape: shape.slice(1), resizable };
}

/**
 * One sample of each array or column that could be an input. `x` is what a model with one input is
 * given, unless the data leaves that open. Nothing is logged, since loading the data does that.
 */
export async function describeSamples(given: Omit<DataOptions, "model">): Promise<StoredSample[]> {
  const input = { dtype: "float32" as const, shape: [null] };
  const model = { input, outputShape: [null] };
  const options = { ...given, log: SILENT, unused: undefined, model };
  const scheme = parseScheme(options.partition);
  const { sources } = locate(options, scheme);
  const column = scheme.kind === "column" ? scheme.name : undefined;
  const [first] = sources;
  if (["npz", "npy"].includes(first.format)) {
    const arrays = describeArrays(first);
    if (arrays.length > 0) return arrays;
  }
  if (!["csv", "xlsx", "parquet"].includes(first.format)) {
    return [await describeWhole(sources, options, column)];
  }
  const [{ table }] = await openTables(first, options, expectedLabels(options));
  const dropped = namesIn(table, options.drop ?? "").map((name) => table.find(name));
  const taken = [...labelColumns(table, options), ...dropped, column && table.find(column)];
  const features = [...table.columns.keys()].filter((it) => !taken.includes(it));
  const named = describeColumns(table, features);
  if (features.filter((it) => table.nested(it)).length > 1) return named;
  return [await describeWhole(sources, options, column), ...named];
}

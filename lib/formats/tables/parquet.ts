/** Parquet tables, as pandas, Spark and Hugging Face write them. They are read a row group at a time. */
import { InputError, messageOf } from "../../core/errors.ts";
import { type DType, elementCount, formatShape } from "../../core/tensor.ts";
import { compressors, parquetMetadataAsync, parquetRead } from "../../deps/hyparquet.ts";
import { type AsyncBuffer, type FileMetaData, parquetSchema } from "../../deps/hyparquet.ts";
import type { SchemaTree } from "../../deps/hyparquet.ts";
import { BLOCK_BYTES, fileSource } from "../byte_source.ts";
import { flattenInto, shapeOf } from "../nested_lists.ts";
import { NumberCache } from "./column_cache.ts";
import { parseNumber } from "./csv_numbers.ts";
import type { BlockOptions } from "./table.ts";
import { kindOf, type NestedColumn, type NumberBlock, Profile, quote, Table } from "./table.ts";

const MOST_UNPACKED_BYTES = 4 * 2 ** 30;
/** A run of equal values takes almost no bytes, so values are limited too: in a row group's column. */
const MOST_GROUP_VALUES = 2 ** 27;
const MOST_ROWS = 2 ** 27;
const MOST_FLOAT = 3.4e38;
/** How many numbers of a column are cached together. */
const RUN_ROWS = 2 ** 15;

/** The index that pandas stores when it is not a plain range. */
const PANDAS_INDEX = /^__index_level_\d+__$/;

function textOf(value: unknown): string {
  if (typeof value === "string") return value.trim().normalize();
  if (value instanceof Uint8Array) return textOf(new TextDecoder().decode(value));
  if (value instanceof Date) return value.toJSON() ?? "";
  return typeof value === "object" && value !== null ? "{…}" : `${value ?? ""}`;
}

function numberOf(value: unknown): number {
  if (typeof value === "number") return value;
  const plain = typeof value === "bigint" || typeof value === "boolean";
  return plain ? Number(value) : parseNumber(textOf(value), ".");
}

/** The type of the numbers in a column of lists, if that is what it is. */
function listType(tree: SchemaTree, inList = false): DType | undefined {
  const { element: { type, repetition_type, converted_type, logical_type }, children } = tree;
  inList ||= repetition_type === "REPEATED";
  if (children.length === 1) return listType(children[0], inList);
  if (!inList || !type || (type.endsWith("BYTE_ARRAY") && logical_type?.type !== "FLOAT16")) return;
  if (type === "BOOLEAN" || converted_type === "UINT_8") return "uint8";
  return type === "FLOAT" ? "float32" : "float64";
}

/** Hugging Face stores an image as a record of `bytes` and `path`. */
function fileOf(value: unknown): Uint8Array | undefined {
  const bytes = (value as { bytes?: unknown } | null)?.bytes ?? value;
  return bytes instanceof Uint8Array ? bytes : undefined;
}

class ParquetTable extends Table {
  readonly columns: string[];
  readonly count: number;
  readonly #trees: SchemaTree[];
  readonly #profiles: Profile[] = [];
  /** For each column of numbers that fit float32. */
  readonly #caches: (NumberCache | undefined)[] = [];
  #buffer = new Float64Array();
  readonly #nested: (NestedColumn | undefined)[] = [];

  constructor(
    readonly path: string,
    private readonly file: AsyncBuffer,
    private readonly metadata: FileMetaData,
  ) {
    super();
    this.#trees = parquetSchema(metadata).children
      .filter(({ element }) => !PANDAS_INDEX.test(element.name));
    this.columns = this.#trees.map(({ element }) => element.name.normalize());
    this.count = metadata.row_groups.reduce((sum, group) => sum + Number(group.num_rows), 0);
  }

  /** The cells of a column, in runs. */
  async *#runs(column: number): AsyncGenerator<{ row: number; cells: ArrayLike<unknown> }> {
    const { file, metadata, path } = this;
    const columns = [this.#trees[column].element.name];
    let row = 0;
    for (const group of metadata.row_groups) {
      const range = { rowStart: row, rowEnd: row + Number(group.num_rows) };
      const runs: ArrayLike<unknown>[] = [];
      const onChunk = (chunk: { columnData: ArrayLike<unknown> }) => runs.push(chunk.columnData);
      await parquetRead({ file, metadata, columns, ...range, compressors, utf8: false, onChunk })
        .catch((error) => Promise.reject(damaged(path, error)));
      if (runs.reduce((end, { length }) => end + length, row) !== range.rowEnd) {
        throw damaged(path, `the column ${quote(columns[0])} has not a value for each row`);
      }
      for (const cells of runs) {
        yield { row, cells };
        row += cells.length;
      }
    }
  }

  /** Notes what each column holds. Of lists and images, only the first is looked at. */
  async survey(): Promise<this> {
    for (const column of this.columns.keys()) {
      const profile = this.#profiles[column] = new Profile();
      const cache = this.#caches[column] = new NumberCache();
      for await (const { row, cells } of this.#runs(column)) {
        if (row === 0) this.#nested[column] = this.#nestedOf(column, cells);
        if (this.#nested[column]) break;
        const numbers = this.#numbersIn(cells);
        for (let i = 0; i < numbers.length; i++) {
          if (Number.isFinite(numbers[i])) profile.addNumber(numbers[i]);
          else profile.add(kindOf(textOf(cells[i])), row + i, textOf(cells[i]));
          if (Math.abs(numbers[i]) > MOST_FLOAT) this.#caches[column] = undefined;
        }
        if (profile.counts.text > 0) this.#caches[column] = undefined;
        for (let at = 0; at < numbers.length && this.#caches[column]; at += RUN_ROWS) {
          cache.add(numbers.subarray(at, at + RUN_ROWS), profile.bytes && !profile.firstGap);
        }
      }
    }
    return this;
  }

  /** The result is written over by the next. */
  #numbersIn(cells: ArrayLike<unknown>): Float64Array {
    if (this.#buffer.length < cells.length) this.#buffer = new Float64Array(cells.length);
    const numbers = this.#buffer.subarray(0, cells.length);
    if (cells instanceof Float32Array || cells instanceof Uint8Array) numbers.set(cells);
    else for (let i = 0; i < numbers.length; i++) numbers[i] = numberOf(cells[i]);
    return numbers;
  }

  #nestedOf(column: number, cells: ArrayLike<unknown>): NestedColumn | undefined {
    const tree = this.#trees[column];
    const first = Array.prototype.find.call(cells, (cell) => cell !== null && cell !== undefined);
    const dtype = listType(tree);
    if (dtype) {
      const shape = shapeOf(first);
      return { kind: "list", dtype, shape, blocks: () => this.#lists(column, shape) };
    }
    const isRecord = tree.children.some(({ element }) => element.name === "bytes");
    const isImage = isRecord || [0x89, 0xff].includes(fileOf(first)?.[0] ?? 0);
    return isImage ? { kind: "image", files: () => this.#files(column) } : undefined;
  }

  async *#lists(column: number, shape: number[]): AsyncGenerator<NumberBlock> {
    const width = elementCount(shape);
    const rows = Math.ceil(BLOCK_BYTES / 8 / width);
    const buffer = new Float64Array(rows * width);
    for await (const { row, cells } of this.#runs(column)) {
      for (let start = 0; start < cells.length; start += rows) {
        const data = buffer.subarray(0, Math.min(rows, cells.length - start) * width);
        for (let i = 0; i * width < data.length; i++) {
          const cell = cells[start + i];
          if (flattenInto(data, i * width, cell, shape)) continue;
          throw new InputError(
            `${this.place(row + start + i, column)}: has the shape ${
              formatShape(shapeOf(cell))
            }, ` +
              `but the first row has ${formatShape(shape)}. Pad or cut the lists to one shape.`,
          );
        }
        yield { row: row + start, column: 0, width, data };
      }
    }
  }

  async *#files(column: number): AsyncGenerator<Uint8Array> {
    for await (const { row, cells } of this.#runs(column)) {
      for (let i = 0; i < cells.length; i++) {
        const bytes = fileOf(cells[i]);
        if (!bytes) {
          throw new InputError(
            `${this.place(row + i, column)}: holds no image. Save the images' bytes in the ` +
              `table, and not only their paths.`,
          );
        }
        yield bytes;
      }
    }
  }

  /** Rows are counted from 0, as pandas does. */
  place(row: number, column: number): string {
    return `${this.path}, row ${row}, column ${quote(this.columns[column])}`;
  }

  profile(column: number): Profile {
    return this.#profiles[column];
  }

  override nested(column: number): NestedColumn | undefined {
    return this.#nested[column];
  }

  override classNames(column: number): string[] | undefined {
    const entry = this.metadata.key_value_metadata?.find(({ key }) => key === "huggingface");
    try {
      const { names } = JSON.parse(entry!.value!).info.features[this.columns[column]];
      return names.map(String);
    } catch {
      return undefined;
    }
  }

  async texts(column: number): Promise<string[]> {
    const texts: string[] = [];
    for await (const { cells } of this.#runs(column)) {
      for (let i = 0; i < cells.length; i++) texts.push(textOf(cells[i]));
    }
    return texts;
  }

  async *blocks(
    columns: readonly number[],
    { rounded, last }: BlockOptions = {},
  ): AsyncGenerator<NumberBlock> {
    const cached: { index: number; row: number; runs: Iterator<ArrayLike<number>, void> }[] = [];
    for (const [index, column] of columns.entries()) {
      const cache = this.#caches[column];
      if (cache?.isFilled && (rounded || this.profile(column).bytes)) {
        cached.push({ index, row: 0, runs: cache.read(last) });
        continue;
      }
      for await (const { row, cells } of this.#runs(column)) {
        yield { row, column: index, width: 1, data: this.#numbersIn(cells) };
      }
    }
    // The columns advance together, so that the caches shrink as fast as whole rows are stored.
    for (let end = 0; end < this.count + RUN_ROWS; end += RUN_ROWS) {
      for (const cursor of cached) {
        while (cursor.row < Math.min(end, this.count)) {
          const data = this.#numbersIn(cursor.runs.next().value!);
          yield { row: cursor.row, column: cursor.index, width: 1, data };
          cursor.row += data.length;
        }
      }
    }
    // Asking once more frees the last block.
    for (const { runs } of cached) runs.next();
  }
}

function damaged(path: string, error: unknown): InputError {
  if (error instanceof InputError) return error;
  return new InputError(
    `${path}: cannot be read as Parquet: ${messageOf(error)}. Download it again, or save it again.`,
  );
}

function checkSize({ row_groups: groups }: FileMetaData, path: string): void {
  const chunks = groups.flatMap(({ columns }) => columns.flatMap((it) => it.meta_data ?? []));
  const sum = (sizes: bigint[]): number => sizes.reduce((total, size) => total + Number(size), 0);
  const limits: [number, string, number][] = [
    [sum(chunks.map((it) => it.total_uncompressed_size)), "bytes unpacked", MOST_UNPACKED_BYTES],
    [sum(groups.map((it) => it.num_rows)), "rows", MOST_ROWS],
    [
      chunks.reduce((most, it) => Math.max(most, Number(it.num_values)), 0),
      "values in one column of a row group",
      MOST_GROUP_VALUES,
    ],
  ];
  for (const [found, what, most] of limits) {
    if (found <= most) continue;
    throw new InputError(
      `${path}: has ${found} ${what}, and the limit is ${most}. Split it into shards.`,
    );
  }
}

export async function readParquet(path: string): Promise<Table> {
  const source = fileSource(path, MOST_UNPACKED_BYTES);
  if (new TextDecoder().decode(source.read(0, 23)) === "version https://git-lfs") {
    throw new InputError(`${path}: is only a pointer of Git LFS. Get the data with git lfs pull.`);
  }
  const file: AsyncBuffer = {
    byteLength: source.size,
    // Without a buffer to read into, each read has memory of its own.
    slice: (start, end = source.size) => source.read(start, end).buffer as ArrayBuffer,
  };
  try {
    const metadata = await parquetMetadataAsync(file);
    checkSize(metadata, path);
    return await new ParquetTable(path, file, metadata).survey();
  } catch (error) {
    throw damaged(path, error);
  }
}

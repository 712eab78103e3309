/** Samples from NumPy's arrays: those of an `.npz` file, or the `.npy` files of a folder. */
import { join } from "node:path";
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { ARRAY_CLASSES, elementCount, formatShape } from "../core/tensor.ts";
import { BLOCK_BYTES, blocksOf, fileSource, regroup } from "../formats/byte_source.ts";
import { npyDtype, parseNpy, parseNpyText, toNative } from "../formats/tensors/npy.ts";
import { type NpyFile, npyHeaderOf, npzFiles } from "../formats/tensors/npz.ts";
import { stemOf } from "./file_kinds.ts";
import { arrayField, type Chunk, describeArray, type Features, type Field } from "./source.ts";
import { inputsOf, type Piece, type Reader, type ReadOptions, type Source } from "./source.ts";
import { type StoredSample, validationHint } from "./source.ts";
import { parseSplitName, type Role, roleOf, type Split } from "./splits.ts";

const MOST_BYTES = 4 * 2 ** 30;
const FEATURE_NAMES = "x images image imgs img features data inputs input samples".split(" ");
const LABEL_NAMES = "y labels label targets target masks mask".split(" ");

function npyFile(path: string): NpyFile {
  const source = fileSource(path, MOST_BYTES);
  return {
    size: source.size,
    peek: (count) => source.read(0, count),
    read: () => source.read(0, source.size),
    stream: () => blocksOf(source),
  };
}

/** The row-major index of the element that is number `index` in Fortran's order. */
function fromFortran(index: number, shape: number[]): number {
  return shape.reduce((sum, length) => {
    const coordinate = index % length;
    index = Math.floor(index / length);
    return sum * length + coordinate;
  }, 0);
}

function streamFeatures(file: NpyFile, name: string): Features {
  const header = npyHeaderOf(file, name);
  const { shape, itemSize, fortranOrder, kind } = header;
  if (kind === "U" || kind === "S") {
    throw new InputError(`${name} holds text. Store features as numbers, and words as ids.`);
  }
  const dtype = npyDtype(header, name);
  const width = elementCount(shape.slice(1));
  // In Fortran's order, the file holds one feature of all the samples at a time.
  const rows = fortranOrder ? shape[0] : Math.ceil(BLOCK_BYTES / (width * itemSize));
  const size = (fortranOrder ? 1 : width) * rows * itemSize;
  async function* pieces(): AsyncGenerator<Piece> {
    let index = 0;
    for await (const bytes of regroup(file.stream(), size, header.start)) {
      const data = new ARRAY_CLASSES[dtype](bytes.buffer, 0, bytes.length / itemSize);
      toNative({ dtype, shape, data }, header);
      yield fortranOrder
        ? { row: 0, column: fromFortran(index++, shape.slice(1)), width: 1, data }
        : { row: rows * index++, column: 0, width, data };
    }
  }
  return { ...describeArray(shape, name), dtype, shape, pieces };
}

/** Arrays that are found by what they hold and by their split, in any spelling and letter case. */
class Arrays {
  readonly #files: Map<string, NpyFile>;
  readonly #names: { key: string; split?: Split; rest: string; last: boolean }[];
  readonly #used = new Set<string>();

  constructor(readonly source: Source) {
    const { path, names } = source;
    this.#files = names
      ? new Map(names.map((name) => [name, npyFile(join(path, name))]))
      : npzFiles(fileSource(path, MOST_BYTES), path);
    this.#names = [...this.#files.keys()].map((key) => ({
      key,
      ...parseSplitName(names ? stemOf(key) : key),
    }));
  }

  /** The array of this split that has the first of these names. `undefined` is no split. */
  find(names: (string | undefined)[], splits: (Split | undefined)[]): string | undefined {
    const free = this.#names.filter(({ key }) => !this.#used.has(key));
    for (const name of names) {
      for (const split of splits) {
        const alike = free.filter((it) =>
          it.split === split && it.rest.toLowerCase() === name?.toLowerCase()
        );
        const exact = alike.filter(({ rest }) => rest === name);
        const [first] = [...exact.filter(({ last }) => last), ...exact, ...alike];
        if (first) return first.key;
      }
    }
  }

  /** Marks the array as used. `wanted` and `remedy` are for when there is none. */
  take(key: string | undefined, wanted: string, remedy: string): [NpyFile, name: string] {
    const { path, names } = this.source;
    if (key === undefined) {
      const present = listNames(this.#files.keys()) || "no arrays";
      throw new InputError(`${path}: has no array ${wanted}. It holds ${present}. ${remedy}`);
    }
    this.#used.add(key);
    return [this.#files.get(key)!, names ? join(path, key) : `${path}: ${key}`];
  }

  unused(): { key: string; split?: Split; rest: string }[] {
    return this.#names.filter(({ key }) => !this.#used.has(key));
  }
}

function readField(file: NpyFile, name: string): Field {
  const { shape } = npyHeaderOf(file, name);
  const bytes = file.read();
  const texts = parseNpyText(bytes, name);
  if (!texts) return arrayField(parseNpy(bytes, name), name);
  const data = texts.map((text) => text.trim().normalize());
  return arrayField({ dtype: "text", shape, data }, name);
}

/** For each of the model's inputs, the names that its array may have. */
function inputNames({ model }: ReadOptions): string[][] {
  const [first, ...others] = inputsOf(model).map(({ name }) => name ? [name] : []);
  const usual = others.length > 0 ? [...first, "x"] : ["x", ...first, ...FEATURE_NAMES];
  return [usual, ...others];
}

function readChunk(arrays: Arrays, splits: (Split | undefined)[], options: ReadOptions): Chunk {
  const { source } = arrays;
  const [split] = splits;
  const names = inputNames(options);
  const wanted = [...names.map(([name]) => name), "y"].map((name) => `${name}_${split}`);
  const remedy = source.names
    ? `Save ${wanted.map((name) => `${name}.npy`).join(", ")} there.`
    : `Save it with numpy.savez(path, ${wanted.map((name) => `${name}=...`).join(", ")}).`;
  const inputs = names.map((choices, i) =>
    streamFeatures(...arrays.take(arrays.find(choices, splits), wanted[i], remedy))
  );
  const y = readField(...arrays.take(arrays.find(LABEL_NAMES, splits), wanted.at(-1)!, remedy));
  const role: Role = split === "train" ? "train" : "test";
  return { source, role, inputs, y };
}

function readGroups(
  arrays: Arrays,
  key: string | undefined,
  column: string,
  chunk: Chunk,
): string[] {
  const remedy = `partition=column:${column} needs it, with a value for each training sample.`;
  const { values, name } = readField(...arrays.take(key, column, remedy));
  const count = chunk.inputs[0].shape[0];
  if (values.shape[0] !== count || elementCount(values.shape) !== count) {
    throw new InputError(
      `${name} has the shape ${formatShape(values.shape)}, but there are ${count} ` +
        `${chunk.role === "train" ? "training" : "test"} samples. Store one value for each.`,
    );
  }
  return Array.from<unknown, string>(values.data, String);
}

function readSource(arrays: Arrays, options: ReadOptions, column?: string): Chunk[] {
  const tested = (["test", "validation"] as const).filter((it) => roleOf(it, options.testSplit));
  const names = [...inputNames(options).flat(), ...LABEL_NAMES];
  const own: (Split | undefined)[] = arrays.source.role === "test"
    ? [...tested, undefined]
    : ["train", undefined];
  const parts = arrays.source.role === "train" && arrays.find(names, tested)
    ? [own, tested]
    : [own];
  return parts.map((splits) => {
    const chunk = readChunk(arrays, splits, options);
    if (column === undefined) return chunk;
    const key = arrays.find([parseSplitName(column).rest], splits.toReversed());
    if (key === undefined && chunk.role === "test") return chunk;
    return { ...chunk, groups: readGroups(arrays, key, column, chunk) };
  });
}

/** Every array of numbers but the labels. The one that a model with one input takes is also `x`. */
export function describeArrays(source: Source): StoredSample[] {
  const arrays = new Arrays(source);
  const splits: (Split | undefined)[] = ["train", undefined];
  const [main, labels] = [FEATURE_NAMES, LABEL_NAMES].map((names) => arrays.find(names, splits));
  return arrays.unused().flatMap(({ key, split, rest }) => {
    if (key === labels || !splits.includes(split)) return [];
    const [file, place] = arrays.take(key, key, "");
    const header = npyHeaderOf(file, place);
    if (key !== main && !"biuf".includes(header.kind)) return [];
    const { dtype, shape: [, ...shape] } = streamFeatures(file, place);
    return [...new Set(key === main ? ["x", rest] : [rest])].map((name) => ({
      name,
      dtype,
      shape,
    }));
  });
}

export const read: Reader = (sources, options, column) => {
  const all = sources.map((source) => new Arrays(source));
  const chunks = all.flatMap((arrays) => readSource(arrays, options, column));
  const idle = all.filter((arrays) => arrays.unused().length > 0);
  if (idle.length > 0) {
    const unused = idle.flatMap((arrays) => arrays.unused());
    options.log.warn(
      `${listNames(idle.map(({ source }) => source.path), 3)}: these arrays are not used: ` +
        `${listNames(new Set(unused.map(({ key }) => key)), 40)}.` +
        validationHint(unused.map(({ split }) => split), options.testSplit),
    );
  }
  return chunks;
};

/** Gives each source to the reader of its format. A reader is loaded only when it is needed. */
import { InputError } from "../core/errors.ts";
import type { Format } from "./file_kinds.ts";
import { type Chunk, inputsOf, type Reader, type ReadOptions, type Source } from "./source.ts";

const READERS: Record<Format, string> = {
  npz: "./array_source.ts",
  npy: "./array_source.ts",
  csv: "./table_source.ts",
  xlsx: "./table_source.ts",
  parquet: "./table_source.ts",
  idx: "./idx_source.ts",
  cifar: "./cifar_source.ts",
  images: "./image_source.ts",
  leaf: "./leaf_source.ts",
};

export function countOf({ y }: Chunk): number {
  return y.values.shape[0];
}

function checkChunk({ source, inputs, y }: Chunk, { model }: ReadOptions): void {
  const names = inputsOf(model).map(({ name }) => name);
  if (inputs.length < names.length) {
    throw new InputError(
      `${source.path}: holds samples for one input, but the model takes ${names.join(", ")}. ` +
        `Save an array or a column for each, under its name.`,
    );
  }
  for (const x of inputs) {
    const [samples, labels] = [x.shape.at(0), y.values.shape.at(0)];
    if (samples !== undefined && samples === labels) continue;
    throw new InputError(
      `${x.name} has ${samples ?? "no"} samples, but ${y.name} has ${labels ?? "no"} labels. ` +
        `The first dimension of both must count the samples.`,
    );
  }
}

/** The chunks that have samples, in the order of their sources. */
export async function readChunks(
  sources: Source[],
  options: ReadOptions,
  column?: string,
): Promise<Chunk[]> {
  let chunks: Chunk[] = [];
  for (const [module, alike] of Map.groupBy(sources, ({ format }) => READERS[format])) {
    const { read }: { read: Reader } = await import(import.meta.resolve(module));
    chunks = chunks.concat(await read(alike, options, column));
  }
  for (const chunk of chunks) checkChunk(chunk, options);
  const bySource = Map.groupBy(chunks.filter(countOf), ({ source }) => source);
  return sources.flatMap((source) => bySource.get(source) ?? []);
}

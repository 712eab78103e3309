/** What a data set holds, for a model whose input is still to be chosen. */
import { InputError } from "../core/errors.ts";
import type { DType } from "../core/tensor.ts";
import type { DataOptions } from "./federated.ts";
import { locate } from "./locate.ts";
import { parseScheme } from "./partition.ts";
import { readChunks } from "./readers.ts";

/** One sample as it is stored, of an array or a column that could be one of a model's inputs. */
export interface StoredSample {
  name: string;
  dtype: DType;
  shape: number[];
  /** Whether it is an image file, which can be read at any size. */
  resizable?: boolean;
}

const SILENT = { info(): void {}, warn(): void {} };

/** It says nothing, since loading the data then does. */
export async function describeSamples(given: Omit<DataOptions, "model">): Promise<StoredSample[]> {
  const input = { dtype: "float32" as const, shape: [null] };
  const options = { ...given, log: SILENT, model: { input, outputShape: [null] } };
  const scheme = parseScheme(options.partition);
  const { sources } = locate(options, scheme);
  const column = scheme.kind === "column" ? scheme.name : undefined;
  const [chunk] = await readChunks(sources, options, column);
  if (!chunk) throw new InputError(`${options.path}: has no training samples. Add some.`);
  const [{ dtype, shape }] = chunk.inputs;
  return [{ name: "x", dtype, shape: shape.slice(1) }];
}

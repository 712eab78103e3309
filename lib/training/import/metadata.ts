/** Covey's own entries in a model's metadata, which say what a graph cannot. */
import { InputError } from "../../core/errors.ts";
import { suggest } from "../../core/suggest.ts";
import type { OnnxModel } from "../../formats/onnx/model.ts";

/** Each holds JSON: the trained initializers, the running statistics, and a `ModuleRecord`. */
export const KEYS = {
  trained: "covey.trained",
  statistics: "covey.statistics",
  module: "covey.module",
};

/** What PyTorch knew of the module that it exported. Tensors have their `state_dict` names. */
export interface ModuleRecord {
  /** Those that require a gradient, and those that do not. */
  parameters: string[];
  frozen: string[];
  buffers: string[];
  /** Groups of names of one tensor. */
  tied: string[][];
  /** The modules that are in eval mode. */
  eval: string[];
}

const MODULE_VERSION = 1;

function parse({ metadata }: OnnxModel, key: string): unknown {
  const text = metadata?.get(key);
  try {
    return text === undefined ? undefined : JSON.parse(text);
  } catch {
    return null;
  }
}

function isNames(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((name) => typeof name === "string");
}

/** The names under `key`, if it is there. Each must be one of `candidates`, which are `what`. */
export function listedIn(
  model: OnnxModel,
  key: string,
  candidates: string[],
  what: string,
): string[] | undefined {
  const names = parse(model, key);
  if (names === undefined) return undefined;
  if (!isNames(names)) {
    throw new InputError(`its metadata ${key} must be a JSON list of initializer names`);
  }
  const unknown = names.find((name) => !candidates.includes(name));
  if (unknown === undefined) return names;
  throw new InputError(
    `its metadata ${key} lists "${unknown}", which is no ${what}. ${suggest(unknown, candidates)}`,
  );
}

export function moduleRecordOf(model: OnnxModel): ModuleRecord | undefined {
  const value = parse(model, KEYS.module);
  if (value === undefined) return undefined;
  const refuse = (problem: string): never => {
    throw new InputError(`its metadata ${KEYS.module} ${problem}`);
  };
  const entries: Record<string, unknown> = { ...value as object };
  if (typeof entries.version === "number" && entries.version > MODULE_VERSION) {
    refuse(`has the version ${entries.version}. Upgrade Covey, or export the model again`);
  }
  if (entries.version !== MODULE_VERSION) {
    refuse(`must be a JSON object with "version": ${MODULE_VERSION}, as docs/onnx.md shows`);
  }
  const names = (key: string, list: unknown = entries[key] ?? []): string[] =>
    isNames(list) ? list : refuse(`must have a list of names under "${key}"`);
  const { tied = [] } = entries;
  const record = {
    parameters: names("parameters"),
    frozen: names("frozen"),
    buffers: names("buffers"),
    tied: (Array.isArray(tied) ? tied : [null]).map((group) => names("tied", group)),
    eval: names("eval"),
  };
  const stray = Object.keys(entries).find((key) => key !== "version" && !(key in record));
  if (stray !== undefined) {
    refuse(`has the entry "${stray}". ${suggest(stray, Object.keys(record))}`);
  }
  return record;
}

/** Finding and reading a job's `meta` and config files, in any of their formats. */
import { extname, join } from "node:path";
import { InputError } from "../../core/errors.ts";
import { isRecord, MAX_CONFIG_BYTES, MAX_JSON_BYTES } from "./value.ts";
import { statOf } from "../files.ts";
import { parseJson } from "./json.ts";
import { readText } from "../text.ts";

/** In NVFlare's order of search. */
const EXTENSIONS = [".json", ".conf", ".yml", ".yaml"];

/** The path of the first of `stem.json`, `.conf`, `.yml`, `.yaml`, then of those with `.default`. */
export function findConfig(folder: string, stem: string): string | undefined {
  return [...EXTENSIONS, ...EXTENSIONS.map((extension) => `${extension}.default`)]
    .map((extension) => join(folder, stem + extension))
    .find((path) => statOf(path)?.isDirectory === false);
}

async function readAnyValue(path: string, overrides: Record<string, unknown>): Promise<unknown> {
  const extension = extname(path.toLowerCase().replace(/\.default$/, ""));
  if (extension === ".json") return parseJson(readText(path, MAX_JSON_BYTES), path);
  if (extension === ".conf") {
    const hocon: typeof import("./hocon.ts") = await import(import.meta.resolve("./hocon.ts"));
    return hocon.parseHocon(readText(path, MAX_CONFIG_BYTES), path, overrides);
  }
  if (extension === ".yml" || extension === ".yaml") {
    const yaml: typeof import("./yaml.ts") = await import(import.meta.resolve("./yaml.ts"));
    return yaml.parseYaml(readText(path, MAX_CONFIG_BYTES), path, overrides);
  }
  throw new InputError(`${path}: a config file must end in one of ${EXTENSIONS.join(", ")}.`);
}

/**
 * A config file as plain data, with `${...}` resolved and keys in the file's order. No object or
 * list appears twice in the result, so callers may change it in place. `${key}` gives the value in
 * `overrides`, for a top-level key that is there.
 */
export async function readConfig(
  path: string,
  overrides: Record<string, unknown> = {},
): Promise<Record<string, unknown>> {
  const config = await readAnyValue(path, overrides);
  if (isRecord(config)) return config;
  const found = Array.isArray(config) ? "a list" : "a single value";
  throw new InputError(`${path}: holds ${found}. Its top level must be an object of named values.`);
}

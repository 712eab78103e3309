/** Arguments that name a class, which has settings of its own: `algorithm` and `algorithm.alpha`. */
import { pathToFileURL } from "node:url";
import { basename, dirname, resolve } from "node:path";
import { z } from "../../deps/zod.ts";
import type { Part } from "../../core/part.ts";
import { readInput, statOf } from "../../formats/files.ts";
import { isRecord } from "../findings.ts";
import { COVEY_ROOT } from "../own_files.ts";
import type { Tools } from "./entry.ts";

const MODULE = /\.m?[jt]s$/i;
const RELATIVE_IMPORT = /\b(?:from|import)[\s(]*["'](\.\.?\/[^"'\n]+)["']/g;
const TYPE_IMPORT = /\bimport\s+type\b[^"']*["'][^"'\n]*["']/g;

export type ClassSettings = Record<string, unknown>;

/** When each module was last changed, as this process first saw it. */
const firstSeen = new Map<string, number | undefined>();

/** A module's URL. After an edit it is a new one, so that a notebook's next run loads the edit. */
export function moduleUrl(path: string, changed: number | undefined): string {
  if (!firstSeen.has(path)) firstSeen.set(path, changed);
  return pathToFileURL(path).href + (firstSeen.get(path) === changed ? "" : `?${changed}`);
}

/** `schema`, for arguments among which any number are called `argument`, a dot and a name. */
export function withSettings<Args, Out>(
  argument: string,
  schema: z.ZodType<Args>,
  make: (args: Args, settings: ClassSettings, context: z.RefinementCtx) => Out,
): z.ZodType<Out> {
  const prefix = `${argument}.`;
  let settings: ClassSettings = {};
  return z.preprocess((args) => {
    if (!isRecord(args)) return args;
    const { own = [], rest = [] } = Object.groupBy(
      Object.entries(args),
      ([key]) => key.startsWith(prefix) ? "own" : "rest",
    );
    settings = Object.fromEntries(
      own.filter(([, value]) => (value ?? null) !== null)
        .map(([key, value]) => [key.slice(prefix.length), value]),
    );
    return Object.fromEntries(rest);
  }, schema).transform((args, context) => make(args, settings, context));
}

/** Whether a value names a class of the user's: a module's file, or the class itself. */
export function isUsersClass(value: unknown): value is string | (new (args: never) => object) {
  return typeof value === "function" || (typeof value === "string" && MODULE.test(value));
}

function isCoveys(path: string): boolean {
  return ["mod.ts", "lib/"].some((own) => pathToFileURL(path).href.startsWith(COVEY_ROOT + own));
}

/** Declares the files that a module imports by relative paths as inputs, so that an edit is noticed. */
function declareImports(path: string, tools: Tools, seen = new Set([path])): void {
  if (!MODULE.test(path)) return;
  const source = new TextDecoder().decode(readInput(path));
  for (const [, specifier] of source.replace(TYPE_IMPORT, "").matchAll(RELATIVE_IMPORT)) {
    const target = resolve(dirname(path), specifier);
    if (seen.has(target) || !statOf(target)?.isFile || isCoveys(target)) continue;
    declareImports(tools.input().parse(target), tools, seen.add(target));
  }
}

/**
 * The part for a class of the user's, or else what is wrong. `setting` is what the user calls the
 * argument.
 */
export function usersClass(
  value: string | (new (args: never) => object),
  tools: Tools,
  setting: string,
  args: ClassSettings,
): Part | string {
  const common = { $part: true, args, settingsOf: setting } as const;
  if (typeof value === "function") {
    if (!value.prototype) return "is a function, and must be a class.";
    return { ...common, module: "", name: value.name, live: value };
  }
  const path = tools.input().parse(value);
  const info = statOf(path);
  if (!info?.isFile) return `there is no file ${path}.`;
  declareImports(path, tools);
  const module = moduleUrl(path, info.mtime?.getTime());
  return { ...common, module, name: "default", label: basename(path) };
}

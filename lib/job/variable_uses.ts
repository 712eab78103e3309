/** Where a config's components use its variables. */
import { readText } from "../formats/text.ts";
import { isRecord, type Place } from "./findings.ts";
import type { ConfigFile } from "./folder.ts";
import { STRUCTURE, variablesOf } from "./variables.ts";

/** `{name}`, `{name:format}` or `{@template:name=value}`, after doubled braces are passed over. */
const REFERENCE = /\{\{|\{(@?[\p{L}\w.-]+)(?::([^{}]*))?\}/gu;

/** Calls `visit` with `value` and with everything inside it. */
export function visitValues(
  value: unknown,
  place: Place,
  visit: (value: unknown, place: Place) => void,
): void {
  visit(value, place);
  if (Array.isArray(value)) value.forEach((item, i) => visitValues(item, place.at(i), visit));
  // A ready-made component is no part of the config.
  if (!isRecord(value)) return;
  if (Object.values(value).some((item) => typeof item === "function" && !item.prototype)) return;
  for (const [key, item] of Object.entries(value)) {
    visitValues(item, key === "class_attributes" ? place : place.at(key), visit);
  }
}

/** The names in HOCON's and YAML's `${...}`, which were replaced when the file was read. */
function substitutedNames({ place: { file } }: ConfigFile): Set<string> {
  if (!/\.(conf|ya?ml)(\.default)?$/i.test(file)) return new Set();
  const substitutions = readText(file).match(/\$\{[^}]*/g) ?? [];
  return new Set(substitutions.flatMap((text) => text.match(/[\p{L}\w-]+/gu) ?? []));
}

/**
 * Each variable's places among the components, whether they name it or name something that does.
 * `config` is as it is written, and `set` overrides its variables.
 */
export function usesOfVariables(
  config: ConfigFile,
  set: Record<string, unknown>,
): Map<string, string[]> {
  const scope = new Map(
    Object.entries(config.values).map(([name, value]) => [
      name,
      Object.hasOwn(set, name) ? set[name] : value,
    ]),
  );
  const uses = new Map(variablesOf(config.values).map(([name]) => [name, [] as string[]]));
  const substituted = [...substitutedNames(config)].filter((name) => uses.has(name));

  /** `hidden` has the names that a template's own values replace, and those being followed. */
  const follow = (root: unknown, at: Place, hidden: string[]): void =>
    visitValues(root, at, (value, place) => {
      for (const name of substituted) {
        if (value === scope.get(name)) uses.get(name)!.push(`${place}`);
      }
      if (typeof value !== "string") return;
      for (const [, name, locals = ""] of value.matchAll(REFERENCE)) {
        if (!scope.has(name) || hidden.includes(name)) continue;
        uses.get(name)?.push(`${place}`);
        const own = locals.split(":").map((pair) => pair.split("=")[0].trim());
        follow(scope.get(name), place, [...hidden, name, ...own]);
      }
    });
  for (const key of STRUCTURE) follow(config.values[key], config.place.at(key), []);
  // A substitution may also have become a part of some value, which cannot be traced.
  for (const name of substituted) {
    if (uses.get(name)!.length === 0) uses.get(name)!.push(`${config.place}`);
  }
  return uses;
}

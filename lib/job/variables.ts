/** NVFlare's `{name}` variables, and `--set`. */
import { InputError } from "../core/errors.ts";
import { SITE_NAME } from "../core/site_plan.ts";
import { listNames, nearest } from "../core/suggest.ts";
import { type Findings, isRecord, type Place } from "./findings.ts";

/** The keys that give a config its structure. Every other top-level key is a variable. */
export const STRUCTURE = [
  "format_version",
  "workflows",
  "executors",
  "components",
  "task_data_filters",
  "task_result_filters",
  "server",
];

/** NVFlare's limit on variables that refer to variables. */
const MAX_HOPS = 20;
/** Values and characters that a config may grow to, since variables can multiply one another. */
const MAX_SIZE = 20_000_000;

export function variablesOf(config: Record<string, unknown>): [string, unknown][] {
  return Object.entries(config).filter(([key]) => !STRUCTURE.includes(key) && key[0] !== "@");
}

/** Text from the command line or a template as the value it spells: a number, JSON, or itself. */
export function parseValue(text: string): unknown {
  if (/^[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(text)) return Number(text);
  try {
    return JSON.parse(/^(True|False)$/.test(text) ? text.toLowerCase() : text);
  } catch {
    return text;
  }
}

/** Refuses a `--set` of a variable that no config has. */
export function checkOverrides(
  set: Record<string, unknown>,
  configs: Record<string, unknown>[],
): void {
  const known = new Set(configs.flatMap(variablesOf).map(([key]) => key));
  for (const key of Object.keys(set)) {
    if (known.has(key)) continue;
    const best = nearest(key, known);
    throw new InputError(
      `--set ${key}: the job has no such variable. ` + (best ? `Did you mean "${best}"? ` : "") +
        (known.size > 0
          ? `It has: ${listNames(known, 100)}.`
          : `Add "${key}" at the top of a config, and write "{${key}}" where it is used.`),
    );
  }
}

/** A value inside a longer string, as Python would print it. Only fixed-point and padding specs. */
function format(value: unknown, spec: string | undefined): string | undefined {
  if (spec) {
    const [, zero, width, digits] = /^(0?)(\d{0,2})(?:d|\.(\d\d?)f)$/.exec(spec) ?? [];
    if (zero === undefined || typeof value !== "number") return undefined;
    return value.toFixed(Number(digits ?? 0)).padStart(Number(width), zero || " ");
  }
  if (typeof value === "boolean") return value ? "True" : "False";
  if (value === null) return "None";
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}

type Scope = ReadonlyMap<string, unknown>;

class Resolver {
  readonly #findings: Findings;
  #size = 0;

  constructor(findings: Findings) {
    this.#findings = findings;
  }

  resolve(value: unknown, scope: Scope, place: Place, hops: number): unknown {
    this.#size += typeof value === "string" ? value.length : 10;
    if (this.#size > MAX_SIZE) {
      throw new InputError(`${place}: variables make the config too large.`);
    }
    if (hops > MAX_HOPS) {
      throw new InputError(
        `${place}: variables refer to each other in a circle, or over ${MAX_HOPS} deep.`,
      );
    }
    if (typeof value === "string") return this.#text(value, scope, place, hops);
    if (Array.isArray(value)) {
      return value.map((item, i) => this.resolve(item, scope, place.at(i), hops));
    }
    if (
      !isRecord(value) ||
      Object.values(value).some((item) => typeof item === "function" && !item.prototype)
    ) {
      return value; // A ready-made component keeps its identity.
    }
    return Object.fromEntries(
      Object.entries(value).map((
        [key, item],
      ) => [key, this.resolve(item, scope, place.at(key), hops)]),
    );
  }

  #lookUp(name: string, scope: Scope, place: Place, outcome: string): unknown {
    const value = name[0] === "$" ? Deno.env.get(name.slice(1) || "$") : scope.get(name);
    if (value !== undefined) return value;
    const best = nearest(name, scope.keys());
    const hint = best ? ` Did you mean {${best}}?` : "";
    this.#findings.warn(place, `{${name}} is not defined, so ${outcome}.${hint}`);
  }

  #text(text: string, scope: Scope, place: Place, hops: number): unknown {
    if (!text.includes("{") || text === SITE_NAME) return text;
    const whole = /^\{(@.*|\$?[\p{L}\w.-]+)\}$/su.exec(text.trim())?.[1];
    if (whole !== undefined) {
      const [name, ...pairs] = whole.split(":");
      const locals = pairs.map((pair): [string, unknown] => {
        const [key, ...rest] = pair.split("=");
        return [key.trim(), parseValue(rest.join("=").trim())];
      });
      const value = this.#lookUp(name, scope, place, "the value is null") ?? null;
      return this.resolve(
        value,
        pairs.length > 0 ? new Map([...scope, ...locals]) : scope,
        place,
        hops + 1,
      );
    }
    let complete = true;
    const filled = text.replace(
      /\$\{secret:[^{}]*\}|\{\{|\}\}|\{(\$?[\p{L}\w]+)(?::([^{}]*))?\}|[{}]/gu,
      (token, name, spec) => {
        if (token.length === 2) return token[0];
        // A reference to a secret is filled in when a script starts.
        if (token[0] === "$") return token;
        const value = name && this.#lookUp(name, scope, place, "the text stays as written");
        const part = value === undefined
          ? undefined
          : format(this.resolve(value, scope, place, hops + 1), spec);
        if (value !== undefined && part === undefined) {
          this.#findings.warn(
            place,
            `the format in ${token} is not supported, so the text stays as written.`,
          );
        }
        complete &&= part !== undefined;
        return part ?? token;
      },
    );
    return complete ? filled : text;
  }
}

/**
 * The config with every variable replaced. `set` overrides its own top-level values, and `system`
 * overrides both.
 */
export function resolveVariables(
  config: Record<string, unknown>,
  set: Record<string, unknown>,
  system: Record<string, unknown>,
  place: Place,
  findings: Findings,
): Record<string, unknown> {
  const own = Object.entries(config)
    .map(([key, value]): [string, unknown] => [key, Object.hasOwn(set, key) ? set[key] : value]);
  const scope = new Map([...own, ...Object.entries(system)]);
  const resolver = new Resolver(findings);
  return Object.fromEntries(
    own.filter(([key]) => key[0] !== "@")
      .map(([key, value]) => [key, resolver.resolve(value, scope, place.at(key), 0)]),
  );
}

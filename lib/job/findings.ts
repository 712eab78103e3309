import type { z } from "../deps/zod.ts";
import { InputError } from "../core/errors.ts";
import type { Concern } from "../core/server.ts";
import { suggest } from "../core/suggest.ts";

/** A place in a config file. */
export class Place {
  constructor(readonly file: string, readonly path: string = "") {}

  at(...keys: PropertyKey[]): Place {
    const steps = keys.map((key) => typeof key === "number" ? `[${key}]` : `.${String(key)}`);
    return new Place(this.file, (this.path + steps.join("")).replace(/^\./, ""));
  }

  toString(): string {
    return this.path ? `${this.file}: ${this.path}` : this.file;
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

const TYPE_NAMES: Record<string, string> = {
  int: "a whole number",
  array: "a list",
  object: "an object",
  record: "an object",
  string: "text",
  boolean: "true or false",
};

function show(value: unknown): string {
  const text = JSON.stringify(value) ?? String(value);
  return text.length > 60 ? `${text.slice(0, 57)}...` : text;
}

/** Zod's issues in plain words, with the value that was given and the nearest valid name. */
function describe(issue: z.core.$ZodRawIssue): string | undefined {
  const given = `not ${show(issue.input)}`;
  if (issue.input === undefined && issue.code !== "custom") return "is required.";
  switch (issue.code) {
    case "unrecognized_keys": {
      const known = Object.keys((issue.inst as z.ZodObject).shape);
      return issue.keys.map((key) => `there is no argument "${key}". ${suggest(key, known)}`).join(
        " ",
      );
    }
    case "invalid_type":
      return `must be ${TYPE_NAMES[issue.expected] ?? `a ${issue.expected}`}, ${given}.`;
    case "invalid_value":
      return `cannot be ${show(issue.input)}. ${
        suggest(String(issue.input), issue.values.map(String))
      }`;
    case "too_small":
      if (issue.origin === "array" || issue.origin === "string") return "must not be empty.";
      return `must be ${issue.inclusive ? "at least" : "above"} ${issue.minimum}, ${given}.`;
    case "too_big":
      return `must be ${issue.inclusive ? "at most" : "below"} ${issue.maximum}, ${given}.`;
    case "invalid_union":
      return `cannot be ${show(issue.input)}. The docs list the forms that it takes.`;
  }
}

/** Why a place in a config has no effect. */
export interface Unused {
  /** Completes "has no effect: ...". */
  reason: string;
  concern: Concern;
}

/** Everything wrong with a job, so that one run shows it all. */
export class Findings {
  /** These stop the job. */
  readonly problems: Set<string> = new Set();
  /** These look like mistakes, but NVFlare would run the job, so Covey does too. */
  readonly warnings: Set<string> = new Set();
  /** Settings that are accepted and have no effect here. */
  readonly notes: Set<string> = new Set();
  /** The arguments and components that have no effect, by their places. */
  readonly unused: Map<string, Unused> = new Map();
  /** Checks that `finish` runs. An `InputError` from one is a problem at its place. */
  readonly #later: [Place, () => Promise<void>][] = [];

  checkLater(place: Place, check: () => Promise<void>): void {
    this.#later.push([place, check]);
  }

  async finish(): Promise<void> {
    for (const [place, check] of this.#later.splice(0)) {
      await check().catch((error) => {
        if (!(error instanceof InputError)) throw error;
        this.problem(place, error.message);
      });
    }
  }

  problem(place: Place, message: string): undefined {
    this.problems.add(`${place}: ${message}`);
  }

  warn(place: Place, message: string): void {
    this.warnings.add(`${place}: ${message}`);
  }

  note(place: Place, message: string): void {
    this.notes.add(`${place}: ${message}`);
  }

  absorb(other: Findings): void {
    for (const list of ["problems", "warnings", "notes"] as const) {
      for (const finding of other[list]) this[list].add(finding);
    }
    for (const [place, unused] of other.unused) this.unused.set(place, unused);
    this.#later.push(...other.#later);
  }

  /** The value as the schema gives it, or `undefined` after noting what is wrong. */
  parse<T>(schema: z.ZodType<T>, value: unknown, place: Place): T | undefined {
    // A schema is used about once, so compiling it would only cost time.
    const result = schema.safeParse(value, { error: describe, jitless: true });
    for (const { path, message } of result.error?.issues ?? []) {
      this.problem(place.at(...path), message);
    }
    return result.data;
  }

  /** The error includes the warnings, since one of them may explain a problem. */
  throwIfAny(): void {
    if (this.problems.size === 0) return;
    const warnings = [...this.warnings].map((warning) => `(warning) ${warning}`);
    throw new InputError([...this.problems, ...warnings].join("\n"));
  }
}

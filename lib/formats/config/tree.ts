/**
 * A config whose values may refer to each other. HOCON and YAML both build this tree; a reference
 * is followed only when its value is needed, so the order of a file's lines does not matter.
 */
import { errorAt, isRecord, MAX_DEPTH, type Place, TOO_DEEP } from "./value.ts";

const MAX_VALUES = 500_000;
const MAX_CHARACTERS = 16 * 2 ** 20;
/** This limit on nesting keeps the call stack from overflowing. */
const MAX_CHAIN = 200;

/** A number written as a float, which Python puts into text as `1.0` and not `1`. */
export class Float {
  constructor(readonly value: number) {}
}

/** A value that is worked out once, on first use. `undefined` leaves its key or item out. */
export class Deferred {
  state: "waiting" | "running" | "done" = "waiting";
  value: Value | undefined;

  constructor(readonly place: Place, readonly compute: () => Value | undefined) {}
}

export type Scalar = string | number | boolean | null | Float;
export type Value = Scalar | Node[] | Map<string, Node>;
export type Node = Value | Deferred;

export function isScalar(value: unknown): value is Scalar {
  return typeof value !== "object" || value === null || value instanceof Float;
}

/** A decimal number: an integer unless it has a point or an exponent. */
export function decimal(text: string): number | Float {
  return /[.e]/i.test(text) ? new Float(Number(text)) : Number(text) || 0;
}

export function environment(name: string): string | undefined {
  return /^[^=\0]+$/.test(name) ? Deno.env.get(name) : undefined;
}

/** Python's `str` of a scalar, which is what NVFlare's loaders put into a longer string. */
export function pythonText(scalar: Scalar): string {
  if (scalar === null) return "None";
  if (typeof scalar === "boolean") return scalar ? "True" : "False";
  if (!(scalar instanceof Float)) return String(scalar);
  const { value } = scalar;
  if (!Number.isFinite(value)) return String(value).toLowerCase().replace("inity", "");
  if (value === 0) return Object.is(value, -0) ? "-0.0" : "0.0";
  if (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e16) {
    return value.toExponential().replace(/(?<=e[+-])\d$/, "0$&");
  }
  return Number.isInteger(value) ? `${value}.0` : String(value);
}

function nodeOf(data: unknown): Node {
  if (Array.isArray(data)) return data.map(nodeOf);
  if (!isRecord(data)) return data as Scalar;
  return new Map(Object.entries(data).map(([key, value]) => [key, nodeOf(value)]));
}

/** Works out one file's values, refusing cycles and growth without bound. */
export class Resolver {
  #values = 0;
  #characters = 0;
  #chain = 0;
  readonly #open = new Set<Value>();

  /** Counts what is about to be made against the limits. */
  spend(place: Place, values: number, characters = 0): void {
    this.#values += values;
    this.#characters += characters;
    if (this.#values <= MAX_VALUES && this.#characters <= MAX_CHARACTERS) return;
    const limit = this.#values > MAX_VALUES
      ? `${MAX_VALUES} values`
      : `${MAX_CHARACTERS} characters`;
    throw errorAt(place, `the config expands to more than ${limit}. Repeat less of it.`);
  }

  /** Runs a step that may need further steps. */
  descend<T>(place: Place, step: () => T): T {
    if (++this.#chain > MAX_CHAIN) {
      throw errorAt(place, `references go more than ${MAX_CHAIN} deep. Shorten the chain.`);
    }
    const result = step();
    this.#chain--;
    return result;
  }

  /** The node's value. What that value contains may still be deferred. */
  force(node: Node | undefined): Value | undefined {
    if (!(node instanceof Deferred)) return node;
    if (node.state === "running") throw cycleAt(node.place);
    if (node.state === "waiting") {
      node.state = "running";
      node.value = this.descend(node.place, node.compute);
      node.state = "done";
    }
    return node.value;
  }

  /** Replaces top-level values before anything refers to them. Keys that the root lacks are passed over. */
  override(root: Node, values: Record<string, unknown>): void {
    const fields = this.force(root);
    if (!(fields instanceof Map)) return;
    for (const [key, value] of Object.entries(values)) {
      if (fields.has(key)) fields.set(key, nodeOf(value));
    }
  }

  /** A fresh copy of the node as plain data. `outer` is blamed if the node has no place. */
  plain(node: Node, outer: Place): unknown {
    const place = node instanceof Deferred ? node.place : outer;
    const value = this.force(node);
    this.spend(place, 1, typeof value === "string" ? value.length : 0);
    if (isScalar(value)) return value instanceof Float ? value.value : value;
    if (value === undefined) return undefined;
    if (this.#open.has(value)) throw cycleAt(place);
    if (this.#open.size >= MAX_DEPTH) throw errorAt(place, TOO_DEEP);
    this.#open.add(value);
    const entries: [string, unknown][] = [];
    for (const [key, child] of value.entries()) {
      if (typeof key === "string") this.spend(place, 0, key.length);
      const data = this.plain(child, place);
      if (data !== undefined) entries.push([String(key), data]);
    }
    this.#open.delete(value);
    return Array.isArray(value) ? entries.map(([, data]) => data) : Object.fromEntries(entries);
  }
}

export function cycleAt(place: Place): Error {
  return errorAt(place, "this value refers to itself, directly or not. Break the cycle.");
}

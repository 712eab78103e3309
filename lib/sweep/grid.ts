/** A sweep's grid: the values of each `--set`, their combinations, and a folder's name for each. */
import { createHash } from "node:crypto";
import { InputError } from "../core/errors.ts";
import { parseValue } from "../job/variables.ts";

/** Each variable with the values that it takes. */
export type Axes = [key: string, values: unknown[]][];

/** One combination of values. */
export interface Cell {
  set: Record<string, unknown>;
  /** `lr=0.1, algorithm=fedavg`, of the variables that vary. */
  label: string;
  /** The parts of the label. */
  assignments: string[];
  /** The same for the same values in any sweep, so that a grid can grow. */
  folder: string;
}

const MAX_RUNS = 10_000;
const MAX_NAME = 100;

/** A value as `parseAxes` reads it back. */
function spell(value: unknown): string {
  const bare = typeof value === "string" && parseValue(value) === value &&
    !/^$|^[[{"\s]|,|\s$/.test(value);
  return bare ? value : JSON.stringify(value);
}

/** Splits at commas, but not within a value that begins as a JSON list, object or string. */
function splitValues(key: string, text: string): string[] {
  const values: string[] = [];
  let [start, depth, quoted, json] = [0, 0, false, /^\s*[[{"]/.test(text)];
  for (let i = 0; i < text.length; i++) {
    const sign = text[i];
    if (sign === "," && depth <= 0 && !quoted) {
      values.push(text.slice(start, i));
      [start, depth, json] = [i + 1, 0, /^\s*[[{"]/.test(text.slice(i + 1))];
    } else if (!json) continue;
    else if (sign === '"') quoted = !quoted;
    else if (quoted) i += sign === "\\" ? 1 : 0;
    else depth += "[{".includes(sign) ? 1 : "]}".includes(sign) ? -1 : 0;
  }
  if (quoted || depth > 0) {
    throw new InputError(
      `--set ${key}: ${text.slice(start)} lacks its closing ${quoted ? "quote" : "bracket"}.`,
    );
  }
  return [...values, text.slice(start)].map((value) => value.trim());
}

export function parseAxes(assignments: [key: string, text: string][] = []): Axes {
  return assignments.map(([key, text], index) => {
    const refuse = (reason: string): never => {
      throw new InputError(`--set ${key}: ${reason}`);
    };
    if (assignments.findIndex(([other]) => other === key) < index) {
      refuse(`is given twice. List all its values once, as ${key}=a,b.`);
    }
    const texts = splitValues(key, text);
    if (texts.includes("")) refuse('has an empty value. Remove a comma, or write "" for no text.');
    const values = texts.map(parseValue);
    const seen = new Set<string>();
    for (const value of values.map(spell)) {
      if (seen.has(value)) refuse(`lists ${value} twice. Use --seeds to repeat a cell.`);
      seen.add(value);
    }
    return [key, values];
  });
}

export function sha256(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}

/** A name that every file system takes. One that had to be changed ends in a hash of the values. */
function folderFor(pairs: [string, unknown][]): string {
  const words = pairs.map(([key, value]) => [key, spell(value)])
    .sort(([a], [b]) => a < b ? -1 : 1);
  const safe = (word: string): string => word.toLowerCase().replace(/[^\w.+-]+/g, "_");
  const name = words.map(([key, text]) => `${safe(key)}=${safe(text)}`).join(",").replace(
    /^[.-]|\.$/g,
    "_",
  );
  const exact = name === words.map((pair) => pair.join("=")).join(",") && name.length <= MAX_NAME;
  return exact
    ? name || "default"
    : `${name.slice(0, MAX_NAME)}@${sha256(JSON.stringify(words)).slice(0, 8)}`;
}

/** Every combination, with the last variable changing fastest. */
export function cellsOf(axes: Axes, seeds: number): Cell[] {
  const runs = axes.reduce((count, [, values]) => count * values.length, seeds);
  if (runs > MAX_RUNS) {
    throw new InputError(`The sweep has ${runs} runs, and the limit is ${MAX_RUNS}. Split it up.`);
  }
  let combinations: [string, unknown][][] = [[]];
  for (const [key, values] of axes) {
    combinations = combinations.flatMap((pairs) =>
      values.map((value): [string, unknown][] => [...pairs, [key, value]])
    );
  }
  return combinations.map((pairs) => {
    const assignments = pairs.filter((_, i) => axes[i][1].length > 1 || combinations.length === 1)
      .map(([key, value]) => `${key}=${spell(value)}`);
    const label = assignments.join(", ") || "default";
    return { set: Object.fromEntries(pairs), label, assignments, folder: folderFor(pairs) };
  });
}

/** The `--set` arguments that give these axes. */
export function axisArguments(axes: Axes): string[] {
  return axes.flatMap(([key, values]) => ["--set", `${key}=${values.map(spell).join(",")}`]);
}

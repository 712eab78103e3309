/** The settings of a class that a job names by a word or a file, such as `algorithm.alpha`. */
import { InputError } from "./errors.ts";
import { listNames, suggest } from "./suggest.ts";

/** What one setting may be. Without a default, a setting that is not given is `undefined`. */
export interface SettingRule {
  /** The value when none is given. */
  default?: number | string | boolean;
  /** Default: the type of `default`, or else `number`. */
  type?: "number" | "integer" | "string" | "boolean";
  /** The least value. */
  min?: number;
  /** The greatest value. */
  max?: number;
  /** The value must be greater than this. */
  above?: number;
  /** The value must be less than this. */
  below?: number;
  /** The only values allowed. */
  choices?: readonly string[];
}

/** A class's `static settings`: for each name its default value, or a rule. */
export type DeclaredSettings = Record<string, number | string | boolean | SettingRule>;

const TYPES: Record<string, [words: string, test: (value: unknown) => boolean]> = {
  number: ["a number", Number.isFinite],
  integer: ["a whole number", Number.isSafeInteger],
  string: ["text", (value) => typeof value === "string"],
  boolean: ["true or false", (value) => typeof value === "boolean"],
};

function declaredSettingsOf(type: object): DeclaredSettings | undefined {
  return (type as { settings?: DeclaredSettings }).settings;
}

function checked(given: unknown, rule: SettingRule, refuse: (why: string) => never): unknown {
  const type = rule.type ?? (rule.choices ? "string" : typeof (rule.default ?? 0));
  if (!Object.hasOwn(TYPES, type)) {
    refuse(`is declared with the type ${type}. ${suggest(type, Object.keys(TYPES))}`);
  }
  if (given === undefined || given === null) return rule.default;
  // The command line reads the name of a layer such as "4" as a number.
  const value = type === "string" && typeof given === "number" ? String(given) : given;
  const must = (words: string): never => refuse(`must be ${words}, not ${JSON.stringify(value)}.`);
  if (!TYPES[type][1](value)) must(TYPES[type][0]);
  if (rule.choices && !rule.choices.includes(value as string)) {
    refuse(`cannot be ${JSON.stringify(value)}. ${suggest(String(value), rule.choices)}`);
  }
  if (typeof value !== "number") return value;
  const { min = -Infinity, max = Infinity, above = -Infinity, below = Infinity } = rule;
  if (value < min) must(`at least ${min}`);
  if (value > max) must(`at most ${max}`);
  if (value <= above) must(`above ${above}`);
  if (value >= below) must(`below ${below}`);
  return value;
}

/** For each instance of a class that declares no settings, those that it has read so far. */
const reads = new WeakMap<object, Set<string>>();

const NONE_READ: ReadonlySet<string> = new Set();

export function settingsReadBy(instance: object): ReadonlySet<string> {
  return reads.get(instance) ?? NONE_READ;
}

/** Why a class has no use for a setting, if it declares its settings and this is not among them. */
export function whyUndeclared(instance: object, title: string, name: string): string | undefined {
  const declared = declaredSettingsOf(instance.constructor);
  if (!declared || Object.hasOwn(declared, name)) return undefined;
  const names = Object.keys(declared);
  return `${title} has ${
    names.length > 0 ? `only the settings ${listNames(names)}` : "no settings"
  }`;
}

/**
 * Builds a class with its declared settings, checked and with their defaults. A class that declares
 * none gets all that were given. `prefix` goes before a setting's name in messages.
 */
export function buildWithSettings<T extends object>(
  type: new (settings: never) => T,
  given: Record<string, unknown>,
  prefix: string,
): T {
  const declared = declaredSettingsOf(type);
  const settings: Record<string, unknown> = {};
  for (const [name, rule] of Object.entries(declared ?? {})) {
    const full = typeof rule === "object" && rule ? rule : { default: rule };
    settings[name] = checked(given[name], full, (why) => {
      throw new InputError(`${prefix}${name} ${why}`);
    });
  }
  const watched = declared ? [] : Object.entries(given);
  if (watched.length === 0) return new type(settings as never);
  const read = new Set<string>();
  for (let [name, value] of watched) {
    Object.defineProperty(settings, name, {
      enumerable: true,
      get: () => (read.add(name), value),
      set: (next) => void (value = next),
    });
  }
  const instance = new type(settings as never);
  reads.set(instance, read);
  return instance;
}

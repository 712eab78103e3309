/** OmegaConf's `${...}` (https://omegaconf.readthedocs.io/en/latest/grammar.html). */
import { nearest, suggest } from "../../core/suggest.ts";
import {
  decimal,
  environment,
  Float,
  isScalar,
  type Node,
  pythonText,
  type Resolver,
  type Value,
} from "./tree.ts";
import { errorAt, type Place, Scanner } from "./value.ts";

/** Where a string stands. `parents` are the containers around it, from the top down. */
export interface Scope {
  resolver: Resolver;
  parents: Node[];
  place: Place;
}

/** OmegaConf's mark for a value that has yet to be filled in. */
const MISSING = "???";
const SPACE = /[ \t]*/y;
const PATH_TEXT = /[^\s\\{}():'"$]+|\$/y;
/** Spaces count only inside an argument, not at its end. */
const ARGUMENT_TEXT = /\\[\\()[\]{}:=, \t]|[^\s\\,[\]{}'"$]+|[\\$]|[ \t]+(?![ \t,\]}]|$)/y;
const FUNCTION_NAME = /[\w.-]+(?=[ \t]*:)/y;

/** The value at a path such as `a.b[0]`. Each leading dot goes one container up from the string. */
function select(scope: Scope, path: string, required: boolean): Value | undefined {
  const { resolver, parents } = scope;
  const dots = path.search(/[^.]|$/);
  let value = resolver.force(dots === 0 ? parents[0] : parents.at(-dots));
  let guess: string | undefined;
  for (const key of path.match(/[^.[\]]+/g) ?? []) {
    if (value instanceof Map) {
      if (required && !value.has(key)) guess = nearest(key, value.keys());
      value = resolver.force(value.get(key));
    } else if (Array.isArray(value) && /^-?\d+$/.test(key)) {
      value = resolver.force(value.at(Number(key)));
    } else value = undefined;
  }
  if (value !== undefined && value !== MISSING) return value;
  if (!required) return undefined;
  const remedy = guess ? `Did you mean "${guess}"?` : `Set it, or write \\\${ for a plain \${.`;
  throw errorAt(scope.place, `\${${path}} is not set in the file. ${remedy}`);
}

/** Python's `str`, lists and dictionaries included. */
function textOf(scope: Scope, value: Value): string {
  const { resolver, place } = scope;
  const item = (node: Node): string => {
    const inner = resolver.force(node) ?? null;
    const text = resolver.descend(place, () => textOf(scope, inner));
    return typeof inner === "string" ? `'${text}'` : text;
  };
  let text: string;
  if (isScalar(value)) text = pythonText(value);
  else if (Array.isArray(value)) text = `[${value.map(item).join(", ")}]`;
  else text = `{${Array.from(value, ([key, node]) => `${item(key)}: ${item(node)}`).join(", ")}}`;
  resolver.spend(place, 1, text.length);
  return text;
}

function selectMap(scope: Scope, path: Value): Map<string, Node> {
  const value = select(scope, textOf(scope, path), true);
  if (!(value instanceof Map)) {
    throw errorAt(scope.place, `"${textOf(scope, path)}" has no keys. Name a mapping.`);
  }
  scope.resolver.spend(scope.place, value.size);
  return value;
}

/** The resolvers that OmegaConf has built in. `fallback` is their second argument, if any. */
const FUNCTIONS = new Map<string, (scope: Scope, argument: Value, fallback?: Value) => Value>([
  ["oc.env", (scope, argument, fallback) => {
    const name = textOf(scope, argument);
    const value = environment(name) ?? fallback;
    if (value !== undefined) return value === null ? null : textOf(scope, value);
    throw errorAt(
      scope.place,
      `the environment variable ${name} is not set. Set it, or write \${oc.env:${name},DEFAULT}.`,
    );
  }],
  ["oc.select", (scope, path, fallback = null) => {
    const value = select(scope, textOf(scope, path), false);
    return value === undefined ? fallback : value;
  }],
  [
    "oc.decode",
    (scope, text) => text === null ? null : new Reader(scope, textOf(scope, text)).decode(),
  ],
  ["oc.dict.keys", (scope, path) => [...selectMap(scope, path).keys()]],
  ["oc.dict.values", (scope, path) => [...selectMap(scope, path).values()]],
]);

/** What an argument means when it has no quotes. */
function typed(word: string): Value {
  if (/^(true|false|null)$/i.test(word)) return JSON.parse(word.toLowerCase());
  if (/^([+-]?inf|nan)$/i.test(word)) return new Float(Number(word.replace(/inf/i, "Infinity")));
  const digits = word.replace(/(?<=\d)_(?=\d)/g, "");
  return /^[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(digits) ? decimal(digits) : word;
}

/** Evaluates a string as it reads it. */
class Reader extends Scanner {
  constructor(readonly scope: Scope, text: string) {
    super(scope.place.path, text);
  }

  /** Text up to `quote` or the end. An interpolation that stands alone keeps its type. */
  template(quote = ""): Value {
    const pieces: Value[] = [];
    while (this.next !== quote && this.next !== "") {
      const slashes = this.take(/\\+/y);
      if (slashes) {
        // Backslashes are special only before `${` or the closing quote.
        const special = ["${", quote].find((s) => s !== "" && this.text.startsWith(s, this.offset));
        pieces.push(special ? slashes.slice(0, slashes.length >> 1) : slashes);
        if (special && slashes.length % 2 === 1) pieces.push(this.take(special) ?? "");
      } else if (this.take("${")) pieces.push(this.#interpolation());
      else pieces.push(this.take(/[^][^\\$'"]*/y) ?? "");
    }
    return pieces.length === 1 && quote === "" ? pieces[0] : this.#concatenate(pieces);
  }

  /** The whole text as one argument. */
  decode(): Value {
    const value = this.#argument();
    if (this.next !== "") throw this.#malformed();
    return value;
  }

  #concatenate(pieces: Value[]): string {
    return pieces.map((piece) => textOf(this.scope, piece)).join("");
  }

  #malformed(): Error {
    return errorAt(
      this.scope.place,
      `${JSON.stringify(this.text.slice(0, 80))} is not a valid interpolation. ` +
        "Write ${a.b} or ${oc.env:NAME,DEFAULT}, or \\${ for a plain ${.",
    );
  }

  #require(token: string): void {
    this.take(SPACE);
    if (!this.take(token)) throw this.#malformed();
  }

  /** What follows `${`. */
  #interpolation(): Value {
    return this.scope.resolver.descend(this.scope.place, () => {
      this.take(SPACE);
      const name = this.take(FUNCTION_NAME);
      if (name) return this.#call(name);
      const path = this.#concatenate(this.#pieces(PATH_TEXT));
      this.#require("}");
      if (!/[^.]/.test(path)) throw this.#malformed();
      return select(this.scope, path, true) ?? null;
    });
  }

  #call(name: string): Value {
    const call = FUNCTIONS.get(name);
    if (!call) {
      throw errorAt(
        this.scope.place,
        `the resolver "${name}" is not supported. ${suggest(name, FUNCTIONS.keys())}`,
      );
    }
    this.#require(":");
    const [argument, fallback, ...others] = this.#sequence("}", () => this.#argument());
    if (argument === undefined || others.length > 0) throw this.#malformed();
    return call(this.scope, argument, fallback);
  }

  /** Runs of `plain` text and the values of interpolations, for as long as either comes next. */
  #pieces(plain: RegExp): Value[] {
    const pieces: Value[] = [];
    while (true) {
      const piece = this.take("${")
        ? this.#interpolation()
        : this.take(plain)?.replace(/^\\(?=.)/, "");
      if (piece === undefined) return pieces;
      pieces.push(piece);
    }
  }

  #sequence<T>(closing: string, readItem: () => T): T[] {
    const items: T[] = [];
    this.take(SPACE);
    if (this.take(closing)) return items;
    do items.push(this.scope.resolver.descend(this.scope.place, readItem)); while (
      this.take(/[ \t]*,/y)
    );
    this.#require(closing);
    return items;
  }

  #argument(): Value {
    this.take(SPACE);
    if (this.take("[")) return this.#sequence("]", () => this.#argument());
    if (this.take("{")) {
      return new Map(this.#sequence("}", () => {
        const key = this.take(/[^:,{}]*/y)?.trim() ?? "";
        this.#require(":");
        return [key, this.#argument()];
      }));
    }
    const quote = this.take(/['"]/y);
    if (quote) {
      const text = this.template(quote);
      this.#require(quote);
      return text;
    }
    const start = this.offset;
    const pieces = this.#pieces(ARGUMENT_TEXT);
    if (!this.text.slice(start, this.offset).includes("${")) return typed(pieces.join(""));
    return pieces.length === 1 ? pieces[0] : this.#concatenate(pieces);
  }
}

/** The value of a string that holds `${`. */
export function interpolate(text: string, scope: Scope): Value {
  scope.resolver.spend(scope.place, 0, text.length);
  return new Reader(scope, text).template();
}

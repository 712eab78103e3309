/**
 * The syntax of HOCON (https://github.com/lightbend/config/blob/main/HOCON.md), in the dialect of
 * pyhocon, which NVFlare reads it with: unquoted text may hold `:` and `//`, `True` is a boolean,
 * an unknown escape is kept, and `+=` joins two lists.
 */
import { dirname, join, win32 } from "node:path";
import { decimal, type Scalar } from "./tree.ts";
import { errorAt, MAX_CONFIG_BYTES, MAX_DEPTH, type Place, Scanner, TOO_DEEP } from "./value.ts";
import { statOf } from "../files.ts";
import { readText } from "../text.ts";

/** A dotted key is written out as nested objects, and an include as the fields it brings. */
export type Field = [key: string, value: Expression];

export interface Substitution {
  kind: "substitution";
  path: string[];
  optional: boolean;
  /** If it points at or into its own field: the rest of the path, within the earlier value. */
  withinEarlier?: string[];
}

export type Expression =
  & { place: Place }
  & (
    | { kind: "scalar"; value: Scalar }
    | { kind: "list"; items: Expression[] }
    | { kind: "object"; fields: Field[] }
    | { kind: "join"; parts: Part[] }
    | Substitution
  );

/** One of the values that stand side by side on a line, with the spaces that follow it. */
export interface Part {
  value: Expression;
  gap: string;
}

/** The keys that lead to a value from the top. A list's item counts as `null`. */
type Trail = (string | null)[];

const MAX_INCLUDES = 100;

const GAP = /[^\S\n]*/y;
const COMMENT = /(?:#|\/\/)[^\n]*/y;
const KEY_WORDS = /(?:[^\n$"{}[\]:=,+#`^?!@*&\\./]|\/(?!\/))+/y;
const QUOTED = /"(?:[^"\\\n]|\\.)*"/y;
const TRIPLE_QUOTED = /"""[^]*?"{3,}/y;
const UNQUOTED = /(?:[^\s$"{}[\]=,+#`^?!@*&\\]|\\.)+/y;
/** A number, boolean or null counts as one only if it is the whole value. */
const LITERAL =
  /(?:[+-]?(?:\d*\.\d+|\d+)(?:e[+-]?\d+)?|true|false|null)(?=[^\S\n]*(?:$|[\n,}\]#]|\/\/))/iy;
const VALUE_END = /$|(?=[\n,}\]#]|\/\/)/y;
/** A value may start on the line after its key, unless that line is plainly the next field. */
const FIELD_START = /(?:"[^"\n]*"|[\w.-]+)[^\S\n]*(?:\+?=|:\s|\{)/y;
const INCLUDE = /include[^\S\n]*(?="|(?:required|file|url|package|classpath)[^\S\n]*\()/iy;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t" };
const QUOTE_IT = "Put text with such characters in double quotes.";

function unescape(text: string): string {
  return text.replace(/\\([\\nrt=#!"])/g, (_, letter: string) => ESCAPES[letter] ?? letter);
}

class Parser extends Scanner {
  /** `includers` are the files that led here; `includes` counts over all files. */
  constructor(
    path: string,
    text: string,
    readonly includers: string[],
    readonly includes: { count: number; length: number },
  ) {
    super(path, text);
  }

  document(trail: Trail): Expression {
    this.#skip();
    const { place } = this;
    const value: Expression = /[[{]/.test(this.next)
      ? this.#part(trail)
      : { kind: "object", fields: this.#fields(trail), place };
    this.#skip(/[\s,]+/y);
    if (this.next === "") return value;
    throw this.expected("the end of the file", "Check that the brackets match.");
  }

  #skip(space = /\s+/y): void {
    while (this.take(space) ?? this.take(COMMENT));
  }

  /** Skips to the next field or item, and tells whether there is one. */
  #more(): boolean {
    this.#skip(/[\s,]+/y);
    return /[^\]}]/.test(this.next);
  }

  #fields(trail: Trail): Field[] {
    const fields: Field[][] = [];
    while (this.#more()) {
      fields.push(this.take(INCLUDE) ? this.#include(trail) : [this.#field(trail)]);
    }
    return fields.flat();
  }

  #quoted(): string {
    const triple = this.text.startsWith('"""', this.offset);
    const token = this.take(triple ? TRIPLE_QUOTED : QUOTED);
    if (!token) throw errorAt(this, "this string is never closed. Add the closing quote.");
    return triple ? token.slice(3, -3) : unescape(token.slice(1, -1));
  }

  #keys(): string[] {
    const keys: string[] = [];
    do {
      this.take(GAP);
      const key = this.next === '"' ? this.#quoted() : this.take(KEY_WORDS)?.trimEnd();
      if (key === undefined) throw this.expected("a key", QUOTE_IT);
      keys.push(key);
      this.take(GAP);
    } while (this.take("."));
    return keys;
  }

  #field(outer: Trail): Field {
    const { place } = this;
    const keys = this.#keys();
    const trail = [...outer, ...keys];
    if (trail.length > MAX_DEPTH) throw errorAt(place, TOO_DEEP);
    const keyEnd = this.offset;
    this.#skip();
    const operator = this.take(/[:=]|\+=/y);
    if (!operator && this.next !== "{") {
      this.offset = keyEnd;
      throw this.expected("'=', ':' or '{'", `Give the key a value. ${QUOTE_IT}`);
    }
    this.take(GAP);
    const lineEnd = this.offset;
    this.#skip();
    if (operator && this.offset > lineEnd && this.take(FIELD_START)) {
      throw errorAt(place, `"${keys.join(".")}" has no value. Give it one, or write "" for none.`);
    }
    let value = operator ? this.#value(trail) : this.#part(trail);
    if (operator === "+=") {
      if (value.kind === "scalar" && typeof value.value !== "string") {
        throw errorAt(value.place, "+= joins two lists. Put the value in [brackets].");
      }
      const earlier: Expression = {
        kind: "substitution",
        path: keys,
        optional: true,
        withinEarlier: [],
        place,
      };
      value = { kind: "join", parts: [{ value: earlier, gap: " " }, { value, gap: "" }], place };
    }
    for (const key of keys.slice(1).reverse()) {
      value = { kind: "object", fields: [[key, value]], place };
    }
    return [keys[0], value];
  }

  #value(trail: Trail): Expression {
    const { place } = this;
    const literal = this.take(LITERAL)?.toLowerCase();
    if (literal) {
      const value = /\d/.test(literal) ? decimal(literal) : JSON.parse(literal);
      return { kind: "scalar", value, place };
    }
    const parts: Part[] = [];
    while (this.take(VALUE_END) === undefined) {
      parts.push({ value: this.#part(trail), gap: this.take(GAP) ?? "" });
      while (this.take(/\\\n[^\S\n]*/y));
    }
    if (parts.length === 0) return { kind: "scalar", value: "", place };
    return parts.length === 1 ? parts[0].value : { kind: "join", parts, place };
  }

  #part(trail: Trail): Expression {
    const { place } = this;
    if (this.take(INCLUDE)) {
      throw errorAt(place, 'an include cannot be a value. Write key { include "file" }.');
    }
    if (this.next === '"') return { kind: "scalar", value: this.#quoted(), place };
    if (this.take("${")) return { ...this.#substitution(trail), place };
    const opening = this.take(/[[{]/y);
    if (!opening) {
      const word = this.take(UNQUOTED);
      if (word) return { kind: "scalar", value: unescape(word), place };
      throw this.expected("a value, a comma or a new line", QUOTE_IT);
    }
    if (trail.length >= MAX_DEPTH) throw errorAt(place, TOO_DEEP);
    const value: Expression = opening === "{"
      ? { kind: "object", fields: this.#fields(trail), place }
      : { kind: "list", items: this.#items([...trail, null]), place };
    const closing = opening === "{" ? "}" : "]";
    if (this.take(closing)) return value;
    if (this.next === "") {
      throw errorAt(place, `this '${opening}' is never closed. Add '${closing}'.`);
    }
    throw this.expected(`'${closing}'`, "Check that the brackets match.");
  }

  #items(trail: Trail): Expression[] {
    const items: Expression[] = [];
    while (this.#more()) items.push(this.#value(trail));
    return items;
  }

  #substitution(trail: Trail): Substitution {
    const optional = this.take("?") !== undefined;
    const path = this.#keys();
    if (!this.take("}")) throw this.expected("'}'", "Write a substitution as ${a.b} or ${?a.b}.");
    const own = trail.every((key, i) => key === path[i]);
    const withinEarlier = own ? path.slice(trail.length) : undefined;
    return { kind: "substitution", path, optional, withinEarlier };
  }

  #include(trail: Trail): Field[] {
    const { place } = this;
    const required = this.take(/required\s*\(\s*/y);
    const source = this.take(/\w+\s*\(\s*/y);
    if (this.next !== '"') throw this.expected("a file's name", "Put it in double quotes.");
    const name = this.#quoted();
    for (const opened of [source, required]) {
      if (opened && !this.take(/\s*\)/y)) throw this.expected("')'", "Close the include.");
    }
    const local = /^file\b/.test(source ?? "file") && !name.includes("://");
    // Windows' rule for an absolute path covers the POSIX one.
    if (!local || win32.isAbsolute(name) || /[*?]/.test(name)) {
      throw errorAt(
        place,
        "a URL, package, absolute path or pattern is never included. " +
          "Copy the file into the job, and name it relative to this one.",
      );
    }
    const path = join(dirname(this.path), name);
    if (!statOf(path)) {
      if (required) throw errorAt(place, `${path} does not exist. Check the name.`);
      return [];
    }
    const includers = [...this.includers, Deno.realPathSync(this.path)];
    if (includers.includes(Deno.realPathSync(path))) {
      throw errorAt(place, `${path} includes itself, directly or not. Break the cycle.`);
    }
    const text = readText(path, MAX_CONFIG_BYTES);
    this.includes.length += text.length;
    if (++this.includes.count > MAX_INCLUDES || this.includes.length > MAX_CONFIG_BYTES) {
      throw errorAt(
        place,
        `the includes come to more than ${MAX_INCLUDES} files or ${MAX_CONFIG_BYTES} characters. ` +
          "Include less.",
      );
    }
    const included = new Parser(path, text, includers, this.includes).document(trail);
    if (included.kind === "object") return included.fields;
    throw errorAt(place, `${path} holds a list. An included file must hold named values.`);
  }
}

/** The file's syntax tree, with the files that it includes. */
export function parseHoconSyntax(text: string, path: string): Expression {
  return new Parser(path, text, [], { count: 0, length: 0 }).document([]);
}

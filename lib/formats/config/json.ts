/**
 * JSON as Python reads it, `NaN` and `Infinity` included. `JSON.parse` takes neither, often names
 * no place for an error, and has no limit of depth.
 */
import { errorAt, MAX_DEPTH, Scanner, TOO_DEEP } from "./value.ts";

const SPACE = /[ \t\n\r]*/y;
const NUMBER = /(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|NaN|-?Infinity)(?![\w.])/y;
const WORD = /(?:true|false|null)\b/y;
// deno-lint-ignore no-control-regex
const STRING_PART = /[^"\\\0-\x1f]+|\\["\\/bfnrt]|\\u[\da-fA-F]{4}/y;

/** Remedies for what people commonly write instead of JSON. */
const SLIPS: [start: RegExp, remedy: string][] = [
  [/^(#|\/[/*])/, "JSON has no comments: remove it, or rename the file to .conf."],
  [/^['‘’“”„]/, 'Use straight double quotes (").'],
  [/^(True|False|None)\b/, "Write true, false or null."],
  [/^[^\S \t\n\r]|^\p{Cf}/u, "Replace it with a plain space."],
  [/^$/, "The file is empty or cut short."],
];

function unexpected(scanner: Scanner, wanted: string, remedy: string): Error {
  const rest = scanner.text.slice(scanner.offset, scanner.offset + 6);
  return scanner.expected(wanted, SLIPS.find(([start]) => start.test(rest))?.[1] ?? remedy);
}

function readString(scanner: Scanner): string {
  const start = scanner.offset++;
  while (scanner.take(STRING_PART));
  if (scanner.take('"')) return JSON.parse(scanner.text.slice(start, scanner.offset));
  if (scanner.next === "\\") {
    throw errorAt(scanner, "this backslash starts no escape. Write \\\\, or / in a path.");
  }
  throw scanner.expected('a closing "', "Close the string; within it, write \\n and \\t.");
}

function readItems<T>(scanner: Scanner, close: string, readItem: () => T): T[] {
  const items: T[] = [];
  scanner.take(SPACE);
  while (!scanner.take(close)) {
    if (items.length > 0) {
      const comma = scanner.offset;
      if (!scanner.take(",")) {
        throw unexpected(scanner, `',' or '${close}'`, "Add the missing one.");
      }
      scanner.take(SPACE);
      if (scanner.next === close) {
        throw errorAt({ ...scanner, offset: comma }, "nothing follows this comma. Remove it.");
      }
    }
    items.push(readItem());
  }
  return items;
}

function readField(scanner: Scanner, depth: number): [string, unknown] {
  if (scanner.next !== '"') throw unexpected(scanner, "a key", "Put keys in double quotes.");
  const key = readString(scanner);
  scanner.take(SPACE);
  if (!scanner.take(":")) throw unexpected(scanner, "':'", "Put a colon after the key.");
  return [key, readValue(scanner, depth)];
}

function readBareValue(scanner: Scanner, depth: number): unknown {
  if (scanner.next === '"') return readString(scanner);
  if (depth >= MAX_DEPTH && /[[{]/.test(scanner.next)) throw errorAt(scanner, TOO_DEEP);
  if (scanner.take("[")) return readItems(scanner, "]", () => readValue(scanner, depth + 1));
  if (scanner.take("{")) {
    return Object.fromEntries(readItems(scanner, "}", () => readField(scanner, depth + 1)));
  }
  const number = scanner.take(NUMBER);
  if (number) return Number(number);
  const word = scanner.take(WORD);
  if (word) return JSON.parse(word);
  throw unexpected(scanner, "a value", "Put text in double quotes, and write numbers like 0.5.");
}

/** A value, with the white space around it. */
function readValue(scanner: Scanner, depth: number): unknown {
  scanner.take(SPACE);
  const value = readBareValue(scanner, depth);
  scanner.take(SPACE);
  return value;
}

/** Of a key that is repeated, the last value counts. */
export function parseJson(text: string, path: string): unknown {
  const scanner = new Scanner(path, text);
  const value = readValue(scanner, 0);
  if (scanner.next !== "") {
    throw unexpected(scanner, "the end of the file", "Check that the brackets match.");
  }
  return value;
}

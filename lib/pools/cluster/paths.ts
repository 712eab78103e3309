/** Translates one machine's paths into another's, wherever they occur in plain data. */
import { Buffer } from "node:buffer";
import { decodePlain, encodePlain } from "../../formats/plain.ts";

/** Replaces every string in `value`, in place, and gives it back. Keys stay as they are. */
export function replaceStrings<T>(value: T, replace: (text: string) => string): T {
  const seen = new Set<object>();
  const visit = (item: unknown): unknown => {
    if (typeof item === "string") return replace(item);
    if (typeof item !== "object" || !item || ArrayBuffer.isView(item) || seen.has(item)) {
      return item;
    }
    seen.add(item);
    if (item instanceof Map) item.forEach((inner, key) => item.set(key, visit(inner)));
    else if (item instanceof Set) {
      const members = [...item].map(visit);
      item.clear();
      for (const member of members) item.add(member);
    } else for (const [key, inner] of Object.entries(item)) Reflect.set(item, key, visit(inner));
    return item;
  };
  return visit(value) as T;
}

const WINDOWS_PATH = /^([a-z]:[\\/]|\\\\)/i;
const NAME = String.raw`[\p{L}\p{N}_-]`;

/** Windows takes either separator, and a drive's letter in either case. */
function patternOf(path: string): string {
  if (!WINDOWS_PATH.test(path)) return RegExp.escape(path);
  const spell = (name: string): string =>
    /^[a-z]:$/i.test(name)
      ? `[${name[0].toLowerCase()}${name[0].toUpperCase()}]:`
      : RegExp.escape(name);
  return path.split(/[\\/]/).map(spell).join(String.raw`[\\/]`);
}

/** Gives the rest of a path, at the start of `text`, the separators of the system of `to`. */
function convertSeparators(text: string, from: string, to: string): string {
  const [fromWindows, toWindows] = [from, to].map((path) => WINDOWS_PATH.test(path));
  if (fromWindows === toWindows) return text;
  // A name may have spaces, so the path goes on to a character that Windows forbids in names.
  if (fromWindows) {
    return text.replace(/^[\\/][^<>:"|?*\r\n]*/, (rest) => rest.replaceAll("\\", "/"));
  }
  // A slash after a space may belong to the text around the path, and Windows accepts it anyway.
  return text.replace(/^\/[^\s"']*/, (rest) => rest.replaceAll("/", "\\"));
}

export class PathMap {
  /** The longest path comes first, and each has a group in `#pattern`. */
  readonly #pairs: [from: string, to: string][];
  readonly #pattern: RegExp;
  /** The longest name in each path, as encoded data spells it. */
  readonly #needles: string[];

  /** Each pair is a path or a file URL, and what takes its place. There is at least one. */
  constructor(pairs: [from: string, to: string][]) {
    this.#pairs = pairs.toSorted(([a], [b]) => b.length - a.length);
    // "/a/app" is not in "/a/app2", "/a/app.old" or "/b/a/app", but it is in "Read /a/app."
    const paths = this.#pairs.map(([from]) => `(${patternOf(from)})`).join("|");
    this.#pattern = new RegExp(`(?<!${NAME}|\\.)(?:${paths})(?!\\.?${NAME})`, "gu");
    this.#needles = pairs.map(([from]) => {
      const names = from.replace(WINDOWS_PATH, "").split(/[\\/]/);
      return JSON.stringify(names.reduce((a, b) => b.length > a.length ? b : a)).slice(1, -1);
    });
  }

  reversed(): PathMap {
    return new PathMap(this.#pairs.map(([from, to]) => [to, from]));
  }

  readonly text = (text: string): string => {
    const matches = [...text.matchAll(this.#pattern)];
    const translated = matches.map((match, i) => {
      const [from, to] = this.#pairs[match.slice(1).findIndex((group) => group !== undefined)];
      const rest = text.slice(match.index + match[0].length, matches[i + 1]?.index);
      return to + convertSeparators(rest, from, to);
    });
    return text.slice(0, matches[0]?.index) + translated.join("");
  };

  /** In place. */
  value<T>(value: T): T {
    return replaceStrings(value, this.text);
  }

  /** For what `encodePlain` made. It is decoded only if it may hold one of the paths. */
  encoded(bytes: Uint8Array | undefined): Uint8Array | undefined {
    if (!bytes) return undefined;
    const view = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    if (!this.#needles.some((needle) => view.includes(needle))) return bytes;
    return encodePlain(this.value(decodePlain(bytes)), "Data with a path");
  }
}

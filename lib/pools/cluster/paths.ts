/** Clients' tasks one machine's paths into another's, wherever they occur in plain data. */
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

export class PathMap {
  readonly #pairs: Map<string, string>;
  readonly #pattern: RegExp;
  /** The paths as encoded data spells them. */
  readonly #needles: string[];

  /** Each pair is a path or a file URL, and what takes its place. There is at least one. */
  constructor(pairs: [from: string, to: string][]) {
    this.#pairs = new Map(pairs);
    const longestFirst = [...this.#pairs.keys()].sort((a, b) => b.length - a.length);
    // "/a/app" is not in "/a/app2", "/a/app.old" or "/b/a/app", but it is in "Read /a/app."
    const name = String.raw`[\p{L}\p{N}_-]`;
    const paths = longestFirst.map(RegExp.escape).join("|");
    this.#pattern = new RegExp(`(?<!${name}|\\.)(?:${paths})(?!\\.?${name})`, "gu");
    this.#needles = longestFirst.map((path) => JSON.stringify(path).slice(1, -1));
  }

  reversed(): PathMap {
    return new PathMap([...this.#pairs].map(([from, to]) => [to, from]));
  }

  readonly text = (text: string): string =>
    text.replace(this.#pattern, (path) => this.#pairs.get(path)!);

  /** In place. */
  value<T>(value: T): T {
    return replaceStrings(value, this.text);
  }

  /** For what `encodePlain` made. It is decoded only if it holds one of the paths. */
  encoded(bytes: Uint8Array | undefined): Uint8Array | undefined {
    if (!bytes) return undefined;
    const view = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    if (!this.#needles.some((needle) => view.includes(needle))) return bytes;
    return encodePlain(this.value(decodePlain(bytes)), "Data with a path");
  }
}

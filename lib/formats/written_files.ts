/**
 * The list of files that Covey has written in a workspace during the present run.
 *
 * It tells Covey's files from those of anyone else, so that only Covey's are replaced or deleted.
 * It is a file, since every thread of the run adds to it and since it must outlast a kill. Its
 * first line is a `Header`, and each later one is `[name, stamp]`. A stamp of `null` says that
 * someone else's file of that name was moved aside.
 */
import { Buffer } from "node:buffer";
import { dirname, join, relative, resolve, sep } from "node:path";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { lstatOf, move } from "./entries.ts";

export const WRITTEN_FILES = `${ENTRIES.own}/written.jsonl`;

interface Header {
  /** Differs for each run. */
  id: number;
  /** The run's process. Another one that writes in the workspace does so for the user. */
  pid: number;
  /** The folder for files that are in the way, relative to the workspace. */
  aside: string;
}

const HEADER_BYTES = 256;
const MOST_FOLDERS = 1000;
const block = Buffer.alloc(1 << 16);

/** Changes whenever the file does. It is `undefined` if there is no file. */
export function stampOf(path: string): string | undefined {
  const info = lstatOf(path);
  return info && `${info.size}@${info.mtime?.getTime()}`;
}

function parseLine<T>(line: string): T | undefined {
  try {
    return JSON.parse(line);
  } catch {
    return undefined; // A full disk cut it short.
  }
}

export class WrittenFiles {
  /** The list that this thread used last, which it need not read again from the start. */
  static #recent?: WrittenFiles;
  /** The files that were moved aside, because Covey had to write in their place. */
  readonly moved = new Set<string>();
  /** The last two stamps of each file, since a kill may come between listing and renaming. */
  readonly #stamps = new Map<string, string[]>();
  /** The folders that `around` has found to belong to this list. */
  readonly #folders = new Set<string>();
  #offset = 0;

  private constructor(readonly root: string, readonly header: Header) {}

  /** The text of a new list, which begins with these files as they are now. */
  static start(root: string, aside: string, names: Iterable<string>): string {
    const header: Header = { id: Math.random(), pid: Deno.pid, aside };
    const lines = [header, ...[...names].map((name) => [name, stampOf(join(root, name))])];
    return lines.map((line) => `${JSON.stringify(line)}\n`).join("");
  }

  /** The list of a workspace whose run is going or was killed. */
  static read(root: string): WrittenFiles | undefined {
    const path = join(root, WRITTEN_FILES);
    if (!lstatOf(path)) return undefined;
    using file = Deno.openSync(path);
    const start = block.toString("utf8", 0, file.readSync(block.subarray(0, HEADER_BYTES)) ?? 0);
    const header = parseLine<Header>(start.split("\n")[0]);
    if (!header) return undefined;
    let list = WrittenFiles.#recent;
    if (list?.root !== root || list.header.id !== header.id) {
      list = WrittenFiles.#recent = new WrittenFiles(root, header);
    }
    list.#readNewLines(file);
    return list;
  }

  /** The list that a file belongs on, if it lies in a workspace where this process has a run. */
  static around(path: string): WrittenFiles | undefined {
    const [folder, recent] = [dirname(resolve(path)), WrittenFiles.#recent];
    // Looking for a list in each parent folder would take longer than writing a small file.
    if (recent && recent.#folders.has(folder) && WrittenFiles.read(recent.root) === recent) {
      return recent;
    }
    for (let inner = resolve(path), root; (root = dirname(inner)) !== inner; inner = root) {
      if (inner.endsWith(sep + ENTRIES.own)) return undefined;
      const list = WrittenFiles.read(root);
      if (!list) continue;
      if (list.header.pid !== Deno.pid) return undefined;
      if (list.#folders.size < MOST_FOLDERS) list.#folders.add(folder);
      return list;
    }
  }

  #readNewLines(file: Deno.FsFile): void {
    for (;;) {
      file.seekSync(this.#offset, Deno.SeekMode.Start);
      const length = block.subarray(0, file.readSync(block) ?? 0).lastIndexOf("\n");
      if (length < 0) return;
      this.#offset += length + 1;
      for (const line of block.toString("utf8", 0, length).split("\n")) {
        const entry = parseLine<[string, string | null]>(line);
        if (!Array.isArray(entry)) continue;
        const [name, stamp] = entry;
        if (stamp === null) this.moved.add(name);
        else this.#stamps.set(name, [stamp, ...this.#stamps.get(name)?.slice(0, 1) ?? []]);
      }
    }
  }

  #nameOf(path: string): string {
    return relative(this.root, path).replaceAll(sep, "/");
  }

  #append(name: string, stamp: string | null): void {
    const line = `${JSON.stringify([name, stamp])}\n`;
    Deno.writeTextFileSync(join(this.root, WRITTEN_FILES), line, { append: true, create: false });
  }

  /** Whether the file of this name is there as Covey wrote it. */
  has(name: string): boolean {
    return !!this.#stamps.get(name)?.includes(stampOf(join(this.root, name)) ?? "");
  }

  /** The same, by path. */
  isIntact(path: string): boolean {
    return this.has(this.#nameOf(path));
  }

  /** Lists the file at `path`. `draft` is where it lies until it is renamed. */
  add(path: string, draft = path): void {
    this.#append(this.#nameOf(path), stampOf(draft) ?? "");
  }

  /** Moves aside what is at `path`, unless Covey wrote it. */
  protect(path: string): void {
    if (this.isIntact(path) || !lstatOf(path)) return;
    const name = this.#nameOf(path);
    this.#append(name, null);
    move(path, join(this.root, this.header.aside, name));
  }
}

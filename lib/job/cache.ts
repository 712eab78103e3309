/**
 * Keeps the bundled jobs that were downloaded. Each version of a job has a folder of its own, named
 * by its content, so a new download never changes the files under a run.
 */
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { nodeProcess } from "../core/node.ts";
import { InputError } from "../core/errors.ts";
import { rename } from "../formats/entries.ts";
import { reasonOf, statOf } from "../formats/files.ts";
import type { Files } from "./own_files.ts";

/** Where the downloaded jobs are kept. */
export function cacheFolder(): string {
  const chosen = Deno.env.get("DENO_DIR") || Deno.env.get("XDG_CACHE_HOME") ||
    Deno.env.get("LOCALAPPDATA");
  const usual = Deno.build.os === "darwin" ? "Library/Caches" : ".cache";
  return join(chosen || join(homedir(), usual), "covey");
}

function digest(parts: (string | Uint8Array)[]): string {
  const hash = nodeProcess().getBuiltinModule("node:crypto").createHash("sha256");
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest("hex").slice(0, 20);
}

function versionOf(files: Files): string {
  return digest([...files].flat());
}

export class JobCache {
  readonly #root: string;
  readonly #name: string;
  /** The file that names the version last downloaded from this URL, and then its paths. */
  readonly #note: string;

  constructor(from: URL, name: string, root: string = cacheFolder()) {
    this.#root = root;
    this.#name = name;
    this.#note = join(this.#root, "latest", digest([from.href, name]));
  }

  /** The folder of the last download, if it is still as it was. */
  latest(): string | undefined {
    try {
      const [version, ...paths] = Deno.readTextFileSync(this.#note).split("\n");
      if (paths.length > 0 && this.#holds(version, paths)) return this.#folder(version);
    } catch {
      // Nothing has been downloaded yet.
    }
  }

  /** Gives a folder with these files. Several processes may store the same job at once. */
  store(files: Files): string {
    const [version, paths] = [versionOf(files), [...files.keys()]];
    const folder = this.#folder(version);
    try {
      if (!this.#holds(version, paths)) {
        for (const [path, bytes] of files) this.#put(join(folder, path), bytes);
      }
      if (this.latest() !== folder) {
        this.#put(this.#note, new TextEncoder().encode([version, ...paths].join("\n")));
      }
      return folder;
    } catch (error) {
      throw new InputError(
        `Cannot keep the job ${this.#name} in ${this.#root}: ${reasonOf(error)}. ` +
          "Set DENO_DIR to a folder that you can write to.",
      );
    }
  }

  #folder(version: string): string {
    return join(this.#root, "jobs", version, this.#name);
  }

  #holds(version: string, paths: string[]): boolean {
    const full = (path: string): string => join(this.#folder(version), path);
    return paths.every((path) => statOf(full(path))?.isFile) &&
      version === versionOf(new Map(paths.map((path) => [path, Deno.readFileSync(full(path))])));
  }

  /**
   * Unlike `writeAtomic`, this is safe when two processes write the same file. Its temporary file
   * lies outside any job's folder.
   */
  #put(path: string, bytes: Uint8Array): void {
    Deno.mkdirSync(dirname(path), { recursive: true });
    const draft = Deno.makeTempFileSync({ dir: this.#root, suffix: ".partial" });
    try {
      Deno.writeFileSync(draft, bytes);
      rename(draft, path);
    } catch (error) {
      Deno.removeSync(draft);
      throw error;
    }
  }
}

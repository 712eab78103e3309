/**
 * A worker's folder, which several workers may share. `covey-cache/` keeps pieces by their hash, and
 * each run that is being served has a `covey-run-N/`. Nothing else in the folder is touched.
 */
import { join } from "node:path";
import { InputError, RunError } from "../../core/errors.ts";
import { rename } from "../../formats/entries.ts";
import { reasonOf, writeError } from "../../formats/files.ts";
import { type Lock, tryLock } from "../../formats/lock.ts";
import type { Pieces } from "./protocol.ts";
import { hashOf, type Store } from "./store.ts";
import { removeTree } from "./trees.ts";

const CACHE = "covey-cache";
const HASH = /^[\da-f]{64}$/;

/** An empty folder for one run. Disposing removes it. */
export interface WorkFolder extends Disposable {
  path: string;
  /** False on a file system without locks. */
  locked: boolean;
}

function workFolder(path: string, lock: Lock): WorkFolder {
  return {
    path,
    locked: lock.enforced,
    [Symbol.dispose]() {
      using _ = lock;
      removeTree(path);
    },
  };
}

/**
 * Takes the first free work folder, after clearing those that killed workers left. Names are reused
 * because Deno keeps a compiled copy of each module for each path that it has had. Without locks,
 * any folder that exists may be in use, so it is neither cleared nor taken.
 */
export function claimWorkFolder(folder: string): WorkFolder {
  try {
    Deno.mkdirSync(join(folder, CACHE), { recursive: true, mode: 0o700 });
    for (const { name } of [...Deno.readDirSync(folder)]) {
      if (!/^covey-run-\d+$/.test(name)) continue;
      using lock = tryLock(join(folder, `${name}.lock`));
      if (lock?.enforced) removeTree(join(folder, name));
    }
    for (let number = 1;; number++) {
      const path = join(folder, `covey-run-${number}`);
      const lock = tryLock(`${path}.lock`);
      if (!lock) continue;
      try {
        Deno.mkdirSync(path, { recursive: lock.enforced, mode: 0o700 });
        return workFolder(path, lock);
      } catch (error) {
        lock[Symbol.dispose]();
        if (!(error instanceof Deno.errors.AlreadyExists)) throw error;
      }
    }
  } catch (error) {
    throw new InputError(
      `${folder}: cannot be a worker's folder: ${reasonOf(error)}. Choose another with --cache.`,
    );
  }
}

/** Other workers may add and remove pieces at any moment. */
export class Cache {
  /** How many bytes of pieces came from the disk, and how many from the broker. */
  readonly bytes = { cached: 0, fetched: 0 };
  readonly #root: string;

  /** Pieces are written in `workFolder` first, so that a killed worker leaves no half of one. */
  constructor(
    folder: string,
    private readonly workFolder: string,
    private readonly maxBytes: number,
  ) {
    this.#root = join(folder, CACHE);
  }

  async #read(hash: string): Promise<Uint8Array | undefined> {
    const path = join(this.#root, hash);
    const bytes = await Deno.readFile(path).catch(() => undefined);
    if (!bytes || hashOf([bytes]) !== hash) return undefined;
    await Deno.utime(path, new Date(), new Date()).catch(() => {});
    this.bytes.cached += bytes.length;
    return bytes;
  }

  async #fetch(hash: string, store: Store): Promise<Uint8Array> {
    const bytes = await store.get(hash);
    if (hashOf([bytes]) !== hash) throw new RunError(`The object ${hash} arrived damaged.`);
    this.bytes.fetched += bytes.length;
    if (bytes.length > this.maxBytes) return bytes;
    const partial = join(this.workFolder, crypto.randomUUID());
    try {
      await Deno.writeFile(partial, bytes);
      rename(partial, join(this.#root, hash));
    } catch (error) {
      throw writeError(this.#root, error);
    }
    return bytes;
  }

  /** Removes the pieces that were used longest ago, until the rest fit. */
  async #trim(): Promise<void> {
    const pieces: { path: string; size: number; used: number }[] = [];
    for await (const { name } of Deno.readDir(this.#root)) {
      const path = join(this.#root, name);
      const info = HASH.test(name) && await Deno.stat(path).catch(() => undefined);
      if (info) pieces.push({ path, size: info.size, used: Number(info.mtime) });
    }
    let total = 0;
    for (const { path, size } of pieces.sort((a, b) => b.used - a.used)) {
      if ((total += size) > this.maxBytes) await Deno.remove(path).catch(() => {});
    }
  }

  /** The pieces, joined. Only those that are not on the disk are fetched. */
  async assemble(pieces: Pieces, store: Store): Promise<Uint8Array> {
    const whole = new Uint8Array(pieces.reduce((sum, piece) => sum + piece.size, 0));
    let at = 0;
    for (const { hash, size } of pieces) {
      if (!HASH.test(hash)) throw new RunError(`${JSON.stringify(hash)} is not a hash.`);
      whole.set(await this.#read(hash) ?? await this.#fetch(hash, store), at);
      at += size;
    }
    await this.#trim();
    return whole;
  }
}

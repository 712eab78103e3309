/** Looks at and moves the entries of folders. A link is an entry of its own, and is not followed. */
import { dirname } from "node:path";

/** Milliseconds to wait before each new attempt at a blocked rename: about 2.5 s in all. */
const PAUSES = [10, 20, 40, 80, 160, 320, 640, 1280];

/** What is at `path`, or `undefined` if nothing is there or it cannot be seen. */
export function lstatOf(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(path);
  } catch {
    return undefined;
  }
}

export function sleepSync(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** Windows's errors 5, 32 and 33 mean that access is denied, or that the file is shared or locked. */
function isBlocked(error: unknown): boolean {
  return /\(os error (5|32|33)\)/.test(String(error));
}

/**
 * Renames, in place of any file at `to`. Windows refuses that while another program has either file
 * open, as virus scanners and indexers do for a moment, so there it is tried again.
 */
export function rename(
  from: string,
  to: string,
  system = { os: Deno.build.os, renameSync: Deno.renameSync, sleep: sleepSync },
): void {
  for (const pause of system.os === "windows" ? PAUSES : []) {
    try {
      return system.renameSync(from, to);
    } catch (error) {
      if (!isBlocked(error)) throw error;
      system.sleep(pause);
    }
  }
  system.renameSync(from, to);
}

/** `path`, or else the first of `path.2`, `path.3` and so on that is free. Its folder is made. */
export function freePath(path: string): string {
  Deno.mkdirSync(dirname(path), { recursive: true });
  let free = path;
  for (let number = 2; lstatOf(free); number++) free = `${path}.${number}`;
  return free;
}

/** Moves a file or a link to `freePath(to)`, which may be on another disk. */
export function move(from: string, to: string): void {
  const free = freePath(to);
  try {
    rename(from, free);
  } catch (error) {
    if ((error as { code?: string }).code !== "EXDEV") throw error;
    if (lstatOf(from)?.isSymlink) Deno.symlinkSync(Deno.readLinkSync(from), free);
    else Deno.copyFileSync(from, free);
    Deno.removeSync(from);
  }
}

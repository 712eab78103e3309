/**
 * Keeps users' imports out of Covey's deno.lock. Deno adds each package that a job's code imports to
 * the lock file in use, and fails the import if it cannot write there. It has no read-only mode.
 *
 * So a launcher gives Deno a temporary copy, and names it in `COVEY_LOCK_COPY`. A clone has no
 * launcher: there the file is put back, or Covey starts again on a copy if the clone is read-only.
 * `deno install` makes a lock file of its own, without the lazily loaded packages, and that one is
 * replaced with Covey's.
 */
import { accessSync, constants, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

/** tools/lock.ts writes this into the lock file, and Deno drops it when it rewrites the file. */
export const LOCK_MARK = "deno task lock";

const COPY_VARIABLE = "COVEY_LOCK_COPY";
const COPY_NAME = /^covey-[\w-]+\.lock$/;
/** How often the file is looked at, so that a run that is killed seldom leaves it changed. */
const CHECK_MS = 500;

function ownPath(name: string): string {
  return fileURLToPath(new URL(`../../${name}`, import.meta.url));
}

/** The lock file is a precaution, and no trouble with it is a reason to stop a run. */
function attempt(action: () => void): boolean {
  try {
    action();
    return true;
  } catch {
    return false;
  }
}

/** Deno has read the copy by now, but writes it anew if a job imports another package. */
function discardCopy(path: string): void {
  const remove = (): boolean => attempt(() => rmSync(path, { force: true }));
  remove();
  addEventListener("unload", remove);
}

function canReplace(path: string): boolean {
  return attempt(() => {
    // Deno's `access` looks only at permission bits, and would miss a read-only file system.
    Deno.openSync(path, { write: true }).close();
    accessSync(dirname(path), constants.W_OK);
  });
}

function replaceFile(path: string, text: string): void {
  const partial = `${path}.${Deno.pid}.tmp`;
  writeFileSync(partial, text);
  renameSync(partial, path);
}

function restoreWhenRewritten(path: string, original: string): void {
  const restore = (): boolean =>
    attempt(() => {
      if (!readFileSync(path, "utf8").includes(LOCK_MARK)) replaceFile(path, original);
    });
  Deno.unrefTimer(Number(setInterval(restore, CHECK_MS)));
  addEventListener("unload", restore);
}

/** Replaces this process with one that uses a copy of the lock. Linux and macOS can do that. */
function restartOnCopy(lock: string): void {
  const { symbols } = Deno.dlopen(Deno.build.os === "darwin" ? "libSystem.B.dylib" : "libc.so.6", {
    execv: { parameters: ["pointer", "buffer"], result: "i32" },
  });
  const copy = join(tmpdir(), `covey-${crypto.randomUUID()}.lock`);
  writeFileSync(copy, lock, { flag: "wx" });
  const flags = ["run", "-A", "--config", ownPath("deno.json"), "--lock", copy];
  const words = [Deno.execPath(), ...flags, ownPath("cli.ts"), ...Deno.args]
    .map((word) => new TextEncoder().encode(`${word}\0`));
  const pointers = words.map((word) => Deno.UnsafePointer.of(word));
  Deno.env.set(COPY_VARIABLE, copy);
  symbols.execv(pointers[0], BigUint64Array.from([...pointers, null], Deno.UnsafePointer.value));
}

/** The lock file of a command that `deno install` made. Only Linux shows Deno's own flags. */
function installedLockPath(): string | undefined {
  if (Deno.build.os !== "linux") return undefined;
  const words = readFileSync("/proc/self/cmdline", "utf8").split("\0");
  const config = words[words.indexOf("--config") + 1];
  return /\/bin\/\.[^/]+\/deno\.json$/.test(config) ? config.replace(/json$/, "lock") : undefined;
}

/** Call it first thing in the command's process. */
export function protectLockFile(): void {
  attempt(() => {
    const copy = Deno.env.get(COPY_VARIABLE);
    if (copy && COPY_NAME.test(basename(copy))) {
      Deno.env.delete(COPY_VARIABLE);
      return discardCopy(copy);
    }
    if (!import.meta.url.startsWith("file:")) return;
    const lock = readFileSync(ownPath("deno.lock"), "utf8");
    const path = installedLockPath() ?? ownPath("deno.lock");
    if (!canReplace(path)) return restartOnCopy(lock);
    if (readFileSync(path, "utf8") !== lock) {
      replaceFile(path, lock);
      return restartOnCopy(lock);
    }
    if (lock.includes(LOCK_MARK)) restoreWhenRewritten(path, lock);
  });
}

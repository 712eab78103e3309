import { join } from "node:path";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Log } from "../core/task.ts";
import { reasonOf } from "../formats/files.ts";
import { type Lock, tryLock } from "../formats/lock.ts";

/** Keeps other runs and sweeps out of a workspace. */
export function lockFolder(root: string, log: Pick<Log, "warn">): Disposable {
  let lock: Lock | undefined;
  try {
    Deno.mkdirSync(join(root, ENTRIES.own), { recursive: true });
    lock = tryLock(join(root, ENTRIES.own, "lock"));
  } catch (error) {
    throw new InputError(
      `${root}: cannot be the workspace: ${reasonOf(error)}. Choose another with -w.`,
    );
  }
  if (!lock) {
    throw new InputError(
      `${root}: is in use by another run. Wait for it, or choose another workspace with -w.`,
    );
  }
  if (!lock.enforced) {
    log.warn(
      "The workspace's file system has no locks, so Covey cannot tell whether another run is " +
        "using it. Give runs that overlap different workspaces.",
    );
  }
  return lock;
}

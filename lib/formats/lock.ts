/** An exclusive lock on a file. It ends with the process, however that ends. */
export interface Lock extends Disposable {
  /** False on a file system that has no locks, where this one keeps nobody out. */
  enforced: boolean;
}

/** Takes the lock at `path`, or gives `undefined` if someone else holds it. */
export function tryLock(path: string): Lock | undefined {
  const file = Deno.openSync(path, { write: true, create: true });
  let enforced = true;
  try {
    if (!file.tryLockSync(true)) return void file.close();
  } catch {
    // Lustre, NFS and FUSE mounts each say with an error of their own that they have no locks.
    enforced = false;
  }
  return { enforced, [Symbol.dispose]: () => file.close() };
}

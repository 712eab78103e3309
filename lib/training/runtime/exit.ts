/**
 * As a process exits, the C library destroys the native runtime's global objects. A worker that is
 * still inside a step, which `terminate` cannot cut short, would then crash the process and lose
 * its exit status. Windows stops other threads first. For Linux, this skips the destruction.
 */

function workersRemain(): boolean {
  return [...Deno.readDirSync("/proc/self/task")].some(({ name }) => {
    try {
      return Deno.readTextFileSync(`/proc/self/task/${name}/comm`).startsWith("worker-");
    } catch {
      return false; // The thread has just ended.
    }
  });
}

function skipDestructors(): void {
  try {
    if (!workersRemain()) return;
    const { symbols } = Deno.dlopen("libc.so.6", {
      on_exit: { parameters: ["pointer", "pointer"], result: "i32" },
      _exit: { type: "pointer" },
    });
    // The handler that is added last runs first, and is given the exit status.
    symbols.on_exit(symbols._exit, null);
  } catch {
    // Without permission for this, the process exits the usual way.
  }
}

/** For the main thread of a process whose workers train. Elsewhere it does nothing. */
export function guardExit(): void {
  const main = !("WorkerGlobalScope" in globalThis);
  if (main && Deno.build.os === "linux") addEventListener("unload", skipDestructors);
}

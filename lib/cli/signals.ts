/** The signals that ask a command to stop. */

const SIGHUP = 1;
/** What `sigaction` gives as the handler of a signal that is ignored. */
const SIG_IGN = 1n;
const C_LIBRARIES: Record<string, string> = { darwin: "libSystem.B.dylib", windows: "msvcrt.dll" };
export const C_LIBRARY: string = C_LIBRARIES[Deno.build.os] ?? "libc.so.6";

/** Whether the process was started by `nohup`, whose purpose a listener would undo. */
function ignoresHangUp(): boolean {
  try {
    const library = Deno.dlopen(C_LIBRARY, {
      sigaction: { parameters: ["i32", "pointer", "buffer"], result: "i32" },
    });
    // The handler is the first field of the structure, which has at most 152 bytes.
    const action = new BigUint64Array(32);
    library.symbols.sigaction(SIGHUP, null, action);
    library.close();
    return action[0] === SIG_IGN;
  } catch {
    return true; // With no way to tell, the signal is left as it is.
  }
}

/** Calls `listener` on Ctrl-C, when the system asks the process to end, and when its terminal closes. */
export function onStopSignal(listener: () => void): void {
  const signals: Deno.Signal[] = ["SIGINT"];
  if (Deno.build.os !== "windows") signals.push("SIGTERM");
  if (Deno.build.os !== "windows" && !ignoresHangUp()) signals.push("SIGHUP");
  for (const signal of signals) Deno.addSignalListener(signal, listener);
}

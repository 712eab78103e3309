/**
 * Watches the command's main thread, where server components and inline clients run. While that
 * thread is in a loop, none of its timers or signal listeners can fire; this one's can.
 */
import { C_LIBRARY, onStopSignal } from "../lib/cli/signals.ts";

export interface WatchdogOptions {
  /** The main thread raises this several times a second. */
  heartbeat: Int32Array;
  /** The main thread sets this once it has heard a signal. */
  heard: Int32Array;
  /** Seconds of silence that count as a hang; 0 for no limit. */
  timeout: number;
  /** What to say when ending the process after Ctrl-C. */
  interruptMessage: string;
}

/** How long the main thread has to react to Ctrl-C by itself. */
const GRACE_MS = 700;
/** How long it may then be busy with ending the run, unless a second Ctrl-C comes. */
const ENDING_MS = 10_000;
/** Lets the main thread's own, more exact report of a timeout come first. */
const MARGIN_MS = 2000;

/** In a worker, `Deno.exit` ends only the worker. */
function endProcess(message: string, status: number): void {
  try {
    console.error("%s", `\n${message}`);
    Deno.dlopen(C_LIBRARY, { _exit: { parameters: ["i32"], result: "void" } }).symbols._exit(
      status,
    );
  } finally {
    Deno.kill(Deno.pid, "SIGKILL");
  }
}

function watch({ heartbeat, heard, timeout, interruptMessage }: WatchdogOptions): void {
  const interrupt = (): void => endProcess(interruptMessage, 130);
  let signals = 0;
  onStopSignal(() => {
    const isFirst = ++signals === 1;
    ifSilentFor(GRACE_MS, () => {
      if (isFirst && Atomics.load(heard, 0)) ifSilentFor(ENDING_MS, interrupt);
      else interrupt();
    });
  });
  function ifSilentFor(ms: number, act: () => void): void {
    const beat = Atomics.load(heartbeat, 0);
    setTimeout(() => Atomics.load(heartbeat, 0) === beat && act(), Math.min(ms, 2 ** 31 - 1));
  }
  if (timeout === 0) return;
  const hang =
    `error: A server component or an inline client did not finish within ${timeout} s. ` +
    "Look for an endless loop, or raise --task-timeout.";
  setInterval(() => ifSilentFor(timeout * 1000 + MARGIN_MS, () => endProcess(hang, 1)), 1000);
}

(self as unknown as MessagePort).addEventListener("message", ({ data }) => watch(data));

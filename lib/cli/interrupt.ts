/** Ctrl-C, also while the main thread is too busy to hear it. */
import type { WatchdogOptions } from "../../workers/watchdog.ts";
import { onStopSignal } from "./signals.ts";

const HEARTBEAT_MS = 100;
const heard = new Int32Array(new SharedArrayBuffer(4));

/** A signal that aborts when the process is asked to stop. */
export function watchInterrupts(): AbortSignal {
  const controller = new AbortController();
  onStopSignal(() => {
    Atomics.store(heard, 0, 1);
    controller.abort();
  });
  return controller.signal;
}

const watched = new Set<number>();

/** Starts the thread that ends the process if this one is stuck. It serves later runs too. */
export function startWatchdog(orders: Omit<WatchdogOptions, "heartbeat" | "heard">): void {
  if (watched.has(orders.timeout)) return;
  watched.add(orders.timeout);
  const heartbeat = new Int32Array(new SharedArrayBuffer(4));
  setInterval(() => Atomics.add(heartbeat, 0, 1), HEARTBEAT_MS);
  const worker = new Worker(import.meta.resolve("../../workers/watchdog.ts"), { type: "module" });
  worker.postMessage({ ...orders, heartbeat, heard } satisfies WatchdogOptions);
}

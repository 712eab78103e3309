/**
 * Whether a debugger holds one of the Python processes, so that no timeout or progress bar gets in
 * its way. Any thread may start such a process, and the thread of the run keeps the tally.
 */
import type { BroadcastChannel } from "node:worker_threads";
import { nodeProcess } from "./node.ts";

const CHANNEL = "covey.debugging";

interface Change {
  id: string;
  state: "terminal" | "elsewhere" | "over";
}

const debuggers = new Map<string, Change["state"]>();
const onTerminal = new Set<() => void>();
let lastOver = -Infinity;
let followers = 0;

function openChannel(): BroadcastChannel {
  return new (nodeProcess().getBuiltinModule("node:worker_threads").BroadcastChannel)(CHANNEL);
}

function post(change: Change): void {
  const channel = openChannel();
  channel.postMessage(change);
  channel.close();
}

/** Says that a debugger is at work, until disposed. Any thread may call it. */
export function announceDebugger(where: "terminal" | "elsewhere"): Disposable {
  const id = crypto.randomUUID();
  post({ id, state: where });
  return { [Symbol.dispose]: () => post({ id, state: "over" }) };
}

/** Until disposed, this thread hears of debuggers. The functions below need that. */
export function followDebuggers(): Disposable {
  const channel = openChannel();
  channel.onmessage = (event) => {
    const { id, state } = (event as { data: Change }).data;
    if (state !== "over") debuggers.set(id, state);
    else if (debuggers.delete(id)) lastOver = performance.now();
    if (state === "terminal") { for (const listener of onTerminal) listener(); }
  };
  channel.unref();
  followers++;
  return {
    [Symbol.dispose]() {
      channel.close();
      if (--followers === 0) debuggers.clear();
    },
  };
}

/** The last moment at which a debugger was at work, by `performance.now()`. */
export function lastDebugged(): number {
  return debuggers.size > 0 ? performance.now() : lastOver;
}

export function debuggerHasTerminal(): boolean {
  return debuggers.values().some((state) => state === "terminal");
}

/** Until disposed, calls `listener` when a debugger is about to use the terminal. */
export function beforeDebuggerPrompt(listener: () => void): Disposable {
  onTerminal.add(listener);
  return { [Symbol.dispose]: () => void onTerminal.delete(listener) };
}

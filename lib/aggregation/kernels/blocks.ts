/** Long computations on the server, in steps between which Ctrl-C can be seen. */
import { nextTurn } from "../../core/guard.ts";

/** About a millisecond of simple work, in elements. */
const BLOCK = 2 ** 17;
const MS_BETWEEN_TURNS = 50;

let lastTurn = 0;

/** Lets the event loop turn if it is time to, and then throws if the run has been stopped. */
export async function yieldToEventLoop(signal: AbortSignal): Promise<void> {
  if (performance.now() - lastTurn < MS_BETWEEN_TURNS) return;
  await nextTurn();
  signal.throwIfAborted();
  lastTurn = performance.now();
}

/** Calls `work` on consecutive ranges of `length` items, each of which reads `effort` elements. */
export async function inBlocks(
  length: number,
  signal: AbortSignal,
  work: (from: number, to: number) => void,
  effort = 1,
): Promise<void> {
  const size = Math.ceil(BLOCK / effort);
  for (let from = 0; from < length; from += size) {
    work(from, Math.min(length, from + size));
    await yieldToEventLoop(signal);
  }
}

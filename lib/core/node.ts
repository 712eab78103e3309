import type NodeProcess from "node:process";

/** Node's `process`. Importing it takes longer than starting a worker, so it is loaded on first use. */
export function nodeProcess(): typeof NodeProcess {
  return globalThis.process;
}

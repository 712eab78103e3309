/**
 * Workers that start before their run is known, so that they load their modules on other cores while
 * this thread loads its own. It must import nothing, for that reason.
 */
const early: Worker[] = [];

function create(): Worker {
  return new Worker(import.meta.resolve("../../workers/client.ts"), { type: "module" });
}

/** A worker that no run takes keeps the process alive, so this is only for a process that exits. */
export function startEarlyWorkers(count: number): void {
  while (early.length < count) early.push(create());
}

/** A worker that has been sent no message yet. */
export function takeWorker(): Worker {
  return early.shift() ?? create();
}

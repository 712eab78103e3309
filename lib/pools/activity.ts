/**
 * Records which client and component a thread is running. It uses shared memory, so that the main
 * thread can read it even while that thread is stuck.
 */
import { partsIn } from "../core/build.ts";
import { lastDebugged } from "../core/debugging.ts";
import { RunError } from "../core/errors.ts";
import { isBuiltin, labelOf, type Part } from "../core/part.ts";
import type { ClientTask, Setup, TaskBatch } from "./pool.ts";

/** `site-2, round 1, task "train"`: how every report of a client's failure begins. */
export function placeOf({ encodedTask }: TaskBatch, { site }: ClientTask): string {
  return encodedTask
    ? `${site}, round ${encodedTask.round}, task "${encodedTask.name}"`
    : `${site}, ending the run`;
}

export function overtime(place: string, part: Part | undefined, seconds: number): RunError {
  const source = part && !isBuiltin(part) && part.module
    ? `\n    at ${part.name} (${part.module})`
    : "";
  return new RunError(
    `${place}: ${
      part ? labelOf(part) : "the code"
    } did not finish within ${seconds} s. Look for an endless ` +
      `loop or a promise that never settles, or raise --task-timeout.${source}`,
  );
}

const [CLIENT_TASK, PART, SINCE] = [0, 1, 2];

export class Activity {
  readonly cells: Float64Array;
  readonly #setup: Setup;
  readonly #parts: Part[];
  readonly #numbers: Map<Part, number>;

  constructor(setup: Setup, cells: Float64Array = new Float64Array(new SharedArrayBuffer(24))) {
    this.cells = cells;
    this.#setup = setup;
    this.#parts = [...partsIn(setup.apps.map((app) => app.parts))];
    this.#numbers = new Map(this.#parts.map((part, number) => [part, number]));
  }

  /** `now` is `performance.now()`. */
  beginClientTask(clientTask: number, now: number): void {
    this.cells[CLIENT_TASK] = clientTask;
    this.cells[PART] = -1;
    this.cells[SINCE] = performance.timeOrigin + now;
  }

  enter(part: Part): void {
    this.cells[PART] = this.#numbers.get(part)!;
  }

  /** Until disposed, fails if one client's task in the batch (or, without one, the imports) takes too long. */
  watch(batch: TaskBatch | undefined, fail: (error: Error) => void): Disposable {
    const { taskTimeout } = this.#setup;
    const began = performance.timeOrigin + performance.now();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const check = (): void => {
      const since = Math.max(began, this.cells[SINCE]);
      // Imports get at least 10 s, since they include starting the thread and downloading packages.
      const seconds = batch ? taskTimeout : Math.max(taskTimeout, 10);
      const counted = Math.max(since, performance.timeOrigin + lastDebugged());
      const left = counted + seconds * 1000 - (performance.timeOrigin + performance.now());
      if (left > 0) return void (timer = setTimeout(check, Math.min(left, 2 ** 31 - 1)));
      const clientTask = batch?.clientTasks[since > began ? this.cells[CLIENT_TASK] : 0];
      const place = batch && clientTask
        ? placeOf(batch, clientTask)
        : "Importing the clients' code";
      fail(overtime(place, this.#parts[this.cells[PART]], seconds));
    };
    this.cells[PART] = batch ? this.cells[PART] : -1;
    if (taskTimeout > 0) check();
    return { [Symbol.dispose]: () => clearTimeout(timer) };
  }
}

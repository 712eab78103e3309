/** Keeps a pool busy while its results are taken in a fixed order, within bounded memory. */
import { settlesWithin } from "../core/guard.ts";
import type { EncodedResult, Pool, TaskBatch } from "../pools/pool.ts";

/**
 * A batch should take about this long. That is much longer than sending it takes, and much shorter
 * than a round.
 */
const BATCH_MS = 20;
/** A group that takes no longer than this is not worth splitting at the end of a round. */
const QUICK_GROUP_MS = 4;
const MAX_BATCH_TASKS = 1024;
const MAX_BATCH_BYTES = 4 * 2 ** 20;
/**
 * The most bytes of updates that may wait for an earlier, slower client. One update for each worker
 * may always wait, however large it is.
 */
const WINDOW_BYTES = 32 * 2 ** 20;
const WINDOW_BATCHES_PER_WORKER = 16;
/**
 * During a long wait, the scheduler checks this often whether more workers have joined the cluster.
 */
const RETHINK_MS = 250;

/** A batch, and what to do with its results once all earlier ones have been dealt with. */
export interface Slice {
  batch: TaskBatch;
  /** How many of the targets it covers, including those that have dropped out. */
  size: number;
  consume(results: EncodedResult[]): void | Promise<void>;
}

/** A task that is to go to `count` clients. */
export interface Work {
  task: string;
  count: number;
  bytesPerTask: number;
  /** If workers may sum groups of clients: their size. Batches then hold whole groups if they can. */
  groupSize?: number;
}

export class Scheduler {
  /** Real time for one client, by task. It sizes batches, and so never affects a result. */
  readonly #taskMs = new Map<string, number>();
  readonly #running = new Set<Promise<unknown>>();
  /** When a batch last started or ended, by `performance.now()`. */
  lastActive: number = performance.now();

  /** `onArrival` sees each batch's results as soon as they are there, in any order. */
  constructor(
    private readonly pool: Pool,
    private readonly onArrival: (batch: TaskBatch, results: EncodedResult[]) => void,
  ) {}

  get busy(): boolean {
    return this.#running.size > 0;
  }

  /** Settles when no batch is under way. */
  idle(): Promise<unknown> {
    return Promise.allSettled(this.#running);
  }

  #start(batch: TaskBatch, task: string): Promise<EncodedResult[]> {
    if (batch.clientTasks.length === 0) return Promise.resolve([]);
    const running = this.pool.run(batch).then((results) => {
      const ms = results.reduce((sum, result) => sum + result.ms, 0) / results.length;
      this.#taskMs.set(task, (ms + (this.#taskMs.get(task) ?? ms)) / 2);
      this.onArrival(batch, results);
      return results;
    });
    const forget = (): void => {
      this.#running.delete(running);
      this.lastActive = performance.now();
    };
    this.#running.add(running);
    running.then(forget, forget);
    return running;
  }

  /** How many targets the batch that starts at `next` should cover. */
  #batchSize({ task, count, bytesPerTask, groupSize = 1 }: Work, next: number): number {
    const workers = Math.max(1, this.pool.capacity);
    const ms = this.#taskMs.get(task) ?? Infinity;
    const left = count - next;
    const limits = [BATCH_MS / ms, MAX_BATCH_BYTES / bytesPerTask, left / (2 * workers)];
    const most = Math.max(1, Math.floor(Math.min(MAX_BATCH_TASKS, ...limits)));
    if (next % groupSize > 0) return Math.min(most, groupSize - next % groupSize);
    // A group stays together unless the other workers would run out of clients meanwhile.
    const staysTogether = left >= workers * groupSize || groupSize * ms <= QUICK_GROUP_MS;
    return staysTogether ? Math.max(groupSize, most - most % groupSize) : most;
  }

  /** `slice(from, most)` prepares up to `most` of the `count` targets, starting at `from`. */
  async run(
    work: Work,
    slice: (from: number, most: number) => Slice | Promise<Slice>,
    signal?: AbortSignal,
  ): Promise<void> {
    const { task, count, bytesPerTask } = work;
    const window: { slice: Slice; results: Promise<EncodedResult[]> }[] = [];
    let [next, waiting] = [0, 0];
    while (next < count || window.length > 0) {
      const workers = Math.max(1, this.pool.capacity);
      const hasRoom = window.length <= workers ||
        (window.length < WINDOW_BATCHES_PER_WORKER * workers &&
          waiting * bytesPerTask < WINDOW_BYTES);
      if (next < count && hasRoom) {
        const prepared = await slice(next, this.#batchSize(work, next));
        signal?.throwIfAborted();
        window.push({ slice: prepared, results: this.#start(prepared.batch, task) });
        next += prepared.size;
        waiting += prepared.size;
      } else if (
        this.pool.elastic && next < count && !await settlesWithin(RETHINK_MS, window[0].results)
      ) {
        signal?.throwIfAborted();
      } else {
        const head = window.shift()!;
        const results = await head.results;
        signal?.throwIfAborted();
        await head.slice.consume(results);
        waiting -= head.slice.size;
      }
    }
  }
}

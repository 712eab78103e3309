import { byteSize, type Weights } from "../core/tensor.ts";
import { InlinePool } from "./inline.ts";
import type {
  EncodedResult,
  Pool,
  PoolEvents,
  Setup,
  TaskBatch,
  WorkerAssignment,
} from "./pool.ts";
import { WorkerPool } from "./workers.ts";

/** About what it costs to start workers. */
const INLINE_MS = 100;
const INLINE_BYTES = 2 ** 20;

/**
 * Runs clients in the calling thread until that has taken as long as starting workers would, and in
 * workers from then on. It is for built-in clients whose time follows the size of their task, so
 * that a small one cannot hold up this thread. They are all swapped, and so may move.
 */
export class DeferredWorkers implements Pool {
  readonly #inline: InlinePool;
  readonly #openWorkers: () => WorkerPool;
  #workers?: WorkerPool;
  #shared = new Map<string, unknown>();
  #inlineMs = 0;
  #aborted = false;

  constructor(setup: Setup, given: WorkerAssignment, events: PoolEvents) {
    const slots = given.slots.map((slot) => ({ ...slot, resident: false }));
    const assignment = { ...given, slots, pinned: false };
    this.#inline = new InlinePool(setup, assignment, events, false);
    this.#openWorkers = () => new WorkerPool(setup, assignment, events);
  }

  get #current(): Pool {
    return this.#workers ?? this.#inline;
  }

  get capacity(): number {
    return this.#current.capacity;
  }

  start(): Promise<void> {
    return this.#inline.start();
  }

  share(values: Map<string, unknown>): void {
    this.#shared = values;
    this.#inline.share(values);
  }

  async run(batch: TaskBatch): Promise<EncodedResult[]> {
    const isLarge = this.#inlineMs > INLINE_MS || byteSize(batch.encodedTask) > INLINE_BYTES;
    if (isLarge && !this.#workers && !this.#aborted) {
      this.#workers = this.#openWorkers();
      this.#workers.share(this.#shared);
    }
    if (this.#workers) return await this.#workers.run(batch);
    const results = await this.#inline.run(batch);
    for (const { ms } of results) this.#inlineMs += ms;
    return results;
  }

  recycle(weights: Weights): void {
    this.#current.recycle(weights);
  }

  abort(): void {
    this.#aborted = true;
    this.#inline.abort();
    this.#workers?.abort();
  }

  async close(): Promise<void> {
    this.#aborted = true;
    await Promise.all([this.#inline.close(), this.#workers?.close()]);
  }
}

import { nextTurn, trapEscapes } from "../core/guard.ts";
import type { Weights } from "../core/tensor.ts";
import { Activity } from "./activity.ts";
import { ClientHost } from "./host.ts";
import type {
  EncodedResult,
  Pool,
  PoolEvents,
  Setup,
  TaskBatch,
  WorkerAssignment,
} from "./pool.ts";

/** Runs clients one after another in the calling thread, where a debugger and a notebook are. */
export class InlinePool implements Pool {
  readonly capacity = 1;
  /** One for each GPU group. */
  readonly #hosts: ClientHost[];
  readonly #activity: Activity;
  readonly #events: PoolEvents;
  readonly #trap?: Disposable;
  #host: ClientHost;
  #watch?: Disposable;
  #queue: Promise<unknown> = Promise.resolve();
  #closed = false;

  /** With `traps`, whatever escapes any code in this thread fails the run. */
  constructor(setup: Setup, { slots }: WorkerAssignment, events: PoolEvents, traps = true) {
    this.#events = events;
    this.#activity = new Activity(setup);
    const alike = slots.every((slot) => slot.gpuIds === slots[0].gpuIds);
    this.#hosts = (alike ? slots.slice(0, 1) : slots)
      .map((slot) => new ClientHost(setup, slot, this.#activity, events.log));
    this.#host = this.#hosts[0];
    if (!traps) return;
    this.#trap = trapEscapes((what, error) => events.fail(this.#host.escaped(what, error)));
  }

  async start(): Promise<void> {
    using _ = this.#watch = this.#activity.watch(undefined, this.#events.fail);
    for (const host of this.#hosts) {
      await host.load();
      if (host.slot.adapter !== undefined) await host.openGpu();
    }
  }

  share(values: Map<string, unknown>): void {
    for (const host of this.#hosts) host.shared = values;
  }

  run(batch: TaskBatch): Promise<EncodedResult[]> {
    const results = this.#queue.then(() => this.#runNow(batch));
    this.#queue = results;
    return results;
  }

  async #runNow(batch: TaskBatch): Promise<EncodedResult[]> {
    const results: EncodedResult[] = [];
    await nextTurn();
    for (const clientTask of batch.clientTasks) {
      if (this.#closed) break;
      const single = { ...batch, clientTasks: [clientTask], summing: undefined };
      using _ = this.#watch = this.#activity.watch(single, this.#events.fail);
      this.#host = this.#hosts[clientTask.index % this.#hosts.length];
      results.push(...await this.#host.run(single));
    }
    return results;
  }

  recycle(weights: Weights): void {
    this.#host.spares.putAll(weights);
  }

  abort(): void {
    for (const host of this.#hosts) host.abort();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#watch?.[Symbol.dispose]();
    for (const host of this.#hosts) await host.close();
    this.#trap?.[Symbol.dispose]();
  }
}

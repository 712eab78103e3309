import { InputError, RunError } from "../core/errors.ts";
import { settlesWithin } from "../core/guard.ts";
import { threadEnded } from "../gpu/teardown.ts";
import { Activity } from "./activity.ts";
import type { FromWorker, Request, ToWorker } from "./messages.ts";
import { packBatch, unpackResults } from "./packing.ts";
import type { EncodedResult, PoolEvents, Setup, TaskBatch, WorkerSlot } from "./pool.ts";

/** How long a worker gets to let go of its resources before it is terminated. */
const CLOSING_MS = 250;

/** The main thread's end of one worker. */
export class WorkerHandle {
  readonly #worker = new Worker(import.meta.resolve("../../workers/client.ts"), { type: "module" });
  readonly #activity: Activity;
  readonly #events: PoolEvents;
  readonly #waiting: { batch?: TaskBatch; resolve(results: EncodedResult[]): void }[] = [];
  readonly #closed = Promise.withResolvers<string | undefined>();
  #watch?: Disposable;
  /** Resolves when the clients' classes are loaded. */
  readonly ready: Promise<unknown>;
  isReady = false;

  constructor(setup: Setup, readonly slot: WorkerSlot, events: PoolEvents) {
    this.#events = events;
    this.#activity = new Activity(setup);
    this.#worker.onmessage = ({ data }) => this.#receive(data);
    this.#worker.onerror = (event) => {
      event.preventDefault();
      events.fail(new RunError(`A worker stopped: ${event.message}`));
    };
    this.ready = this.ask({ type: "load", setup, slot, cells: this.#activity.cells })
      .then(() => this.isReady = true);
  }

  /** How many requests are unanswered. */
  get load(): number {
    return this.#waiting.length;
  }

  tell(message: ToWorker, transfer: ArrayBuffer[] = []): void {
    this.#worker.postMessage(message, transfer);
  }

  ask(request: Request, transfer?: ArrayBuffer[], batch?: TaskBatch): Promise<EncodedResult[]> {
    return new Promise((resolve) => {
      this.tell(request, transfer);
      if (this.#waiting.push({ batch, resolve }) === 1) this.#watchNext();
    });
  }

  /** The worker takes over `spares`. */
  run(batch: TaskBatch, spares: ArrayBuffer[] = []): Promise<EncodedResult[]> {
    return this.ask({ type: "run", batch: packBatch(batch), spares }, spares, batch);
  }

  #watchNext(): void {
    this.#watch?.[Symbol.dispose]();
    const [next] = this.#waiting;
    this.#watch = next && this.#activity.watch(next.batch, this.#events.fail);
  }

  #receive(message: FromWorker): void {
    if (message.type === "log") this.#events.log(message.entry);
    else if (message.type === "closed") this.#closed.resolve(message.thread);
    else if (message.type === "failed") {
      this.#events.fail(new (message.invalid ? InputError : RunError)(message.message));
    } else {
      this.#waiting.shift()?.resolve(unpackResults(message.results));
      this.#watchNext();
    }
  }

  async close(): Promise<void> {
    this.#waiting.length = 0;
    this.#watchNext();
    this.tell({ type: "close" });
    const answered = await settlesWithin(CLOSING_MS, this.#closed.promise);
    this.#worker.terminate();
    const thread = answered && await this.#closed.promise;
    if (thread) await threadEnded(thread);
  }
}

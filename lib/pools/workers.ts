import type { Weights } from "../core/tensor.ts";
import { PythonMemory } from "../python_bridge/memory.ts";
import { SharedModels, SpareBuffers } from "./buffers.ts";
import { WorkerHandle } from "./worker_handle.ts";
import type {
  ClientTask,
  EncodedResult,
  Pool,
  PoolEvents,
  Setup,
  TaskBatch,
  WorkerAssignment,
} from "./pool.ts";

interface Waiting {
  batch: TaskBatch;
  resolve(results: EncodedResult[]): void;
}

/** A thread that has been held back starts when a batch has waited this long with none finishing. */
const PATIENCE_MS = 1000;

/** Runs clients in Web Workers, which stay warm for the whole run. */
export class WorkerPool implements Pool {
  readonly #workers: WorkerHandle[] = [];
  /** A queue for each worker when clients are pinned, else one for all. */
  readonly #queues: Waiting[][];
  readonly #models = new SharedModels();
  readonly #spares = new SpareBuffers();
  readonly #memory?: PythonMemory;
  #shared?: Map<string, unknown>;
  #growing?: ReturnType<typeof setTimeout>;
  #stopped = false;

  constructor(
    private readonly setup: Setup,
    private readonly assignment: WorkerAssignment,
    private readonly events: PoolEvents,
  ) {
    const { slots, pinned, livePythons, firstThreads = slots.length } = assignment;
    if (livePythons) this.#memory = new PythonMemory(livePythons);
    this.#queues = pinned ? slots.map(() => []) : [[]];
    while (this.#workers.length < firstThreads) this.#addWorker();
  }

  #addWorker(): void {
    const place = this.#workers.length;
    const worker = new WorkerHandle(this.setup, this.assignment.slots[place], this.events);
    this.#workers.push(worker);
    if (this.#shared) worker.tell({ type: "share", values: this.#shared });
    worker.ready.then(() => this.#feed(place % this.#queues.length));
  }

  get capacity(): number {
    return this.assignment.slots.length;
  }

  /** One worker shows whether the clients' code loads. The others join the run as they get ready. */
  async start(): Promise<void> {
    await Promise.race(this.#workers.map((worker) => worker.ready));
    // An adapter is chosen through environment variables, which all threads share, so the workers
    // open theirs one at a time.
    if (this.#workers.every(({ slot }) => slot.adapter === undefined)) return;
    await Promise.all(this.#workers.map((worker) => worker.ready));
    for (const worker of this.#workers) {
      if (worker.slot.adapter !== undefined) await worker.ask({ type: "open-gpu" });
    }
  }

  share(values: Map<string, unknown>): void {
    this.#shared = values;
    for (const worker of this.#workers) worker.tell({ type: "share", values });
  }

  async run(batch: TaskBatch): Promise<EncodedResult[]> {
    const results =
      await (this.#queues.length === 1 ? this.#enqueue(0, batch) : this.#split(batch));
    if (batch.encodedTask) this.#memory?.check(batch.clientTasks.map(({ site }) => site));
    return results;
  }

  /** Runs each pinned client in its own worker. */
  async #split(batch: TaskBatch): Promise<EncodedResult[]> {
    const homeOf = ({ index }: ClientTask): number => index % this.#queues.length;
    const answers = new Map(
      await Promise.all(
        Array.from(Map.groupBy(batch.clientTasks, homeOf), async ([home, clientTasks]) => {
          const results = await this.#enqueue(home, { ...batch, clientTasks, summing: undefined });
          return [home, results.values()] as const;
        }),
      ),
    );
    return batch.clientTasks.map((clientTask) => answers.get(homeOf(clientTask))!.next().value!);
  }

  #enqueue(home: number, batch: TaskBatch): Promise<EncodedResult[]> {
    return new Promise((resolve) => {
      this.#queues[home].push({ batch, resolve });
      this.#feed(home);
    });
  }

  /**
   * Gives queued batches to idle workers. A worker gets a second batch of quick tasks early, so
   * that it need not wait for the next message.
   */
  #feed(home: number): void {
    const queue = this.#queues[home];
    const workers = this.#queues.length === 1 ? this.#workers : [this.#workers[home]];
    clearTimeout(this.#growing);
    while (queue.length > 0) {
      const quick = queue[0].batch.clientTasks.length > 1;
      const worker = workers.find((worker) => worker.load === 0) ??
        workers.find((worker) => quick && worker.load === 1 && worker.isReady);
      if (!worker) return this.#growLater();
      const { batch, resolve } = queue.shift()!;
      this.#send(worker, batch).then((results) => {
        resolve(results);
        this.#feed(home);
      });
    }
  }

  #growLater(): void {
    if (this.#stopped || this.#workers.length === this.capacity) return;
    this.#growing = setTimeout(() => this.#addWorker(), PATIENCE_MS);
  }

  #stopGrowing(): void {
    this.#stopped = true;
    clearTimeout(this.#growing);
  }

  async #send(worker: WorkerHandle, batch: TaskBatch): Promise<EncodedResult[]> {
    const { encodedTask } = batch;
    if (!encodedTask) return await worker.run(batch);
    const shared = {
      ...batch,
      encodedTask: { ...encodedTask, weights: this.#models.acquire(encodedTask) },
    };
    const copies = (batch.summing?.ends ?? batch.clientTasks).length;
    const spares = this.#spares.takeFor(encodedTask.weights, copies);
    const results = await worker.run(shared, spares);
    this.#models.release(encodedTask);
    return results;
  }

  recycle(weights: Weights): void {
    this.#spares.putAll(weights);
  }

  abort(): void {
    this.#stopGrowing();
    for (const worker of this.#workers) worker.tell({ type: "abort" });
  }

  async close(): Promise<void> {
    this.#stopGrowing();
    await Promise.all(this.#workers.map((worker) => worker.close()));
  }
}

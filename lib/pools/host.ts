/** Runs batches of tasks in the thread that has made it. Every kind of pool uses this class. */
import type { GroupSums } from "../aggregation/kernels/group_sums.ts";
import { type Classes, loadClasses, partsIn } from "../core/build.ts";
import { explain, RunError } from "../core/errors.ts";
import { createLimiter, type Limiter, nextTurn, Overtime } from "../core/guard.ts";
import { CONSOLE, type LogEntry, plural } from "../core/log.ts";
import { isBuiltin, type Part } from "../core/part.ts";
import type { Update } from "../core/task.ts";
import { byteSize } from "../core/tensor.ts";
import { encodeUnlessEmpty } from "../formats/plain.ts";
import { type Activity, overtime, placeOf } from "./activity.ts";
import { SpareBuffers } from "./buffers.ts";
import { Client, type Thread } from "./client.ts";
import type { ClientTask, EncodedResult, Setup, TaskBatch, WorkerSlot } from "./pool.ts";
import { findExecutor, noExecutor } from "./routing.ts";

/**
 * Unhandled rejections come to light when the event loop turns, which takes as long as a quick task.
 * It turns after each of a thread's first tasks, and later once this much time has passed.
 */
const [WATCHED_TASKS, MS_BETWEEN_TURNS] = [64, 2];

export class ClientHost implements Thread {
  readonly spares: SpareBuffers = new SpareBuffers();
  shared: Map<string, unknown> = new Map();
  classes: Classes = new Map();
  limit: Limiter = (call) => call();
  readonly #abort = new AbortController();
  readonly signal: AbortSignal = this.#abort.signal;
  readonly #activity: Activity;
  readonly #residents = new Map<string, Client>();
  /**
   * For each app, whether all of its components are built in. Those keep no reference to a task's
   * tensors.
   */
  readonly #builtin: boolean[];
  #device?: Promise<GPUDevice | null>;
  /** Whether an executor has called `ctx.gpu()`, or the user has been told that none did. */
  #gpuUseSettled = false;
  #generation = 0;
  /** Loaded with the first batch that is summed. */
  #sums?: GroupSums;
  #current?: [TaskBatch, ClientTask];
  #tasksRun = 0;
  /** The tasks with users' code that have started since the event loop was last let turn. */
  #sinceTurn = 0;

  constructor(
    readonly setup: Setup,
    readonly slot: WorkerSlot,
    activity: Activity,
    readonly log: (entry: LogEntry) => void,
  ) {
    this.#activity = activity;
    this.#builtin = setup.apps.map((app) => [...partsIn(app.parts)].every(isBuiltin));
  }

  get onlyBuiltin(): boolean {
    return !this.#builtin.includes(false);
  }

  async load(): Promise<void> {
    this.classes = await loadClasses(this.setup.apps);
    if (this.setup.stopsBusyLoops) this.limit = await createLimiter(this.setup.taskTimeout);
  }

  gpu(): Promise<GPUDevice | null> {
    this.#gpuUseSettled = true;
    return this.openGpu();
  }

  openGpu(): Promise<GPUDevice | null> {
    return this.#device ??= (async () => {
      const { openDevice }: typeof import("../gpu/adapters.ts") = await import(
        import.meta.resolve("../gpu/adapters.ts")
      );
      return (await openDevice(this.slot.adapter))?.device ?? null;
    })();
  }

  enter(part: Part): void {
    this.#activity.enter(part);
  }

  /** Logs what a client's code has printed. */
  print(level: LogEntry["level"], message: string): void {
    const site = this.#current?.[1].site ?? "server";
    this.log({ time: Date.now(), site, source: CONSOLE, level, message });
  }

  /** The error for something that escaped a client's code; see `trapEscapes`. */
  escaped(what: string, cause: unknown): RunError {
    const place = this.#current ? placeOf(...this.#current) : "Importing the clients' code";
    const others = plural(this.#sinceTurn - 1, "client");
    const who = this.#sinceTurn > 1
      ? `the client, or one of the ${others} before it,`
      : "the client";
    return new RunError(`${place}: ${who} ${what}\n${explain(cause)}`, { cause });
  }

  async run(batch: TaskBatch): Promise<EncodedResult[]> {
    if (batch.generation !== this.#generation) this.#residents.clear();
    this.#generation = batch.generation;
    const results: EncodedResult[] = [];
    if (batch.summing) this.#sums ??= await this.#openSums();
    let now = performance.now();
    let lastTurn = now;
    for (const clientTask of batch.clientTasks) {
      this.#current = [batch, clientTask];
      this.#activity.beginClientTask(results.length, now);
      if (!this.#builtin[clientTask.app]) this.#sinceTurn++;
      const result = await this.#runClientTask(batch, clientTask);
      if (batch.summing?.ends.includes(results.length)) result.sums = await this.#sums!.take();
      results.push(result);
      if (batch.encodedTask?.name === "train" && result.update && result.update.steps !== 0) {
        this.#checkGpuUse(clientTask);
      }
      result.ms = -now + (now = performance.now());
      const isDue = ++this.#tasksRun <= WATCHED_TASKS || now - lastTurn >= MS_BETWEEN_TURNS ||
        results.length === batch.clientTasks.length;
      if (this.#sinceTurn === 0 || !isDue) continue;
      await nextTurn();
      this.#sinceTurn = 0;
      lastTurn = now = performance.now();
    }
    return results;
  }

  async #openSums(): Promise<GroupSums> {
    const { GroupSums }: typeof import("../aggregation/kernels/group_sums.ts") = await import(
      import.meta.resolve("../aggregation/kernels/group_sums.ts")
    );
    return new GroupSums(this.spares.allocate);
  }

  /** After this thread's first training, warns if `-gpu` gave it an adapter that nothing asked for. */
  #checkGpuUse({ site }: ClientTask): void {
    if (this.#gpuUseSettled || this.slot.adapter === undefined) return;
    this.#gpuUseSettled = true;
    const message =
      "Training on the processor in spite of -gpu: the executor did not call ctx.gpu().";
    this.log({ time: Date.now(), site, source: "ClientRunner", level: "WARNING", message });
  }

  async #runClientTask(batch: TaskBatch, clientTask: ClientTask): Promise<EncodedResult> {
    const { encodedTask, key } = batch;
    const { resident } = this.slot;
    const plan = this.setup.apps[clientTask.app];
    const result: EncodedResult = { seconds: 0, ms: 0, listens: false, state: clientTask.state };
    if (encodedTask && this.signal.aborted) return result;
    const executor = encodedTask && findExecutor(plan, encodedTask.name);
    if (encodedTask && !executor) {
      const error = `${placeOf(batch, clientTask)}: ${noExecutor(plan, encodedTask.name).message}`;
      return { ...result, error, fatal: true };
    }

    const known = this.#residents.get(clientTask.site);
    const client = known ?? new Client(clientTask, plan, this);
    let update: Update | undefined;
    let meta: Uint8Array | undefined;
    const fail = (error: unknown, fatal: boolean): void => {
      const place = placeOf(batch, clientTask);
      update = undefined;
      result.fatal ||= fatal || error instanceof Overtime;
      result.error ??= error instanceof Overtime
        ? overtime(place, client.part, this.setup.taskTimeout).message
        : `${place}: ${client.ctx.source} failed in ${client.stage}\n${explain(error)}`;
    };
    client.ctx.result = result;
    client.ctx.cores = batch.cores ?? 1;
    try {
      if (!known) {
        client.build();
        if (client.listens) await client.fire("", "ABOUT_TO_START_RUN", "START_RUN");
        if (resident) this.#residents.set(clientTask.site, client);
      }
      result.listens = client.listens;
      if (client.listens && (encodedTask || !known)) await client.fire(key, "SWAP_IN");
      if (encodedTask && executor) {
        try {
          const handsOver = !resident || this.#builtin[clientTask.app];
          update = await client.perform(encodedTask, key, executor, handsOver);
          meta = encodeUnlessEmpty(update.meta, "the result's meta");
          update.metrics = { ...update.metrics };
          // A listener could still change the tensors, as the client is swapped out.
          if (client.listens) update.weights = client.handOver(update.weights);
        } catch (error) {
          fail(error, false);
        }
      } else await client.fire(key, "ABOUT_TO_END_RUN", "END_RUN");
      if (client.listens && (!resident || !encodedTask)) await client.fire(key, "SWAP_OUT");
      result.state = encodeUnlessEmpty(client.ctx.state, "ctx.state");
    } catch (error) {
      fail(error, true);
    }
    if (!resident || !result.state) client.releaseCopies();
    if (update) {
      const { kind, steps, work, metrics } = update;
      const summed = this.#addToGroup(update, result.seconds, batch);
      const weights = summed
        ? {}
        : client.listens
        ? update.weights
        : client.handOver(update.weights);
      const bytes = summed ? update.bytes ?? byteSize(update.weights) : update.bytes;
      result.update = { weights, kind, steps, work, metrics, meta, bytes, summed };
      if (summed && client.listens) this.spares.putAll(update.weights);
    }
    client.reclaim();
    return result;
  }

  #addToGroup(update: Update, seconds: number, { summing, encodedTask }: TaskBatch): boolean {
    return !!summing && seconds <= summing.seconds &&
      this.#sums!.add(update, summing.rule, encodedTask!.weights);
  }

  abort(): void {
    this.#abort.abort();
  }

  async close(): Promise<void> {
    this.abort();
    (await this.#device?.catch(() => null))?.destroy();
  }
}

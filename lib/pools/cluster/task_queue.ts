/** The coordinator's end of the queues: task messages go out, and result messages come back. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { RunError } from "../../core/errors.ts";
import type { JsMsg } from "../../deps/nats.ts";
import { RUN_FOLDER } from "../../formats/files.ts";
import { plainChunks } from "../../formats/plain.ts";
import type { ClientTask, EncodedResult, EncodedTask, PoolEvents, TaskBatch } from "../pool.ts";
import {
  MAX_LOSSES,
  type Names,
  type Pieces,
  type ResultMessage,
  type TaskMessage,
} from "./protocol.ts";
import { MissingObject, objectOf, sizeOf, type Store, taskNumberOf } from "./store.ts";
import { applyChanges, readTree, type Tree } from "./trees.ts";

/** A task up to this size is repeated in each task message. A larger one is stored once. */
const INLINE_TASK_BYTES = 4096;
/** A batch is cut into several task messages where its clients' files pass this size. */
const TASK_MESSAGE_FILE_BYTES = 4 * 2 ** 20;
/** The limit on clients' files on the broker. One task for each thread is allowed beyond it. */
const QUEUED_FILE_BYTES = 64 * 2 ** 20;

/** A task that has been sent, and how many still need it. */
interface SentTask {
  encodedTask: EncodedTask;
  /** Its object, unless it goes with each task message. */
  name?: string;
  stored?: Promise<void>;
  users: number;
}

/** A task message that has no result yet. */
interface Pending extends Omit<TaskBatch, "encodedTask"> {
  task?: SentTask;
  fileBytes: number;
  /** The object that holds the task message, if one does. */
  sent?: Promise<string | undefined>;
  queued?: boolean;
  timesResent: number;
  /** How many entries of each attempt's log have been passed on. */
  logged: Map<string, number>;
  /** The attempt that last wrote to each client's log. */
  writers: Map<string, string>;
  resolve(results: EncodedResult[]): void;
}

export interface TaskQueueParts {
  store: Store;
  names: Names;
  workspace: string;
  capacity(): number;
  log: PoolEvents["log"];
  fail(error: unknown): void;
}

function skipped(clientTasks: ClientTask[]): EncodedResult[] {
  return clientTasks.map(({ state }) => ({ seconds: 0, ms: 0, listens: false, state }));
}

export class TaskQueue {
  /** What `Pool.share` has stored. */
  shared?: Pieces;
  readonly #pending = new Map<number, Pending>();
  #issued = 0;
  #tasksSent = 0;
  /** Task messages are sent in order, one client's files in memory at a time. */
  #queue: Promise<unknown> = Promise.resolve();
  #latestTask?: SentTask;
  #fileBytes = 0;
  #onSettled = (): void => {};
  #abandoned = false;

  constructor(private readonly parts: TaskQueueParts) {}

  /** The number of the oldest task message that is on the broker and has no result yet. */
  get awaited(): number | undefined {
    return this.#pending.entries().find(([, { queued }]) => queued)?.[0];
  }

  async run(batch: TaskBatch): Promise<EncodedResult[]> {
    if (this.#abandoned) return skipped(batch.clientTasks);
    const taskMessages = this.#queue.then(() => this.#issueAll(batch));
    this.#queue = taskMessages.then(() => {}, () => {});
    return (await Promise.all(await taskMessages)).flat();
  }

  /** Ends every task message, now and from now on, as if its clients had done nothing. */
  abandon(): void {
    this.#abandoned = true;
    for (const [number, { clientTasks }] of this.#pending) {
      this.#settle(number, skipped(clientTasks));
    }
  }

  #runDir({ site }: ClientTask): string {
    return join(this.parts.workspace, site, RUN_FOLDER);
  }

  #filesOf(clientTask: ClientTask): Tree | undefined {
    const runDir = this.#runDir(clientTask);
    return existsSync(runDir) ? readTree(runDir, (_, isLink) => !isLink) : undefined;
  }

  /**
   * The latest task stays on the broker until the next, since more batches may come with it. The
   * caller must release it.
   */
  async #sendTask(encodedTask: EncodedTask): Promise<SentTask> {
    if (this.#latestTask?.encodedTask !== encodedTask) {
      this.#release(this.#latestTask);
      const chunks = plainChunks(encodedTask, "The task");
      const name = sizeOf(chunks) > INLINE_TASK_BYTES ? `task-${++this.#tasksSent}` : undefined;
      const stored = name ? this.parts.store.put(name, chunks) : undefined;
      this.#latestTask = { encodedTask, name, stored, users: 1 };
    }
    const task = this.#latestTask;
    task.users++;
    await task.stored;
    return task;
  }

  #release(task: SentTask | undefined): void {
    if (task && --task.users === 0) this.#remove(task.name);
  }

  #remove(object: string | undefined): void {
    if (object) this.parts.store.remove(object).catch(this.parts.fail);
  }

  async #issueAll(
    { encodedTask: given, key, generation, clientTasks: all, summing }: TaskBatch,
  ): Promise<Promise<EncodedResult[]>[]> {
    const { capacity } = this.parts;
    const task = given && await this.#sendTask(given);
    const answers: Promise<EncodedResult[]>[] = [];
    for (let next = 0; next < all.length;) {
      while (this.#fileBytes > QUEUED_FILE_BYTES && this.#pending.size > capacity()) {
        await new Promise<void>((resolve) => this.#onSettled = resolve);
      }
      const files: TaskMessage["files"] = [];
      let fileBytes = 0;
      while (next + files.length < all.length && fileBytes < TASK_MESSAGE_FILE_BYTES) {
        const tree = this.#filesOf(all[next + files.length]);
        for (const { bytes } of tree?.values() ?? []) fileBytes += bytes?.length ?? 0;
        files.push(tree);
      }
      const clientTasks = all.slice(next, next += files.length);
      const number = ++this.#issued;
      const { promise, resolve } = Promise.withResolvers<EncodedResult[]>();
      const history = { timesResent: 0, logged: new Map(), writers: new Map() };
      const pending: Pending = {
        key,
        generation,
        clientTasks,
        summing: clientTasks.length === all.length ? summing : undefined,
        task,
        fileBytes,
        resolve,
        ...history,
      };
      this.#pending.set(number, pending);
      this.#send(number, pending, files);
      if (task) task.users++;
      this.#fileBytes += fileBytes;
      answers.push(promise);
      if (fileBytes >= TASK_MESSAGE_FILE_BYTES) await pending.sent;
    }
    this.#release(task);
    return answers;
  }

  #send(number: number, pending: Pending, files: TaskMessage["files"]): void {
    const { parts: { store, names, fail }, shared } = this;
    const { task, key, generation, clientTasks, summing } = pending;
    const encodedTask = task?.name ?? task?.encodedTask;
    const message: TaskMessage = {
      encodedTask,
      key,
      generation,
      clientTasks,
      summing,
      shared,
      files,
    };
    pending.sent = store.send(names.tasks, number, message).catch((error) => void fail(error));
    pending.sent.then(() => pending.queued = true);
  }

  /** Sends a task message and its task again, since a killed server can lose its last writes. */
  async #sendAgain(number: number, pending: Pending): Promise<void> {
    const { task: old, sent, clientTasks } = pending;
    pending.queued = false;
    pending.timesResent++;
    if (old && old === this.#latestTask) {
      this.#release(old);
      this.#latestTask = undefined;
    }
    const task = old && await this.#sendTask(old.encodedTask);
    if (!this.#pending.has(number)) return this.#release(task);
    this.#release(pending.task);
    sent?.then((object) => this.#remove(object));
    pending.task = task;
    this.#send(number, pending, clientTasks.map((clientTask) => this.#filesOf(clientTask)));
  }

  /** Starts to send a task message again. False if that has been tried too often. */
  resend(number: number): boolean {
    const pending = this.#pending.get(number);
    if (!pending?.queued) return true;
    if (pending.timesResent === MAX_LOSSES) return false;
    this.#sendAgain(number, pending).catch(this.parts.fail);
    return true;
  }

  #settle(number: number, results: EncodedResult[]): void {
    const { task, fileBytes, sent, resolve } = this.#pending.get(number)!;
    this.#pending.delete(number);
    this.#release(task);
    sent?.then((object) => this.#remove(object));
    this.#fileBytes -= fileBytes;
    this.#onSettled();
    resolve(results);
  }

  /** Takes in one result message at a time. Of several results for a task, the first counts. */
  async receive(message: JsMsg): Promise<void> {
    const number = taskNumberOf(message);
    if (number === 0 || this.#pending.has(number)) {
      try {
        this.#accept(number, await this.parts.store.receive<ResultMessage>(message));
      } catch (error) {
        // A result message that comes again has had its object removed.
        if (!(error instanceof MissingObject)) throw error;
      }
    }
    message.ack();
    this.#remove(objectOf(message));
  }

  #accept(number: number, report: ResultMessage): void {
    const { worker, done, failure } = report;
    const pending = this.#pending.get(number);
    if (pending) this.#passOnLog(pending, report);
    if (report.objectMissing && this.resend(number)) return;
    if (failure !== undefined) throw new RunError(failure);
    if (!pending || !done) return;
    if (done.results.length !== pending.clientTasks.length) {
      throw new RunError(`The worker ${worker} answered for the wrong clients.`);
    }
    pending.clientTasks.forEach((clientTask, i) => {
      const changes = done.changes[i];
      if (changes) applyChanges(this.#runDir(clientTask), changes);
    });
    this.#settle(number, done.results);
  }

  #passOnLog(
    { clientTasks, logged, writers }: Pending,
    { worker, attempt, entries, from }: ResultMessage,
  ): void {
    if (entries.length === 0) return;
    const sites = new Set(clientTasks.map((clientTask) => clientTask.site));
    const known = logged.get(attempt) ?? 0;
    logged.set(attempt, Math.max(known, from + entries.length));
    // A site's name becomes a path, so entries for clients outside this task are dropped.
    for (const entry of entries.slice(Math.max(0, known - from))) {
      if (!sites.has(entry.site)) continue;
      if ((writers.get(entry.site) ?? attempt) !== attempt) {
        const message = `The task was delivered again. What follows is from ${worker}; ` +
          "only one attempt counts.";
        this.parts.log({ ...entry, source: "Cluster", level: "WARNING", message });
      }
      writers.set(entry.site, attempt);
      this.parts.log(entry);
    }
  }
}

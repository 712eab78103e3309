/** Serves one run, in a process of its own: it takes tasks from one queue, and adds results to the other. */
import { setTimeout as delay } from "node:timers/promises";
import { messageOf, RunError } from "../../core/errors.ts";
import { settlesWithin } from "../../core/guard.ts";
import type { Consumer, ConsumerMessages, JsMsg } from "../../deps/nats.ts";
import { placeOf } from "../activity.ts";
import type { WorkerSlot } from "../pool.ts";
import { Attempt } from "./attempt.ts";
import { Broker, HEARTBEAT_MS } from "./broker.ts";
import { isGone, limitRemedy } from "./broker_errors.ts";
import { Cache } from "./folder.ts";
import type { NatsOptions } from "./options.ts";
import {
  type Ending,
  MAX_LOSSES,
  Names,
  type ResultMessage,
  type TaskMessage,
} from "./protocol.ts";
import { WorkerRun } from "./worker_run.ts";
import { MissingObject, Store, taskNumberOf } from "./store.ts";
import type { Node } from "./transport.ts";

/** Tasks are fetched ahead only if they are this quick. Others would wait while a worker is idle. */
const PREFETCH_BELOW_MS = 100;
/** How long each step of leaving may take. */
const LEAVING_MS = 1500;

/** What a worker tells the process that serves a run. */
export interface Assignment {
  nats: NatsOptions;
  /** The server that the worker is connected to, since the one in the URL may be stopped. */
  node: Node;
  /** The run's id. */
  run: string;
  redeliverMs: number;
  expireMs: number;
  /** The worker's host and process. */
  worker: string;
  slots: WorkerSlot[];
  folder: string;
  workFolder: string;
  cacheBytes: number;
}

export class Runner {
  readonly cache: Cache;
  /** How many clients' tasks it has sent results for. */
  clientTasks = 0;
  readonly #failed = Promise.withResolvers<string>();
  /** Resolves with the reason once the run cannot go on here, and the coordinator has been told. */
  readonly failed: Promise<string> = this.#failed.promise;
  readonly #workerRun: Promise<WorkerRun>;
  readonly #attempts = new Map<number, Attempt>();
  readonly #reporting = new Set<Promise<unknown>>();
  /** One for each idle thread, so that the coordinator can count threads by counting pulls. */
  readonly #pulls = new Set<Promise<ConsumerMessages>>();
  readonly #heartbeat: ReturnType<typeof setInterval>;
  #threads = 0;
  #quick = false;
  #backlog = 0;
  #stopped = false;

  private constructor(
    private readonly assignment: Assignment,
    private readonly names: Names,
    private readonly broker: Broker,
    private readonly store: Store,
    private readonly consumer: Consumer,
  ) {
    const { folder, workFolder, cacheBytes, slots, redeliverMs } = assignment;
    const cache = this.cache = new Cache(folder, workFolder, cacheBytes);
    const fail = (error: unknown): void => void this.#fail(messageOf(error));
    this.#workerRun = WorkerRun.open({ store, cache, workFolder, slots, fail });
    this.#workerRun.catch((error) => fail(limitRemedy(error) ? broker.explain(error) : error));
    this.#heartbeat = setInterval(() => this.#markInProgress(), redeliverMs / 4);
    broker.listen(names.workers, undefined, "any");
    broker.listen(names.abort, () => this.#workerRun.then((it) => it.abort(), () => {}));
    broker.refused.then(fail);
    broker.onLink = () => {
      this.#stopPulls();
      this.#markInProgress();
      this.#fill();
    };
  }

  static async open(assignment: Assignment): Promise<Runner> {
    const names = new Names(assignment.run);
    const { nats, worker, node, expireMs } = assignment;
    const broker = await Broker.connect(nats, `covey worker ${worker}`, node);
    // The coordinator gives up on an outage sooner than this.
    broker.patienceMs = expireMs;
    try {
      const consumer = await broker.retry(() => broker.js.consumers.get(names.tasks, names.tasks));
      return new Runner(assignment, names, broker, await Store.open(broker, names), consumer);
    } catch (error) {
      throw isGone(error) ? error : broker.explain(error);
    }
  }

  /** Sets how many of the threads it may use. It takes no task message before this is called. */
  allow(threads: number): void {
    this.#threads = threads;
    this.#fill();
  }

  /** Tells the broker that the tasks are still running, so that it does not deliver them again. */
  #markInProgress(): void {
    if (!this.broker.connected) return;
    for (const { messages } of this.#attempts.values()) messages.forEach((it) => it.working());
  }

  /** Starts a pull for each thread that has no task. */
  #fill(): void {
    const threads = this.#threads;
    const ahead = this.#quick && this.#backlog > 1 && threads === this.assignment.slots.length;
    const slots = ahead ? 2 * threads : threads;
    // A thread goes on while its last result is being sent, but results must not pile up.
    const taken = this.#attempts.size - Math.min(this.#reporting.size, threads);
    while (!this.#stopped && this.broker.connected && taken + this.#pulls.size < slots) {
      this.#pull();
    }
  }

  async #pull(): Promise<void> {
    const pull = this.consumer.fetch({ max_messages: 1, bind: true, idle_heartbeat: HEARTBEAT_MS });
    this.#pulls.add(pull);
    try {
      for await (const message of await pull) {
        this.#pulls.delete(pull);
        this.#take(message);
      }
    } catch (error) {
      if (limitRemedy(error)) this.#fail(this.broker.explain(error).message);
      // Otherwise the broker is not ready yet, or the run is over and the worker is about to say so.
      await delay(250);
    }
    this.#pulls.delete(pull);
    this.#fill();
  }

  #stopPulls(): void {
    for (const pull of this.#pulls) pull.then((messages) => messages.stop(), () => {});
  }

  #take(message: JsMsg): void {
    const number = taskNumberOf(message);
    this.#backlog = message.info.pending;
    if (this.#stopped) return message.nak();
    const known = this.#attempts.get(number);
    if (known) return void known.messages.push(message);
    const attempt = new Attempt([message], (report) => this.#send(number, report));
    this.#attempts.set(number, attempt);
    this.#serve(number, attempt).catch((error) => this.#fail(this.broker.explain(error).message));
  }

  #send(number: number, report: Omit<ResultMessage, "worker">): Promise<unknown> {
    const { worker } = this.assignment;
    const failure = report.failure && `${report.failure}\nThis happened on the worker ${worker}.`;
    return this.store.send(this.names.results, number, { ...report, worker, failure });
  }

  async #perform(attempt: Attempt): Promise<Ending> {
    const [message] = attempt.messages;
    try {
      const taskMessage = await this.store.receive<TaskMessage>(message);
      const workerRun = await this.#workerRun;
      const encodedTask = await workerRun.taskOf(taskMessage);
      if (message.info.deliveryCount > MAX_LOSSES) {
        throw new RunError(
          `${
            placeOf({ ...taskMessage, encodedTask }, taskMessage.clientTasks[0])
          }: was lost ${MAX_LOSSES} times with ` +
            "the worker that held it. It, or a task beside it, may crash the process or use up " +
            "the memory: see the workers' output.",
        );
      }
      const done = await workerRun.run(taskMessage, attempt.log);
      this.#quick = done.results.reduce((sum, { ms }) => sum + ms, 0) < PREFETCH_BELOW_MS;
      return { done };
    } catch (error) {
      return {
        failure: this.broker.explain(error).message,
        objectMissing: error instanceof MissingObject,
      };
    }
  }

  async #serve(number: number, attempt: Attempt): Promise<void> {
    const ending = await this.#perform(attempt);
    if (this.#stopped) return;
    attempt.computed = true;
    const reporting = attempt.report(ending).then(() => {
      for (const message of attempt.messages) message.ack();
      this.#attempts.delete(number);
      this.clientTasks += ending.done?.results.length ?? 0;
    });
    this.#reporting.add(reporting);
    this.#fill();
    await reporting.finally(() => this.#reporting.delete(reporting));
    if (ending.done) (await this.#workerRun).recycle(ending.done);
    this.#fill();
  }

  #stop(): void {
    this.#stopped = true;
    this.#stopPulls();
  }

  async #fail(failure: string): Promise<void> {
    if (this.#stopped) return;
    this.#stop();
    const { broker, names, assignment: { worker } } = this;
    try {
      // The logs go first, since they may show what led to it.
      await Promise.all(this.#attempts.values().map((attempt) => attempt.report()));
      await this.#send(0, { attempt: "", entries: [], from: 0, failure });
    } catch {
      const text = `${failure}\nThis happened on the worker ${worker}.`;
      await broker.retry(() => broker.nc.request(names.failure, text))
        .catch(() => broker.announce(names.failure, text));
    }
    this.#failed.resolve(failure);
  }

  /** If `blameless`, tasks are published anew, so that this delivery does not count as a loss. */
  async #handBack(attempts: Attempt[], blameless: boolean): Promise<void> {
    await Promise.allSettled(attempts.map(async ({ messages }) => {
      const [{ subject, data, headers }] = messages;
      if (blameless) await this.broker.js.publish(subject, data, { headers });
      for (const message of messages.splice(0)) blameless ? message.ack() : message.nak();
    }));
  }

  /** Hands its task messages back. It is `blameless` if the worker was told to stop, rather than killed. */
  async leave(blameless: boolean): Promise<void> {
    this.#stop();
    const giveUp = async (): Promise<void> => {
      // Once the broker knows that nothing is being pulled here, it cannot send the task messages back.
      await this.broker.nc.flush();
      await this.#handBack([...this.#attempts.values()].filter((it) => !it.computed), blameless);
      await settlesWithin(LEAVING_MS, Promise.all(this.#reporting));
      await this.#handBack([...this.#attempts.values()].filter((it) => it.computed), blameless);
      await this.broker.nc.flush();
    };
    await Promise.all([
      this.broker.connected && settlesWithin(2 * LEAVING_MS, giveUp()),
      settlesWithin(LEAVING_MS, this.#workerRun.then((workerRun) => workerRun.close())),
    ]);
    clearInterval(this.#heartbeat);
  }
}

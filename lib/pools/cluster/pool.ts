/** Runs clients on the workers of a NATS server. `protocol.ts` says how. */
import { hostname } from "node:os";
import { pathToFileURL } from "node:url";
import { partsIn } from "../../core/build.ts";
import { InputError, messageOf, RunError } from "../../core/errors.ts";
import { settlesWithin } from "../../core/guard.ts";
import type { LogEntry } from "../../core/log.ts";
import { isBuiltin } from "../../core/part.ts";
import type { ConsumerMessages } from "../../deps/nats.ts";
import { plainChunks } from "../../formats/plain.ts";
import type { EncodedResult, Pool, PoolEvents, Setup, TaskBatch } from "../pool.ts";
import { WorkerPool } from "../workers.ts";
import { Broker, PULSE_MS } from "./broker.ts";
import { cannotMove, type JobFiles, packJobFiles, type Place } from "./job_files.ts";
import { TaskQueue } from "./task_queue.ts";
import { BrokerMonitor } from "./broker_monitor.ts";
import type { NatsOptions } from "./options.ts";
import { type Label, MANIFEST, type Manifest, Names, PROTOCOL } from "./protocol.ts";
import { hashOf, Store } from "./store.ts";
import { createRun, type Listing, removeRun, surveyRuns } from "./streams.ts";

/** How long removing the run may hold up the end. What is left expires. */
const CLOSING_MS = 5000;
/** Result messages that the client may hold in memory, of at most 1 MiB each. */
const REPORTS_AHEAD = 32;

function milliseconds(seconds: number, least: number, flag: string): number {
  if (seconds >= least && seconds <= 7 * 24 * 3600) return Math.round(seconds * 1000);
  throw new InputError(`${flag}: give a number of seconds, from ${least} to a week.`);
}

/** What exists once the run is on the broker. */
interface Session {
  broker: Broker;
  store: Store;
  taskQueue: TaskQueue;
  monitor: BrokerMonitor;
}

class ClusterPool implements Pool {
  readonly #names = Names.fresh();
  readonly #label: Label;
  readonly #expireMs: number;
  /** Imports the clients' code here, so that a mistake in it is reported as in a local run. */
  #trial?: WorkerPool;
  #broker?: Broker;
  /** Settles when no stream is about to be made. */
  #opening?: Promise<Session>;
  #session?: Session;
  #reports?: ConsumerMessages;
  #reading = Promise.resolve();
  /** Earlier runs of this workspace. */
  #forerunners: Listing[] = [];
  #aborted = false;
  #closed = false;

  constructor(
    private readonly nats: NatsOptions,
    private readonly jobFiles: JobFiles,
    private readonly setup: Setup,
    private readonly events: PoolEvents,
  ) {
    const { redeliverAfter = 10, expireAfter = 600 } = nats;
    this.#expireMs = milliseconds(expireAfter, 2, "--nats-expire-after");
    this.#label = {
      protocol: PROTOCOL,
      home: hashOf([hostname(), setup.workspace]),
      redeliverMs: milliseconds(redeliverAfter, 0.5, "--nats-redeliver-after"),
    };
  }

  readonly elastic = true;

  get capacity(): number {
    return this.#session?.monitor.capacity ?? 1;
  }

  #log(level: LogEntry["level"], message: string): void {
    if (this.#closed) return;
    this.events.log({ time: Date.now(), site: "server", source: "Cluster", level, message });
  }

  readonly #warn = (message: string): void => this.#log("WARNING", message);

  readonly #fail = (error: unknown): void => {
    if (!this.#closed) this.events.fail(this.#broker!.explain(error));
  };

  /** Before the run, nothing has been written: so any failure is a refusal. */
  #refusal(error: unknown): Error {
    const reason = this.#broker?.explain(error) ?? error;
    return reason instanceof InputError ? reason : new InputError(messageOf(reason));
  }

  async start(): Promise<void> {
    const { nats: { creds, tlsKey }, setup } = this;
    if (![...partsIn(setup.apps.map((app) => app.parts))].every(isBuiltin)) {
      const assignment = { slots: [{ resident: false, gpuIds: [] }], pinned: false };
      this.#trial = new WorkerPool(setup, assignment, this.events);
      await this.#trial.start();
      await this.#trial.close();
      this.#trial = undefined;
    }
    const secrets = [creds, tlsKey].filter((path) => path !== undefined);
    const places = await packJobFiles(this.jobFiles, setup, secrets, this.#warn);
    if (this.#closed) return;
    try {
      const session = await (this.#opening = this.#open());
      await this.#putManifest(session.store, places);
      await this.#attend(session);
    } catch (error) {
      throw this.#refusal(error);
    }
  }

  async #open(): Promise<Session> {
    const names = this.#names;
    const broker = this.#broker = await Broker.connect(this.nats, "covey coordinator");
    const runs = await surveyRuns(broker);
    this.#forerunners = runs.filter(({ label }) => label.home === this.#label.home);
    const store = await Store.open(broker, names);
    const taskQueue = new TaskQueue({
      store,
      names,
      workspace: this.setup.workspace,
      capacity: () => this.capacity,
      log: this.events.log,
      fail: this.#fail,
    });
    const monitor = new BrokerMonitor(broker, names, this.#label, this.#expireMs, {
      awaited: () => taskQueue.awaited,
      renewed: () => this.#readReports(broker, taskQueue),
      noWorkers: (first) => this.#starved(first),
      warn: this.#warn,
      fail: this.#fail,
    });
    this.#session = { broker, store, taskQueue, monitor };
    await createRun(broker, names, this.#label, this.#expireMs);
    await monitor.watch();
    return this.#session;
  }

  async #putManifest(store: Store, places: Place[]): Promise<void> {
    const manifest: Manifest = { setup: this.setup, places: [] };
    for (const { path, tree } of places) {
      const pieces = await store.putPieces(plainChunks(tree, path));
      manifest.places.push({ path, url: pathToFileURL(path).href, tree: pieces });
    }
    await store.put(MANIFEST, plainChunks(manifest, "The clients' config"));
  }

  /** Listens to the workers, and lets them know that the run is ready. */
  async #attend({ broker, taskQueue, monitor }: Session): Promise<void> {
    const names = this.#names;
    broker.listen(names.coordinator);
    broker.listen(names.warning, this.#warn);
    broker.listen(names.failure, (text) => this.#fail(new RunError(text)));
    await this.#readReports(broker, taskQueue);
    await monitor.prolong();
    this.#log("INFO", `This is run ${names.id} on the NATS server at ${broker.address}.`);
  }

  /** Starts reading, or starts again once the result message in hand has been dealt with. */
  async #readReports(broker: Broker, taskQueue: TaskQueue): Promise<void> {
    const consumer = await broker.js.consumers.get(this.#names.reports, this.#names.reports);
    const options = { max_messages: REPORTS_AHEAD, bind: true, idle_heartbeat: PULSE_MS };
    const reports = await consumer.consume(options);
    this.#reports?.stop();
    this.#reports = reports;
    this.#reading = this.#reading.then(async () => {
      for await (const message of reports) if (!this.#closed) await taskQueue.receive(message);
    }).catch(this.#fail);
  }

  #starved(first: boolean): void {
    const { broker: { address }, taskQueue } = this.#session!;
    // A run that has failed should not wait for a worker only to give its clients END_RUN.
    if (this.#aborted) taskQueue.abandon();
    else if (first) {
      this.#warn(`Waiting for a worker. Start one with: covey worker --nats ${address}`);
    }
  }

  async share(values: Map<string, unknown>): Promise<void> {
    const { store, taskQueue } = this.#session!;
    let chunks: Uint8Array[];
    try {
      chunks = plainChunks(values, "What the server shares");
    } catch (error) {
      throw cannotMove([messageOf(error)]);
    }
    taskQueue.shared = await store.putPieces(chunks).catch((e) => Promise.reject(this.#refusal(e)));
  }

  run(batch: TaskBatch): Promise<EncodedResult[]> {
    const { broker, taskQueue } = this.#session!;
    // The workspace is this run's by now, so an earlier run of it is dead and need not expire first.
    for (const { names } of this.#forerunners.splice(0)) {
      broker.probe(names.coordinator)
        .then((reply) => reply === "absent" ? removeRun(broker, names) : undefined)
        .catch(() => {});
    }
    return taskQueue.run(batch).catch((error) => Promise.reject(broker.explain(error)));
  }

  /** Each result has memory of its own. */
  recycle(): void {}

  abort(): void {
    this.#aborted = true;
    this.#broker?.announce(this.#names.abort);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#trial?.close();
    const leave = async (): Promise<void> => {
      await this.#opening?.catch(() => {});
      this.#session?.monitor.stop();
      this.#reports?.stop();
      if (this.#broker?.connected) await removeRun(this.#broker, this.#names).catch(() => {});
      await this.#broker?.nc.close();
    };
    if (!await settlesWithin(CLOSING_MS, leave())) await this.#broker?.nc.close();
  }
}

export function openClusterPool(
  nats: NatsOptions,
  jobFiles: JobFiles,
  setup: Setup,
  events: PoolEvents,
): Pool {
  return new ClusterPool(nats, jobFiles, setup, events);
}

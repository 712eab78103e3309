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
import { Broker, ELECTION_MS, HEARTBEAT_MS } from "./broker.ts";
import { cannotMove, type JobFiles, packJobFiles, type SentPath } from "./job_files.ts";
import { TaskQueue } from "./task_queue.ts";
import { BrokerMonitor, longestOutageMs } from "./broker_monitor.ts";
import { DEFAULT_EXPIRE_SECONDS, type NatsOptions } from "./options.ts";
import { MANIFEST, type Manifest, Names, PROTOCOL, type RunLabel } from "./protocol.ts";
import { hashOf, Store } from "./store.ts";
import { StreamLimits } from "./stream_limits.ts";
import { createRun, type Listing, removeRun, surveyRuns } from "./streams.ts";

/** How long removing the run may hold up the end. What is left expires. */
const CLOSING_MS = 5000;
/** Result messages that the client may hold in memory, of at most 1 MiB each. */
const RESULTS_AHEAD = 32;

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
  readonly #label: Required<RunLabel>;
  /** Imports the clients' code here, so that a mistake in it is reported as in a local run. */
  #importCheck?: WorkerPool;
  #broker?: Broker;
  /** Settles when the run's streams exist or cannot be made, so that `close` can remove them. */
  #opening?: Promise<Session>;
  #session?: Session;
  #results?: ConsumerMessages;
  #reading = Promise.resolve();
  /** Earlier runs of this workspace. */
  #earlierRuns: Listing[] = [];
  #aborted = false;
  #closed = false;

  constructor(
    private readonly nats: NatsOptions,
    private readonly jobFiles: JobFiles,
    private readonly setup: Setup,
    private readonly events: PoolEvents,
  ) {
    const { redeliverAfter = 10, expireAfter = DEFAULT_EXPIRE_SECONDS } = nats;
    this.#label = {
      protocol: PROTOCOL,
      home: hashOf([hostname(), setup.workspace]),
      expireMs: milliseconds(expireAfter, 2, "--nats-expire-after"),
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

  /** Before the run starts nothing has been written, so any failure is reported as bad input. */
  #refusal(error: unknown): Error {
    const reason = this.#broker?.explain(error) ?? error;
    return reason instanceof InputError ? reason : new InputError(messageOf(reason));
  }

  async start(): Promise<void> {
    const { nats: { creds, tlsKey }, setup } = this;
    if (![...partsIn(setup.apps.map((app) => app.parts))].every(isBuiltin)) {
      const assignment = { slots: [{ resident: false, gpuIds: [] }], pinned: false };
      this.#importCheck = new WorkerPool(setup, assignment, this.events);
      await this.#importCheck.start();
      await this.#importCheck.close();
      this.#importCheck = undefined;
    }
    const secrets = [creds, tlsKey].filter((path) => path !== undefined);
    const places = await packJobFiles(this.jobFiles, setup, secrets, this.#warn);
    if (this.#closed) return;
    try {
      const session = await (this.#opening = this.#open());
      await this.#putManifest(session.store, places);
      await this.#listenToWorkers(session);
    } catch (error) {
      throw this.#refusal(error);
    }
  }

  async #open(): Promise<Session> {
    const names = this.#names;
    const broker = this.#broker = await Broker.connect(this.nats, "covey coordinator");
    const { expireMs } = this.#label;
    await broker.checkUsable();
    broker.refused.then(this.#fail);
    // The monitor ends the run first, with a better message, unless only some requests fail.
    broker.patienceMs = longestOutageMs(expireMs) + ELECTION_MS;
    const runs = await broker.retry(() => surveyRuns(broker));
    this.#earlierRuns = runs.filter(({ label }) => label.home === this.#label.home);
    const store = await Store.open(broker, names);
    const taskQueue = new TaskQueue({
      store,
      names,
      workspace: this.setup.workspace,
      capacity: () => this.capacity,
      log: this.events.log,
      fail: this.#fail,
    });
    const limits = new StreamLimits(broker, names);
    broker.listen(
      names.room,
      (text) => Promise.try(() => limits.grow(JSON.parse(text))).catch(messageOf),
    );
    const monitor = new BrokerMonitor(broker, names, this.#label, limits, {
      awaited: () => taskQueue.awaited,
      resend: (number) => taskQueue.resend(number),
      renewed: () => this.#readResults(broker, taskQueue),
      noWorkers: (first) => this.#onNoWorkers(first),
      warn: this.#warn,
      fail: this.#fail,
    });
    this.#session = { broker, store, taskQueue, monitor };
    await createRun(broker, names, this.#label, expireMs);
    await monitor.watch();
    return this.#session;
  }

  async #putManifest(store: Store, places: SentPath[]): Promise<void> {
    const manifest: Manifest = { setup: this.setup, places: [] };
    for (const { path, tree } of places) {
      const pieces = await store.putPieces(plainChunks(tree, path));
      manifest.places.push({ path, url: pathToFileURL(path).href, tree: pieces });
    }
    await store.put(MANIFEST, plainChunks(manifest, "The clients' config"));
  }

  /** Listens to the workers, and lets them know that the run is ready. */
  async #listenToWorkers({ broker, taskQueue, monitor }: Session): Promise<void> {
    const names = this.#names;
    broker.listen(names.coordinator);
    broker.listen(names.warning, this.#warn);
    broker.listen(names.failure, (text) => this.#fail(new RunError(text)));
    await broker.retry(() => this.#readResults(broker, taskQueue));
    await broker.retry(() => monitor.prolong());
    this.#log("INFO", `This is run ${names.id} on the NATS server at ${broker.address}.`);
  }

  /** Starts reading, or starts again once the result message in hand has been dealt with. */
  async #readResults(broker: Broker, taskQueue: TaskQueue): Promise<void> {
    const consumer = await broker.js.consumers.get(this.#names.results, this.#names.results);
    // A server may limit how many messages one pull asks for.
    const { max_batch } = (await consumer.info(true)).config;
    const max_messages = Math.min(RESULTS_AHEAD, max_batch || Infinity);
    const results = await consumer.consume({
      max_messages,
      bind: true,
      idle_heartbeat: HEARTBEAT_MS,
    });
    this.#results?.stop();
    this.#results = results;
    this.#failOnLimit(results);
    this.#reading = this.#reading.then(async () => {
      for await (const message of results) if (!this.#closed) await taskQueue.receive(message);
    }).catch(this.#fail);
  }

  /** When the server refuses a pull, the client only emits a status and pulls again. */
  async #failOnLimit(results: ConsumerMessages): Promise<void> {
    for await (const status of results.status()) {
      if (status.type === "exceeded_limits") this.#fail(new Error(status.description));
    }
  }

  #onNoWorkers(first: boolean): void {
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
    // This run now owns the workspace, so its earlier runs are dead and can be removed at once.
    for (const { names } of this.#earlierRuns.splice(0)) {
      broker.probe(names.coordinator)
        .then((reply) => reply === "absent" ? removeRun(broker, names) : undefined)
        .catch(() => {});
    }
    return taskQueue.run(batch).catch((error) => Promise.reject(broker.explain(error)));
  }

  /** Results arrive in fresh memory, so there is nothing to reuse. */
  recycle(): void {}

  abort(): void {
    this.#aborted = true;
    this.#broker?.announce(this.#names.abort);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#importCheck?.close();
    const leave = async (): Promise<void> => {
      await this.#opening?.catch(() => {});
      this.#session?.monitor.stop();
      this.#results?.stop();
      const broker = this.#session?.broker;
      const remove = (): Promise<void> => removeRun(broker!, this.#names);
      // After a refusal `retry` makes no request, but removing may well be allowed.
      if (broker?.connected) await remove().catch(() => broker.retry(remove)).catch(() => {});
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

/** `covey worker`: finds the runs on a broker, and keeps a process going for each. */
import { hostname } from "node:os";
import { messageOf, RunError } from "../../core/errors.ts";
import { plural } from "../../core/log.ts";
import type { Log } from "../../core/task.ts";
import type { WorkerSlot } from "../pool.ts";
import { Broker, STREAM_EVENTS } from "./broker.ts";
import { withDefaultToken } from "./credentials.ts";
import { claimWorkFolder } from "./folder.ts";
import { DEFAULT_EXPIRE_SECONDS, type NatsOptions } from "./options.ts";
import { MAX_LOSSES, PROTOCOL } from "./protocol.ts";
import { readLock, readStartError, REPORTED_FAILURE, RunnerProcess } from "./runner_process.ts";
import { type Listing, runExists, surveyRuns } from "./streams.ts";

const SURVEY_MS = 1000;
/** More than `MAX_LOSSES`, so that a task that causes the crashes is named first. */
const MAX_CRASHES = 2 * MAX_LOSSES;
/** After a process has lasted this long, its crash counts as the first in a row. */
const STEADY_MS = 60_000;

export interface WorkerOptions {
  nats: NatsOptions;
  slots: WorkerSlot[];
  /** Absolute. */
  folder: string;
  cacheBytes: number;
  log: Log;
  /** Makes it hand its tasks back, and return. */
  signal: AbortSignal;
}

/** What the worker remembers of a run for as long as it is on the broker. */
interface KnownRun {
  listing: Listing;
  process?: RunnerProcess;
  /** Settles when the process has ended and its folder is gone. */
  over?: Promise<void>;
  /** When its coordinator was last known to be there. */
  coordinatorSeenAt: number;
  crashes: number;
  /** Whether it will not be served again. */
  refused: boolean;
}

class Worker {
  readonly #name = `${hostname()}:${Deno.pid}`;
  readonly #runs = new Map<string, KnownRun>();
  #wake = Promise.withResolvers<void>();

  constructor(
    private readonly broker: Broker,
    private readonly options: WorkerOptions,
    private readonly lock: string | undefined,
  ) {}

  async serve(): Promise<void> {
    const { broker, options: { log, signal, slots } } = this;
    const wake = (): void => this.#wake.resolve();
    broker.listen(STREAM_EVENTS, wake);
    broker.onLink = (up) => {
      if (signal.aborted) return;
      if (up) log(`The NATS server at ${broker.address} is back.`);
      else log.warn(`Lost the NATS server at ${broker.address}. Waiting for it.`);
      // The coordinators need time to come back too.
      for (const known of this.#runs.values()) known.coordinatorSeenAt = performance.now();
      wake();
    };
    const timer = setInterval(wake, SURVEY_MS);
    log(
      `Worker ${this.#name} has ${plural(slots.length, "thread")} for runs on ${broker.address}.`,
    );
    try {
      while (!broker.nc.isClosed()) {
        this.#wake = Promise.withResolvers();
        await broker.retry(() => this.#survey()).catch((error) => {
          if (!broker.nc.isClosed()) log.warn(broker.explain(error).message);
        });
        await this.#wake.promise;
      }
    } finally {
      clearInterval(timer);
    }
  }

  async #survey(): Promise<void> {
    const listings = await surveyRuns(this.broker);
    const listed = new Set(listings.map(({ names }) => names.id));
    for (const [id, { process, listing }] of this.#runs) {
      if (listed.has(id)) continue;
      // Its tasks go on while the node that holds it restarts.
      if (await runExists(this.broker, listing.names)) listings.push(listing);
      else if (process) process.stop();
      else this.#runs.delete(id);
    }
    await Promise.all(listings.map((run) => this.#review(run)));
    // Runs with work share the threads, and each has at least one, so that none waits for another.
    const busy = listings.filter((run) => run.busy && this.#runs.get(run.names.id)?.process);
    for (const run of listings) {
      const sharers = busy.length + (busy.includes(run) ? 0 : 1);
      const threads = Math.ceil(this.options.slots.length / sharers);
      this.#runs.get(run.names.id)?.process?.tell({ threads });
    }
  }

  /** Starts a process for a run whose coordinator answers, and stops one whose coordinator is gone. */
  async #review(run: Listing): Promise<void> {
    const { broker, options: { log, signal } } = this;
    const { names, label } = run;
    const known = this.#runs.get(names.id) ??
      { listing: run, coordinatorSeenAt: 0, crashes: 0, refused: false };
    this.#runs.set(names.id, known);
    if (known.refused) return;
    const reply = await broker.probe(names.coordinator);
    if (reply !== "absent") known.coordinatorSeenAt = performance.now();
    if (known.process) {
      if (performance.now() - known.coordinatorSeenAt > 2 * label.redeliverMs) {
        known.process.stop();
      }
    } else if (reply === "answered" && label.protocol !== PROTOCOL) {
      known.refused = true;
      const message = `The worker ${this.#name} refuses run ${names.id}: it speaks protocol ` +
        `${PROTOCOL}, and the coordinator ${label.protocol}. Use the same version of Covey on both.`;
      log.warn(message);
      broker.announce(names.warning, message);
    } else if (reply === "answered" && !signal.aborted) {
      known.over = this.#host(run, known).catch((error) => this.#giveUp(run, known, error));
    }
  }

  #giveUp({ names }: Listing, known: KnownRun, error: unknown): void {
    const { broker } = this;
    const message = `The worker ${this.#name} cannot serve run ${names.id}. ${messageOf(error)}`;
    known.refused = true;
    this.options.log.warn(message);
    broker.retry(() => broker.nc.request(names.failure, message)).catch(() => {});
  }

  async #host({ names, label }: Listing, known: KnownRun): Promise<void> {
    const { redeliverMs, expireMs = 1000 * DEFAULT_EXPIRE_SECONDS } = label;
    const { nats, slots, folder, cacheBytes, log, signal } = this.options;
    using workFolder = claimWorkFolder(folder);
    const began = performance.now();
    known.process = new RunnerProcess({
      nats,
      node: this.broker.node,
      run: names.id,
      redeliverMs,
      expireMs,
      worker: this.#name,
      slots,
      folder,
      workFolder: workFolder.path,
      cacheBytes,
    }, this.lock);
    const status = await known.process.status;
    known.process = undefined;
    known.refused = status.code === REPORTED_FAILURE;
    if (status.success || known.refused || signal.aborted) return;
    const how = status.signal ?? `status ${status.code}`;
    const startError = readStartError(workFolder.path);
    known.crashes = performance.now() - began > STEADY_MS ? 1 : known.crashes + 1;
    if (known.crashes === MAX_CRASHES) {
      throw new RunError(
        startError ?? `Its process has crashed ${MAX_CRASHES} times in a row, last with ${how}.`,
      );
    }
    if (startError) return log.warn(`Cannot join run ${names.id} yet. ${startError}`);
    const message = `The worker ${this.#name} lost its process for run ${names.id} (${how}). ` +
      "Its tasks will be delivered again.";
    log.warn(message);
    this.broker.announce(names.warning, message);
    this.#wake.resolve();
  }

  async leave(): Promise<void> {
    await this.broker.nc.close();
    await Promise.all(this.#runs.values().map(({ process, over }) => (process?.stop(), over)));
  }
}

/** Serves until the signal. It rejects with an `InputError` at once if it cannot start. */
export async function runWorker(options: WorkerOptions): Promise<void> {
  const { nats, folder, signal } = options;
  const broker = await Broker.connect(nats, "covey worker");
  const worker = new Worker(broker, { ...options, nats: withDefaultToken(nats) }, await readLock());
  try {
    await broker.checkUsable();
    const trial = claimWorkFolder(folder);
    trial[Symbol.dispose]();
    if (!trial.locked) {
      options.log.warn(
        `${folder}: its file system has no locks, so the covey-run folders that killed workers ` +
          "leave there are not cleared. Delete them while no worker runs.",
      );
    }
    if (signal.aborted) return;
    const stopped = new Promise((resolve, reject) => {
      signal.addEventListener("abort", resolve);
      broker.refused.then(reject);
    });
    await Promise.race([worker.serve(), stopped]);
    if (!signal.aborted) throw broker.explain(await broker.nc.closed());
  } finally {
    await worker.leave();
  }
}

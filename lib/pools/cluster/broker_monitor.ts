/** The coordinator's watch on the broker: it keeps the run alive, and counts the workers' threads. */
import { RunError } from "../../core/errors.ts";
import type { Broker } from "./broker.ts";
import type { Label, Names } from "./protocol.ts";
import { hasExpired, isGone, prolongRun, renewConsumers } from "./streams.ts";

const CHECK_MS = 250;
/** A worker takes a moment to join a run, which is no reason for a warning. */
const CHECKS_BEFORE_WARNING = 8;
/** Until a worker is seen, there should be tasks enough for a whole machine that joins. */
const FIRST_CAPACITY = 8;

export interface MonitoredRun {
  /** The number of the oldest task message that the broker has taken, and that has no answer yet. */
  awaited(): number | undefined;
  /** The queues have new consumers. */
  renewed(): Promise<void>;
  /** Tasks have been waiting for a while, and there is no worker. It is called until one comes. */
  noWorkers(first: boolean): void;
  warn(message: string): void;
  fail(error: unknown): void;
}

export class BrokerMonitor {
  /** How many tasks the workers hold or are asking for. */
  capacity = FIRST_CAPACITY;
  readonly #born = performance.now();
  #prolonged = -Infinity;
  /** The server's id, which is new after a restart. */
  #server?: string;
  #lastSlots = 0;
  #emptyChecks = 0;
  #awaited?: number;
  #idleChecks = 0;
  #timer?: ReturnType<typeof setTimeout>;
  #outage?: ReturnType<typeof setTimeout>;
  #stopped = false;

  /** Make it just before the run's streams, whose age it must know. */
  constructor(
    private readonly broker: Broker,
    private readonly names: Names,
    private readonly label: Label,
    private readonly expireMs: number,
    private readonly run: MonitoredRun,
  ) {
    this.#server = broker.nc.info?.server_id;
    broker.onLink = (up) => this.#onLink(up);
  }

  /** The run is prolonged in each quarter of its time, so half of it is sure to be left. */
  #onLink(up: boolean): void {
    const { broker: { address }, run, expireMs } = this;
    clearTimeout(this.#outage);
    if (this.#stopped) return;
    if (up) return run.warn(`The NATS server at ${address} is back.`);
    const seconds = expireMs / 2000;
    run.warn(`Lost the NATS server at ${address}. Waiting up to ${seconds} s for it.`);
    const message = `The NATS server at ${address} has been gone for ${seconds} s. ` +
      "Start it, and go on with --resume.";
    this.#outage = setTimeout(() => run.fail(new RunError(message)), expireMs / 2);
  }

  /** Workers hear of this from the broker, and take it as the moment to look for new runs. */
  async prolong(): Promise<void> {
    const { broker, names } = this;
    if (hasExpired(await broker.jsm.streams.info(names.store))) throw this.#lost();
    const now = performance.now();
    await prolongRun(broker, names, now - this.#born + this.expireMs);
    this.#prolonged = now;
  }

  #lost(): RunError {
    return new RunError(
      `The NATS server at ${this.broker.address} no longer has this run: it lost its storage, ` +
        `or heard nothing from here for ${this.expireMs / 1000} s. Go on with --resume.`,
    );
  }

  async #check(): Promise<void> {
    const { broker, names, run } = this;
    if (performance.now() - this.#prolonged > this.expireMs / 4) await this.prolong();
    const server = broker.nc.info?.server_id;
    if (server !== this.#server) {
      await renewConsumers(broker, names, this.label);
      await run.renewed();
      this.#server = server;
    }
    const info = await broker.jsm.consumers.info(names.tasks, names.tasks);
    const slots = info.num_waiting + info.num_ack_pending;
    // A thread between two tasks is in neither count. Add 1, so that a task is already queued when a thread finishes.
    if (slots > 0) this.capacity = Math.max(slots, this.#lastSlots) + 1;
    this.#lastSlots = slots;
    // The tasks of a worker that has died stay pending, so that count proves nothing.
    const served = info.num_waiting > 0 || run.awaited() === undefined ||
      await broker.probe(names.workers) === "answered";
    this.#idleChecks = served ? 0 : this.#idleChecks + 1;
    if (this.#idleChecks >= CHECKS_BEFORE_WARNING) {
      run.noWorkers(this.#idleChecks === CHECKS_BEFORE_WARNING);
    }
    await this.#checkNoneLost(info.num_pending + info.num_ack_pending);
  }

  /** A task message is in one queue or its result message in the other, unless the broker has lost a write. */
  async #checkNoneLost(taskMessages: number): Promise<void> {
    const awaited = this.run.awaited();
    const empty = taskMessages === 0 && awaited !== undefined && awaited === this.#awaited &&
      (await this.broker.jsm.streams.info(this.names.reports)).state.messages === 0;
    this.#awaited = awaited;
    this.#emptyChecks = empty ? this.#emptyChecks + 1 : 0;
    if (this.#emptyChecks < CHECKS_BEFORE_WARNING) return;
    throw new RunError(
      `The NATS server at ${this.broker.address} has lost a task. Go on with --resume.`,
    );
  }

  /** Looks now, and then again and again. */
  async watch(): Promise<void> {
    try {
      await this.broker.retry(() => this.#check());
      if (!this.#stopped) this.#timer = setTimeout(() => this.watch(), CHECK_MS);
    } catch (error) {
      this.run.fail(isGone(error) ? this.#lost() : error);
    }
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    clearTimeout(this.#outage);
  }
}

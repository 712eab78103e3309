/**
 * The coordinator checks the broker four times a second. That keeps the run from expiring, notices
 * outages and recovers from them, and counts the workers' threads.
 */
import { RunError } from "../../core/errors.ts";
import { type Broker, ELECTION_MS } from "./broker.ts";
import { isGone } from "./broker_errors.ts";
import type { Names, RunLabel } from "./protocol.ts";
import type { StreamLimits } from "./stream_limits.ts";
import { hasExpired, renewConsumers } from "./streams.ts";

const CHECK_MS = 250;
/** A worker takes a moment to join a run, which is no reason for a warning. */
const CHECKS_BEFORE_WARNING = 8;
/** Until a worker is seen, there should be tasks enough for a whole machine that joins. */
const FIRST_CAPACITY = 8;

export interface MonitoredRun {
  /** The number of the oldest task message that is on the broker and has no result yet. */
  awaited(): number | undefined;
  /** Sends that task message again. False if it has been sent too often. */
  resend(number: number): boolean;
  /** The queues have new consumers. */
  renewed(): Promise<void>;
  /** Tasks have been waiting for a while, and there is no worker. It is called until one comes. */
  noWorkers(first: boolean): void;
  warn(message: string): void;
  fail(error: unknown): void;
}

/**
 * How long an outage may last: half of the run's time to expiry, and a little more for the server to
 * recover. The run is prolonged in each eighth of that time, so it cannot expire meanwhile.
 */
export function longestOutageMs(expireMs: number): number {
  return expireMs / 2 + Math.min(expireMs / 4, ELECTION_MS);
}

export class BrokerMonitor {
  /** How many tasks the workers hold or are asking for. */
  capacity = FIRST_CAPACITY;
  readonly #createdAt = performance.now();
  #prolongedAt = -Infinity;
  #lastSlots = 0;
  #emptyChecks = 0;
  #awaited?: number;
  #idleChecks = 0;
  #timer?: ReturnType<typeof setTimeout>;
  /** Set during an outage. It ends the run. */
  #outageTimer?: ReturnType<typeof setTimeout>;
  #hadOutage = false;
  #stopped = false;

  /** Make it just before the run's streams, whose age it must know. */
  constructor(
    private readonly broker: Broker,
    private readonly names: Names,
    private readonly label: Required<RunLabel>,
    private readonly limits: StreamLimits,
    private readonly run: MonitoredRun,
  ) {
    broker.onLink = (up) => up || this.#beginOutage();
  }

  #beginOutage(): void {
    if (this.#stopped || this.#outageTimer !== undefined) return;
    const { broker, run, label: { expireMs } } = this;
    const what = `${broker.clustered ? "a node of " : ""}the NATS server at ${broker.address}`;
    const seconds = expireMs / 2000;
    this.#hadOutage = true;
    run.warn(`Lost ${what}. Waiting up to ${seconds} s for it.`);
    const message = `The run has failed, since ${what} has been gone for ${seconds} s. ` +
      "Start it, and go on with --resume.";
    this.#outageTimer = setTimeout(
      () => run.fail(new RunError(message)),
      longestOutageMs(expireMs),
    );
  }

  async #endOutage(signal: AbortSignal): Promise<void> {
    const { broker, names, run } = this;
    await this.prolong();
    await renewConsumers(broker, names, this.label, signal);
    await run.renewed();
    signal.throwIfAborted();
    clearTimeout(this.#outageTimer);
    this.#outageTimer = undefined;
    this.#emptyChecks = this.#idleChecks = 0;
    run.warn(`The NATS server at ${broker.address} is back.`);
  }

  /** Workers hear of this from the broker, and take it as the moment to look for new runs. */
  async prolong(): Promise<void> {
    const store = await this.broker.jsm.streams.info(this.names.store);
    // A node that has lost its storage makes its streams again, empty.
    if (hasExpired(store) || store.state.last_seq === 0) throw this.#runLost();
    const now = performance.now();
    await this.limits.prolong(now - this.#createdAt + this.label.expireMs);
    this.#prolongedAt = now;
  }

  #runLost(): RunError {
    return new RunError(
      `The NATS server at ${this.broker.address} no longer has this run: it lost its storage, ` +
        `or heard nothing from here for ${this.label.expireMs / 1000} s. Go on with --resume.`,
    );
  }

  /** `signal` is aborted if the connection is lost, and another check then takes over. */
  async #check(signal: AbortSignal): Promise<void> {
    const { broker, names, run } = this;
    if (this.#stopped) return;
    if (this.#outageTimer !== undefined) await this.#endOutage(signal);
    else if (performance.now() - this.#prolongedAt > this.label.expireMs / 8) await this.prolong();
    if (broker.clustered) {
      // Each stream may be on another node, and these requests fail while that one is stopped.
      await broker.jsm.streams.info(names.store);
      await broker.jsm.consumers.info(names.results, names.results);
    }
    const info = await broker.jsm.consumers.info(names.tasks, names.tasks);
    const slots = info.num_waiting + info.num_ack_pending;
    // A thread between two tasks is in neither count, so the last check's count is used too.
    // Add 1, so that a task is already queued when a thread finishes.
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

  /** While a task is awaited, one of the queues holds it or its result, unless a write was lost. */
  async #checkNoneLost(queuedTasks: number): Promise<void> {
    const awaited = this.run.awaited();
    const empty = queuedTasks === 0 && awaited !== undefined && awaited === this.#awaited &&
      (await this.broker.jsm.streams.info(this.names.results)).state.messages === 0;
    this.#awaited = awaited;
    this.#emptyChecks = empty ? this.#emptyChecks + 1 : 0;
    if (this.#emptyChecks < CHECKS_BEFORE_WARNING) return;
    this.#emptyChecks = 0;
    // Without an outage to explain it, something else is taking the run's messages.
    if (this.#hadOutage && this.run.resend(awaited!)) return;
    throw new RunError(
      `The NATS server at ${this.broker.address} has lost a task. Go on with --resume.`,
    );
  }

  /** Checks now, and then at intervals until `stop`. */
  async watch(): Promise<void> {
    try {
      await this.broker.retry((signal) => this.#check(signal), () => this.#beginOutage());
      if (!this.#stopped) this.#timer = setTimeout(() => this.watch(), CHECK_MS);
    } catch (error) {
      this.run.fail(isGone(error) ? this.#runLost() : error);
    }
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    clearTimeout(this.#outageTimer);
  }
}

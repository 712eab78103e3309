/** A connection to NATS, for coordinators and workers alike. */
import { setTimeout as delay } from "node:timers/promises";
import { InputError, messageOf, RunError } from "../../core/errors.ts";
import {
  errors,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type NatsConnection,
  setSha256Backend,
} from "../../deps/nats.ts";
import {
  connectionError,
  isGone,
  isTemporary,
  limitRemedy,
  requestError,
} from "./broker_errors.ts";
import { connectionOptions } from "./credentials.ts";
import { type NatsOptions, publicUrl } from "./options.ts";
import { addRequestDeadlines } from "./request_deadline.ts";
import { connect, type Node, nodeOf } from "./transport.ts";

/** How often the broker confirms a pull. After two missed heartbeats, the client pulls again. */
export const HEARTBEAT_MS = 1000;
/** The subject on which the broker announces that a stream was created, changed or deleted. */
export const STREAM_EVENTS = "$JS.EVENT.ADVISORY.STREAM.*.*";

const CONNECTING_MS = 4000;
const PROBING_MS = 1000;
/** A request may wait behind many megabytes on a slow link. */
const REQUEST_MS = 30_000;
/** Long enough for a cluster of NATS servers to elect a leader. */
export const ELECTION_MS = 20_000;
/** A node that is starting may deny having a stream or consumer for this long. */
const RECOVERY_MS = 8000;
const LONGEST_PAUSE_MS = 500;
/** Room in each message for its headers. */
const HEADER_BYTES = 512;

export class Broker {
  readonly js: JetStreamClient;
  /** Called when the connection is lost, and when the client has made it again. */
  onLink: (up: boolean) => void = () => {};
  readonly #refused = Promise.withResolvers<Error>();
  /**
   * Resolves when a permission or a limit stops a message or a subscription. The client throws
   * nothing for these, and whatever depends on them would wait for ever.
   */
  readonly refused: Promise<Error> = this.#refused.promise;
  /** How long `retry` keeps trying. */
  patienceMs = ELECTION_MS;
  /**
   * Some 2.9 servers go on counting purged messages against an account's storage. Where that is
   * limited, a long run would fill it. `checkUsable` sets this.
   */
  countsPurged = false;
  #refusal?: Error;
  #lastInfo: NatsConnection["info"];
  /** Aborted when the connection is lost, and replaced when it is back. */
  #link = new AbortController();
  #reconnected = Promise.withResolvers<void>();

  private constructor(
    /** Free of secrets. */
    readonly address: string,
    readonly nc: NatsConnection,
    readonly jsm: JetStreamManager,
  ) {
    this.js = jsm.jetstream();
    this.#lastInfo = nc.info;
    this.#followStatus();
  }

  /**
   * Rejects with an `InputError` within seconds. Once connected, it reconnects for ever. `node` is
   * tried before the servers of the URL.
   */
  static async connect(options: NatsOptions, name: string, node?: Node): Promise<Broker> {
    const address = publicUrl(options.url);
    setSha256Backend("native");
    const nc = await connect({
      ...connectionOptions(options),
      name,
      timeout: CONNECTING_MS,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 250,
      pingInterval: REQUEST_MS / 2,
      noAsyncTraces: true,
    }, node).catch((error) => Promise.reject(connectionError(address, error)));
    addRequestDeadlines(nc);
    const jsm = await jetstreamManager(nc, { timeout: REQUEST_MS, checkAPI: false });
    return new Broker(address, nc, jsm);
  }

  /** Rejects with an `InputError` if this user cannot run Covey on the server. */
  async checkUsable(): Promise<void> {
    const where = `The NATS server at ${this.address}`;
    const ask = () => this.jsm.getAccountInfo();
    const { limits, tiers } = await (this.clustered ? this.retry(ask) : ask()).catch((error) => {
      if (limitRemedy(error)) throw new InputError(this.explain(error).message);
      throw new InputError(
        `${where} offers no JetStream: ${messageOf(error.cause ?? error)}. ` +
          'Start it with "nats-server -js", and allow this user to use it.' +
          (this.clustered ? " Most nodes of its cluster must be running." : ""),
      );
    });
    const limited = (tiers?.R1?.limits ?? limits).max_storage > 0;
    this.countsPurged = limited && !!this.#info?.version.startsWith("2.9.");
    if (this.messageBytes >= HEADER_BYTES) return;
    throw new InputError(`${where} has a max_payload below ${2 * HEADER_BYTES} bytes. Raise it.`);
  }

  get connected(): boolean {
    return !this.#link.signal.aborted;
  }

  /** What the server last said of itself. The client library forgets it while it reconnects. */
  get #info(): NatsConnection["info"] {
    return this.#lastInfo = this.nc.info ?? this.#lastInfo;
  }

  /** Whether the server is one node of several. */
  get clustered(): boolean {
    return !!this.#info?.cluster;
  }

  /** The server of the present connection. It may be one that the URL does not name. */
  get node(): Node {
    return nodeOf(this.nc);
  }

  /** The most bytes of content to put in one message. */
  get messageBytes(): number {
    return Math.min(this.#info?.max_payload ?? Infinity, 2 ** 20) - HEADER_BYTES;
  }

  async #followStatus(): Promise<void> {
    for await (const status of this.nc.status()) {
      if (status.type === "disconnect" && this.connected) {
        this.#reconnected = Promise.withResolvers();
        this.#link.abort();
        this.onLink(false);
      } else if (status.type === "reconnect") {
        this.#link = new AbortController();
        this.#reconnected.resolve();
        this.onLink(true);
      } else if (status.type === "error" && this.connected) this.#noteError(status.error);
    }
    this.#link.abort();
    this.#reconnected.resolve();
  }

  #noteError(error: Error): void {
    // A worker that may not hear of new streams finds them a second later.
    if (this.#refusal || !limitRemedy(error) || error.message.includes(STREAM_EVENTS)) return;
    this.#refusal = error;
    this.#refused.resolve(this.explain(error));
  }

  /** Settles as `request` does, or rejects as soon as the connection is lost. */
  async #whileConnected<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { signal } = this.#link;
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const onLoss = (): void => reject(new errors.TimeoutError());
    signal.addEventListener("abort", onLoss);
    try {
      request(signal).then(resolve, (error) => signal.aborted ? onLoss() : reject(error));
      return await promise;
    } finally {
      signal.removeEventListener("abort", onLoss);
    }
  }

  /**
   * Makes a request, and repeats it while a server restarts or its cluster holds an election, so it
   * must be harmless to repeat. Its signal is aborted if the connection is lost.
   */
  async retry<T>(
    request: (signal: AbortSignal) => Promise<T>,
    onFailure: () => void = () => {},
  ): Promise<T> {
    let failingSince: number | undefined;
    let goneSince: number | undefined;
    for (let tries = 1;; tries++) {
      if (!this.connected && !this.#refusal) await this.#reconnected.promise;
      if (this.#refusal) throw this.#refusal;
      if (this.nc.isClosed()) throw await this.nc.closed() ?? new errors.ClosedConnectionError();
      try {
        return await this.#whileConnected(request);
      } catch (error) {
        const now = performance.now();
        goneSince = isGone(error) ? goneSince ?? now : undefined;
        const mayRecover = this.clustered && now - (goneSince ?? -Infinity) < RECOVERY_MS;
        if (!isTemporary(error) && !mayRecover) throw error;
        if (now - (failingSince ??= now) > this.patienceMs) {
          const message = `JetStream on the NATS server at ${this.address} has been unavailable ` +
            `for ${Math.round(this.patienceMs / 1000)} s: ${messageOf(error)}.`;
          throw new RunError(message, { cause: error });
        }
        onFailure();
        await delay(Math.min(50 * tries, LONGEST_PAUSE_MS));
      }
    }
  }

  /** Sends a message that is not stored, and that nobody may hear. */
  announce(subject: string, text = ""): void {
    if (!this.nc.isClosed()) this.nc.publish(subject, text);
  }

  /** Calls `hear` with the text of each message on a subject. Those who ask get what it returns. */
  listen(subject: string, hear: (text: string) => unknown = () => {}, queue?: string): void {
    this.nc.subscribe(subject, {
      queue,
      callback: (error, message) => {
        if (error) return;
        Promise.resolve(hear(message.string())).then((answer) => {
          if (!this.nc.isClosed()) message.respond(typeof answer === "string" ? answer : "");
        });
      },
    });
  }

  /** Whether anyone listens on a subject. One that is connected but busy may give no answer. */
  probe(subject: string): Promise<"answered" | "silent" | "absent"> {
    return this.nc.request(subject, "", { timeout: PROBING_MS }).then(
      () => "answered",
      (error) =>
        error instanceof errors.RequestError && error.isNoResponders() ? "absent" : "silent",
    );
  }

  /** A failed request as the user should read it. */
  explain(error: unknown): Error {
    return requestError(this.address, error);
  }
}

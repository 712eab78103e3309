/** A connection to NATS, for coordinators and workers alike. */
import { setTimeout as delay } from "node:timers/promises";
import { InputError, messageOf, RunError } from "../../core/errors.ts";
import {
  errors,
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type NatsConnection,
  setSha256Backend,
} from "../../deps/nats.ts";
import { connectionOptions } from "./credentials.ts";
import { type NatsOptions, publicUrl, TOKEN_VARIABLE } from "./options.ts";
import { connect } from "./transport.ts";

/** How often the broker confirms a pull. One that it has forgotten is made again after two. */
export const PULSE_MS = 1000;
const CONNECTING_MS = 4000;
const PROBING_MS = 1000;
/** A request may wait behind many megabytes on a slow link. */
const REQUEST_MS = 30_000;
/** With waits that grow by 0.1 s, this many outlast an election in a cluster of brokers. */
const TRIES = 20;
/** JetStream's codes for "temporarily unavailable", and for having no room. */
const [UNAVAILABLE, FULL] = [10008, [10002, 10023, 10027, 10028, 10047, 10077]];

function isUnanswered(error: unknown): boolean {
  if (error instanceof errors.RequestError) return error.isNoResponders();
  if (error instanceof JetStreamApiError) return error.code === UNAVAILABLE;
  // The client gives this name to any request that nobody answers.
  return error instanceof errors.TimeoutError ||
    (error instanceof Error && error.name === "JetStreamNotEnabled");
}

function refusal(address: string, error: unknown): InputError {
  const reason = error ? messageOf(error) : "it closed the connection";
  if (/auth/i.test(reason)) {
    return new InputError(
      `The NATS server at ${address} refused the credentials. ` +
        `Check ${TOKEN_VARIABLE}, --nats-token, --nats-creds or the user in the URL.`,
    );
  }
  // A server that turns a client's certificate down may hang up before its alert is read.
  const remedy = /tls|cert|ssl|issuer|handshake|EPIPE|ECONNRESET|closed/i.test(reason)
    ? "Check the URL's scheme, --nats-tls-ca, --nats-tls-cert and --nats-tls-key."
    : 'Check the address, and that "nats-server -js" runs there.';
  return new InputError(`Cannot connect to the NATS server at ${address}: ${reason}. ${remedy}`);
}

export class Broker {
  readonly js: JetStreamClient;
  /** The most bytes to put in one message, with room to spare for headers. */
  readonly messageBytes: number;
  /** Called when the connection is lost, and when the client has made it again. */
  onLink: (up: boolean) => void = () => {};
  /** Aborted when the connection is lost, and replaced when it is back. */
  #link = new AbortController();
  #back = Promise.withResolvers<void>();

  private constructor(
    /** Free of secrets. */
    readonly address: string,
    readonly nc: NatsConnection,
    readonly jsm: JetStreamManager,
  ) {
    this.js = jsm.jetstream();
    this.messageBytes = Math.min(nc.info!.max_payload, 2 ** 20) - 512;
    this.#follow();
  }

  /** Rejects with an `InputError` within seconds. Once connected, it reconnects for ever. */
  static async connect(options: NatsOptions, name: string): Promise<Broker> {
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
    }).catch((error) => Promise.reject(refusal(address, error)));
    try {
      await jetstreamManager(nc, { timeout: CONNECTING_MS });
    } catch (error) {
      await nc.close();
      throw new InputError(
        `The NATS server at ${address} offers no JetStream: ${messageOf(error)}. ` +
          'Start it with "nats-server -js", and allow this user to use it.',
      );
    }
    const jsm = await jetstreamManager(nc, { timeout: REQUEST_MS, checkAPI: false });
    return new Broker(address, nc, jsm);
  }

  get connected(): boolean {
    return !this.#link.signal.aborted;
  }

  async #follow(): Promise<void> {
    for await (const { type } of this.nc.status()) {
      if (type === "disconnect" && this.connected) {
        this.#back = Promise.withResolvers();
        this.#link.abort();
        this.onLink(false);
      } else if (type === "reconnect") {
        this.#link = new AbortController();
        this.#back.resolve();
        this.onLink(true);
      }
    }
    this.#link.abort();
    this.#back.resolve();
  }

  /**
   * Makes a request, and makes it again if a broker's restart swallowed it: so it must be harmless to
   * repeat. Its signal is aborted when an attempt is given up.
   */
  async retry<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    for (let tries = 1;;) {
      if (!this.connected) await this.#back.promise;
      if (this.nc.isClosed()) throw new errors.ClosedConnectionError();
      const { signal } = this.#link;
      const { promise, resolve, reject } = Promise.withResolvers<T>();
      signal.addEventListener("abort", reject);
      try {
        request(signal).then(resolve, reject);
        return await promise;
      } catch (error) {
        if (signal.aborted) continue;
        if (!isUnanswered(error) || tries === TRIES) throw error;
        await delay(100 * tries++, undefined, { signal }).catch(() => {});
      } finally {
        signal.removeEventListener("abort", reject);
      }
    }
  }

  /** Sends a message that is not stored, and that nobody may hear. */
  announce(subject: string, text = ""): void {
    if (!this.nc.isClosed()) this.nc.publish(subject, text);
  }

  /** Calls `hear` with the text of each message on a subject, and answers those that ask. */
  listen(subject: string, hear: (text: string) => void = () => {}, queue?: string): void {
    this.nc.subscribe(subject, {
      queue,
      callback: (error, message) => {
        if (error) return;
        hear(message.string());
        message.respond();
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
    if (error instanceof InputError || error instanceof RunError) return error;
    const remedy = error instanceof JetStreamApiError && FULL.includes(error.code)
      ? " Give JetStream more storage, or use fewer workers."
      : "";
    const message = `The NATS server at ${this.address} failed: ${messageOf(error)}.${remedy}`;
    return new RunError(message, { cause: error });
  }
}

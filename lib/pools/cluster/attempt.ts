import type { LogEntry } from "../../core/log.ts";
import type { JsMsg } from "../../deps/nats.ts";
import type { Ending, ResultMessage } from "./protocol.ts";

/** A task's log is sent with its result, and at this interval if the task takes longer. */
const LOG_MS = 1000;

/** A worker's work on one task message. */
export class Attempt {
  /** Whether its clients have run, so that only sending the result remains. */
  computed = false;
  readonly #id = crypto.randomUUID();
  #entries: LogEntry[] = [];
  #from = 0;
  #timer?: ReturnType<typeof setTimeout>;
  #sent: Promise<unknown> = Promise.resolve();

  constructor(
    /** Each delivery of the task message to this worker. */
    readonly messages: JsMsg[],
    private readonly send: (report: Omit<ResultMessage, "worker">) => Promise<unknown>,
  ) {}

  readonly log = (entry: LogEntry): void => {
    this.#entries.push(entry);
    // If the broker refuses the log it will refuse the result, and that is reported.
    this.#timer ??= setTimeout(() => this.report().catch(() => {}), LOG_MS);
  };

  /** Sends the new log entries, and the result or failure if given. Messages keep their order. */
  report(ending: Ending = {}): Promise<unknown> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const report = { attempt: this.#id, entries: this.#entries, from: this.#from, ...ending };
    this.#from += this.#entries.length;
    this.#entries = [];
    const send = (): Promise<unknown> => this.send(report);
    return this.#sent = this.#sent.then(send, send);
  }
}

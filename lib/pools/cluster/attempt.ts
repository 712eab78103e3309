import type { LogEntry } from "../../core/log.ts";
import type { JsMsg } from "../../deps/nats.ts";
import type { ResultMessage } from "./protocol.ts";

/** A task's log travels with its result, and so arrives once, unless the task lasts this long. */
const LOG_MS = 1000;

/** A worker's work on one task message. */
export class Attempt {
  /** Whether its clients have run, so that only the result message remains. */
  computed = false;
  readonly #id = crypto.randomUUID();
  #entries: LogEntry[] = [];
  #from = 0;
  #timer?: ReturnType<typeof setTimeout>;
  #sent: Promise<unknown> = Promise.resolve();

  constructor(
    /** The task message as it was delivered, which may have been more than once. */
    readonly messages: JsMsg[],
    private readonly send: (report: Omit<ResultMessage, "worker">) => Promise<unknown>,
  ) {}

  readonly log = (entry: LogEntry): void => {
    this.#entries.push(entry);
    // If the broker refuses the log it will refuse the result, and that is reported.
    this.#timer ??= setTimeout(() => this.report().catch(() => {}), LOG_MS);
  };

  /** Sends what is new in the log, with the ending if there is one. Result messages keep their order. */
  report(ending: Pick<ResultMessage, "done" | "failure"> = {}): Promise<unknown> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const report = { attempt: this.#id, entries: this.#entries, from: this.#from, ...ending };
    this.#from += this.#entries.length;
    this.#entries = [];
    const send = (): Promise<unknown> => this.send(report);
    return this.#sent = this.#sent.then(send, send);
  }
}

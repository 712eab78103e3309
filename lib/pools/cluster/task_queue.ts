/** The coordinator's end of the queues: tickets go out, and reports come back. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { RunError } from "../../core/errors.ts";
import type { JsMsg } from "../../deps/nats.ts";
import { RUN_FOLDER } from "../../formats/files.ts";
import { plainChunks } from "../../formats/plain.ts";
import type { Batch, Order, Outcome, PoolEvents, Turn } from "../pool.ts";
import type { Names, Pieces, Report, Ticket } from "./protocol.ts";
import { Missing, objectOf, sizeOf, type Store, ticketOf } from "./store.ts";
import { applyChanges, readTree, type Tree } from "./trees.ts";

/** An order up to this size costs less in every ticket than as one object. */
const INLINE_ORDER_BYTES = 4096;
/** A batch is cut into several tickets where its clients' files pass this size. */
const TICKET_FILE_BYTES = 4 * 2 ** 20;
/** Clients' files on the broker. One ticket for each thread may be there whatever its size. */
const QUEUED_FILE_BYTES = 64 * 2 ** 20;

/** An order that has been sent, and how many still need it. */
interface SentOrder {
  order: Order;
  /** Its object, unless it goes with each ticket. */
  name?: string;
  users: number;
}

interface Pending {
  turns: Turn[];
  order?: SentOrder;
  fileBytes: number;
  /** The object that holds the ticket, if one does. */
  sent: Promise<string | undefined>;
  queued?: boolean;
  /** How many entries of each attempt's log have been passed on. */
  logged: Map<string, number>;
  /** The attempt that last wrote to each client's log. */
  writers: Map<string, string>;
  resolve(outcomes: Outcome[]): void;
}

export interface DeskParts {
  store: Store;
  names: Names;
  workspace: string;
  capacity(): number;
  log: PoolEvents["log"];
  fail(error: unknown): void;
}

function skipped(turns: Turn[]): Outcome[] {
  return turns.map(({ state }) => ({ seconds: 0, ms: 0, listens: false, state }));
}

export class Desk {
  /** What `Pool.share` has stored. */
  shared?: Pieces;
  readonly #pending = new Map<number, Pending>();
  #issued = 0;
  /** Tickets are sent in order, one client's files in memory at a time. */
  #queue: Promise<unknown> = Promise.resolve();
  #order?: SentOrder;
  #fileBytes = 0;
  #onSettled = (): void => {};
  #abandoned = false;

  constructor(private readonly parts: DeskParts) {}

  /** The number of the oldest ticket that the broker has taken, and that has no answer yet. */
  get awaited(): number | undefined {
    return this.#pending.entries().find(([, { queued }]) => queued)?.[0];
  }

  async run(batch: Batch): Promise<Outcome[]> {
    if (this.#abandoned) return skipped(batch.turns);
    const tickets = this.#queue.then(() => this.#issueAll(batch));
    this.#queue = tickets.then(() => {}, () => {});
    return (await Promise.all(await tickets)).flat();
  }

  /** Ends every ticket, now and from now on, as if its turns had done nothing. */
  abandon(): void {
    this.#abandoned = true;
    for (const [number, { turns }] of this.#pending) this.#settle(number, skipped(turns));
  }

  #runDir({ site }: Turn): string {
    return join(this.parts.workspace, site, RUN_FOLDER);
  }

  #filesOf(turn: Turn): Tree | undefined {
    const runDir = this.#runDir(turn);
    return existsSync(runDir) ? readTree(runDir, (_, isLink) => !isLink) : undefined;
  }

  /** The latest order stays on the broker until the next, since more batches may come with it. */
  async #sendOrder(order: Order): Promise<SentOrder> {
    if (this.#order?.order === order) return this.#order;
    this.#release(this.#order);
    const chunks = plainChunks(order, "The task");
    const name = sizeOf(chunks) > INLINE_ORDER_BYTES ? `order-${this.#issued}` : undefined;
    this.#order = { order, name, users: 1 };
    if (name) await this.parts.store.put(name, chunks);
    return this.#order;
  }

  #release(order: SentOrder | undefined): void {
    if (order && --order.users === 0) this.#remove(order.name);
  }

  #remove(object: string | undefined): void {
    if (object) this.parts.store.remove(object).catch(this.parts.fail);
  }

  async #issueAll({ order: given, key, epoch, turns: all }: Batch): Promise<Promise<Outcome[]>[]> {
    const { store, names, capacity, fail } = this.parts;
    const order = given && await this.#sendOrder(given);
    const answers: Promise<Outcome[]>[] = [];
    for (let next = 0; next < all.length;) {
      while (this.#fileBytes > QUEUED_FILE_BYTES && this.#pending.size > capacity()) {
        await new Promise<void>((resolve) => this.#onSettled = resolve);
      }
      const files: Ticket["files"] = [];
      let fileBytes = 0;
      while (next + files.length < all.length && fileBytes < TICKET_FILE_BYTES) {
        const tree = this.#filesOf(all[next + files.length]);
        for (const { bytes } of tree?.values() ?? []) fileBytes += bytes?.length ?? 0;
        files.push(tree);
      }
      const turns = all.slice(next, next += files.length);
      const number = ++this.#issued;
      const { shared } = this;
      const ticket: Ticket = { order: order?.name ?? given, key, epoch, turns, shared, files };
      const sent = store.send(names.tasks, number, ticket).catch((error) => void fail(error));
      const { promise, resolve } = Promise.withResolvers<Outcome[]>();
      const logs = { logged: new Map(), writers: new Map() };
      const pending: Pending = { turns, order, fileBytes, sent, resolve, ...logs };
      this.#pending.set(number, pending);
      sent.then(() => pending.queued = true);
      if (order) order.users++;
      this.#fileBytes += fileBytes;
      answers.push(promise);
      if (fileBytes >= TICKET_FILE_BYTES) await sent;
    }
    return answers;
  }

  #settle(number: number, outcomes: Outcome[]): void {
    const { order, fileBytes, sent, resolve } = this.#pending.get(number)!;
    this.#pending.delete(number);
    this.#release(order);
    sent.then((object) => this.#remove(object));
    this.#fileBytes -= fileBytes;
    this.#onSettled();
    resolve(outcomes);
  }

  /** Takes in a report. Only the first to end a ticket counts. Call it for one message at a time. */
  async receive(message: JsMsg): Promise<void> {
    const number = ticketOf(message);
    if (number === 0 || this.#pending.has(number)) {
      try {
        this.#accept(number, await this.parts.store.receive<Report>(message));
      } catch (error) {
        // A report that comes again has had its object removed.
        if (!(error instanceof Missing)) throw error;
      }
    }
    message.ack();
    this.#remove(objectOf(message));
  }

  #accept(number: number, report: Report): void {
    const { worker, done, failure } = report;
    const pending = this.#pending.get(number);
    if (pending) this.#passOnLog(pending, report);
    if (failure !== undefined) throw new RunError(failure);
    if (!pending || !done) return;
    if (done.outcomes.length !== pending.turns.length) {
      throw new RunError(`The worker ${worker} answered for the wrong clients.`);
    }
    pending.turns.forEach((turn, i) => {
      const changes = done.changes[i];
      if (changes) applyChanges(this.#runDir(turn), changes);
    });
    this.#settle(number, done.outcomes);
  }

  #passOnLog(
    { turns, logged, writers }: Pending,
    { worker, attempt, entries, from }: Report,
  ): void {
    if (entries.length === 0) return;
    const sites = new Set(turns.map((turn) => turn.site));
    const known = logged.get(attempt) ?? 0;
    logged.set(attempt, Math.max(known, from + entries.length));
    // A site names a folder, so only the ticket's own are taken.
    for (const entry of entries.slice(Math.max(0, known - from))) {
      if (!sites.has(entry.site)) continue;
      if ((writers.get(entry.site) ?? attempt) !== attempt) {
        const message = `The task was delivered again. What follows is from ${worker}; ` +
          "only one attempt counts.";
        this.parts.log({ ...entry, source: "Cluster", level: "WARNING", message });
      }
      writers.set(entry.site, attempt);
      this.parts.log(entry);
    }
  }
}

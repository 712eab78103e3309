/** A worker's copy of one run: the job's files, the threads, and the clients' folders. */
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { CoveyError, messageOf, RunError } from "../../core/errors.ts";
import type { LogEntry } from "../../core/log.ts";
import { makeFolder, RUN_FOLDER, statOf } from "../../formats/files.ts";
import { decodePlain } from "../../formats/plain.ts";
import type { Order, Outcome, Seat, Turn } from "../pool.ts";
import { WorkerPool } from "../workers.ts";
import type { Cache } from "./folder.ts";
import { PathMap } from "./paths.ts";
import { type Done, MANIFEST, type Manifest, type Pieces, type Ticket } from "./protocol.ts";
import type { Store } from "./store.ts";
import {
  type Changes,
  compareTrees,
  confine,
  readTree,
  removeTree,
  type Tree,
  writeTree,
} from "./trees.ts";

/** The present order, and one that a ticket that was delivered again may bring back. */
const KEPT_ORDERS = 2;

export interface StationParts {
  store: Store;
  cache: Cache;
  room: string;
  seats: Seat[];
  /** Ends the run: a timeout, a failed import, or something that escaped a client's code. */
  fail(message: string): void;
}

/** What goes in has the coordinator's paths, and so has what comes out. */
export class Station {
  readonly #pool: WorkerPool;
  readonly #outward: PathMap;
  readonly #ready: Promise<void>;
  readonly #orders = new Map<string, Promise<Order>>();
  /** The ticket that has each client's folder, and gets its log. */
  readonly #tenants = new Map<string, { log(entry: LogEntry): void; over: Promise<void> }>();
  readonly #warned = new Set<string>();
  #shared?: Promise<void>;

  private constructor(
    private readonly parts: StationParts,
    private readonly workspace: string,
    private readonly inward: PathMap,
    { setup }: Manifest,
  ) {
    const outward = this.#outward = inward.reversed();
    const fail = (error: unknown): void => parts.fail(outward.text(messageOf(error)));
    this.#pool = new WorkerPool(inward.value(setup), { seats: parts.seats, pinned: false }, {
      log: (entry) => this.#tenants.get(entry.site)?.log(outward.value(entry)),
      fail,
    });
    this.#ready = this.#pool.start().catch(fail);
  }

  static async open(parts: StationParts): Promise<Station> {
    const { store, cache, room } = parts;
    const manifest = decodePlain<Manifest>(await store.get(MANIFEST));
    const workspace = makeFolder(join(room, "workspace"));
    const pairs: [string, string][] = [[manifest.setup.workspace, workspace]];
    for (const [index, { path, url, tree: pieces }] of manifest.places.entries()) {
      const tree = decodePlain<Tree>(await cache.assemble(pieces, store));
      const [[top]] = tree;
      const root = join(room, `${index}`);
      writeTree(root, tree);
      pairs.push([path, join(root, top)], [url, pathToFileURL(join(root, top)).href]);
    }
    return new Station(parts, workspace, new PathMap(pairs), manifest);
  }

  async #share(pieces: Pieces): Promise<void> {
    const bytes = await this.parts.cache.assemble(pieces, this.parts.store);
    this.#pool.share(this.inward.value(decodePlain(bytes, true)));
  }

  #localOrder(order: Order): Order {
    return { ...order, meta: this.inward.encoded(order.meta) };
  }

  /** Each order is fetched once, and its tickets share the object, as the pool expects. */
  async orderOf({ order: name }: Ticket): Promise<Order | undefined> {
    if (typeof name !== "string") return name && this.#localOrder(name);
    const order = this.#orders.get(name) ??
      this.parts.store.get(name).then((bytes) => this.#localOrder(decodePlain(bytes)));
    this.#orders.delete(name);
    this.#orders.set(name, order);
    for (const old of [...this.#orders.keys()].slice(0, -KEPT_ORDERS)) this.#orders.delete(old);
    return await order;
  }

  #home(site: string): string {
    if (!site.includes("/")) return confine(this.workspace, site);
    throw new RunError(`${JSON.stringify(site)} is not the name of a client.`);
  }

  /** Says once for the run what a client wrote in vain. */
  #warn(site: string, path: string, why: string): void {
    if (this.#warned.has(why)) return;
    this.#warned.add(why);
    const message = `${this.#outward.text(path)} is not kept on a cluster: ${why}.`;
    const entry = { time: Date.now(), site, source: "Cluster", level: "WARNING", message } as const;
    this.#tenants.get(site)!.log(entry);
  }

  /** Takes away a client's folder, and tells how its run folder differs from `before`. */
  #collect({ site }: Turn, before: Tree | undefined): Changes | undefined {
    const home = this.#home(site);
    for (const { name } of Deno.readDirSync(home)) {
      if (name !== RUN_FOLDER) this.#warn(site, join(home, name), "it is outside ctx.runDir");
    }
    const runDir = join(home, RUN_FOLDER);
    const after = !statOf(runDir) ? new Map() : readTree(runDir, (path, isLink) => {
      if (isLink) this.#warn(site, path, "it is a link");
      return !isLink;
    });
    removeTree(home);
    const changes = compareTrees(before ?? new Map(), after);
    return before && changes.written.size + changes.removed.length === 0 ? undefined : changes;
  }

  #export(outcome: Outcome): void {
    const outward = this.#outward;
    const { update, state, error, notices } = outcome;
    if (update) update.meta = outward.encoded(update.meta);
    outcome.state = outward.encoded(state);
    if (error) outcome.error = outward.text(error);
    outward.value(notices);
  }

  async #perform(ticket: Ticket): Promise<Done> {
    const { key, epoch, turns, shared, files } = ticket;
    const [order] = await Promise.all([
      this.orderOf(ticket),
      shared && (this.#shared ??= this.#share(shared)),
      this.#ready,
    ]);
    turns.forEach((turn, i) => {
      const home = this.#home(turn.site);
      if (files[i]) writeTree(join(home, RUN_FOLDER), files[i]);
      turn.state = this.inward.encoded(turn.state);
    });
    const outcomes = await this.#pool.run({ order, key, epoch, turns });
    for (const outcome of outcomes) this.#export(outcome);
    const present = new Set(Array.from(Deno.readDirSync(this.workspace), (entry) => entry.name));
    const changes = turns.map((turn, i) =>
      present.has(turn.site) ? this.#collect(turn, files[i]) : undefined
    );
    return { outcomes, changes };
  }

  async run(ticket: Ticket, log: (entry: LogEntry) => void): Promise<Done> {
    const sites = ticket.turns.map((turn) => turn.site);
    // A ticket that was delivered again after it was done can meet its clients' next one.
    for (let site; (site = sites.find((it) => this.#tenants.has(it))) !== undefined;) {
      await this.#tenants.get(site)!.over;
    }
    const { promise: over, resolve } = Promise.withResolvers<void>();
    for (const site of sites) this.#tenants.set(site, { log, over });
    try {
      return await this.#perform(ticket);
    } catch (error) {
      throw error instanceof CoveyError ? new RunError(this.#outward.text(error.message)) : error;
    } finally {
      for (const site of sites) this.#tenants.delete(site);
      resolve();
    }
  }

  /** Takes back the tensors of outcomes that have been sent. */
  recycle({ outcomes }: Done): void {
    for (const { update } of outcomes) if (update) this.#pool.recycle(update.weights);
  }

  abort(): void {
    this.#pool.abort();
  }

  close(): Promise<void> {
    return this.#pool.close();
  }
}

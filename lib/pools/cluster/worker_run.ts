/** A worker's copy of one run: the job's files, the threads, and the clients' folders. */
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { CoveyError, messageOf, RunError } from "../../core/errors.ts";
import type { LogEntry } from "../../core/log.ts";
import { makeFolder, RUN_FOLDER, statOf } from "../../formats/files.ts";
import { decodePlain } from "../../formats/plain.ts";
import type { ClientTask, EncodedResult, EncodedTask, WorkerSlot } from "../pool.ts";
import { WorkerPool } from "../workers.ts";
import type { Cache } from "./folder.ts";
import { PathMap } from "./paths.ts";
import {
  type BatchResult,
  MANIFEST,
  type Manifest,
  type Pieces,
  type TaskMessage,
} from "./protocol.ts";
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

/** Tasks kept in memory: the present one, and an earlier one in case it is delivered again. */
const KEPT_TASKS = 2;

export interface WorkerRunParts {
  store: Store;
  cache: Cache;
  workFolder: string;
  slots: WorkerSlot[];
  /** Ends the run: a timeout, a failed import, or something that escaped a client's code. */
  fail(message: string): void;
}

/** Tasks and results have the coordinator's paths, which are translated on the way in and out. */
export class WorkerRun {
  readonly #pool: WorkerPool;
  readonly #outward: PathMap;
  readonly #ready: Promise<void>;
  readonly #tasks = new Map<string, Promise<EncodedTask>>();
  /** For each client that is running here: where its log goes, and when its folder is free again. */
  readonly #running = new Map<string, { log(entry: LogEntry): void; over: Promise<void> }>();
  readonly #warned = new Set<string>();
  #shared?: Promise<void>;

  private constructor(
    private readonly parts: WorkerRunParts,
    private readonly workspace: string,
    private readonly inward: PathMap,
    { setup }: Manifest,
  ) {
    const outward = this.#outward = inward.reversed();
    const fail = (error: unknown): void => parts.fail(outward.text(messageOf(error)));
    this.#pool = new WorkerPool(inward.value(setup), { slots: parts.slots, pinned: false }, {
      log: (entry) => this.#running.get(entry.site)?.log(outward.value(entry)),
      fail,
    });
    this.#ready = this.#pool.start().catch(fail);
  }

  static async open(parts: WorkerRunParts): Promise<WorkerRun> {
    const { store, cache, workFolder } = parts;
    const manifest = decodePlain<Manifest>(await store.get(MANIFEST));
    const workspace = makeFolder(join(workFolder, "workspace"));
    const pairs: [string, string][] = [[manifest.setup.workspace, workspace]];
    for (const [index, { path, url, tree: pieces }] of manifest.places.entries()) {
      const tree = decodePlain<Tree>(await cache.assemble(pieces, store));
      const [[top]] = tree;
      const root = join(workFolder, `${index}`);
      writeTree(root, tree);
      pairs.push([path, join(root, top)], [url, pathToFileURL(join(root, top)).href]);
    }
    return new WorkerRun(parts, workspace, new PathMap(pairs), manifest);
  }

  async #share(pieces: Pieces): Promise<void> {
    const bytes = await this.parts.cache.assemble(pieces, this.parts.store);
    this.#pool.share(this.inward.value(decodePlain(bytes, true)));
  }

  #withLocalPaths(encodedTask: EncodedTask): EncodedTask {
    return { ...encodedTask, meta: this.inward.encoded(encodedTask.meta) };
  }

  /** Fetches each task once. The pool needs the same object for all batches of one task. */
  async taskOf({ encodedTask: name }: TaskMessage): Promise<EncodedTask | undefined> {
    if (typeof name !== "string") return name && this.#withLocalPaths(name);
    const encodedTask = this.#tasks.get(name) ??
      this.parts.store.get(name).then((bytes) => this.#withLocalPaths(decodePlain(bytes)));
    this.#tasks.delete(name);
    this.#tasks.set(name, encodedTask);
    for (const old of [...this.#tasks.keys()].slice(0, -KEPT_TASKS)) this.#tasks.delete(old);
    return await encodedTask;
  }

  #clientFolder(site: string): string {
    if (!site.includes("/")) return confine(this.workspace, site);
    throw new RunError(`${JSON.stringify(site)} is not the name of a client.`);
  }

  /** Warns, once per reason, that a client's file will not be sent back. */
  #warn(site: string, path: string, why: string): void {
    if (this.#warned.has(why)) return;
    this.#warned.add(why);
    const message = `${this.#outward.text(path)} is not kept on a cluster: ${why}.`;
    const entry = { time: Date.now(), site, source: "Cluster", level: "WARNING", message } as const;
    this.#running.get(site)!.log(entry);
  }

  /** Removes a client's folder, and tells how its run folder differs from `before`. */
  #collect({ site }: ClientTask, before: Tree | undefined): Changes | undefined {
    const home = this.#clientFolder(site);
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

  #export(result: EncodedResult): void {
    const outward = this.#outward;
    const { update, state, error, notices } = result;
    if (update) update.meta = outward.encoded(update.meta);
    result.state = outward.encoded(state);
    if (error) result.error = outward.text(error);
    outward.value(notices);
  }

  async #perform(taskMessage: TaskMessage): Promise<BatchResult> {
    const { key, generation, clientTasks, summing, shared, files } = taskMessage;
    const [encodedTask] = await Promise.all([
      this.taskOf(taskMessage),
      shared && (this.#shared ??= this.#share(shared)),
      this.#ready,
    ]);
    clientTasks.forEach((clientTask, i) => {
      const home = this.#clientFolder(clientTask.site);
      if (files[i]) writeTree(join(home, RUN_FOLDER), files[i]);
      clientTask.state = this.inward.encoded(clientTask.state);
    });
    const results = await this.#pool.run({ encodedTask, key, generation, clientTasks, summing });
    for (const result of results) this.#export(result);
    const present = new Set(Array.from(Deno.readDirSync(this.workspace), (entry) => entry.name));
    const changes = clientTasks.map((clientTask, i) =>
      present.has(clientTask.site) ? this.#collect(clientTask, files[i]) : undefined
    );
    return { results, changes };
  }

  async run(taskMessage: TaskMessage, log: (entry: LogEntry) => void): Promise<BatchResult> {
    const sites = taskMessage.clientTasks.map((clientTask) => clientTask.site);
    // An old task that is delivered again may arrive while its client runs the next one.
    for (let site; (site = sites.find((it) => this.#running.has(it))) !== undefined;) {
      await this.#running.get(site)!.over;
    }
    const { promise: over, resolve } = Promise.withResolvers<void>();
    for (const site of sites) this.#running.set(site, { log, over });
    try {
      return await this.#perform(taskMessage);
    } catch (error) {
      throw error instanceof CoveyError ? new RunError(this.#outward.text(error.message)) : error;
    } finally {
      for (const site of sites) this.#running.delete(site);
      resolve();
    }
  }

  /** Takes back the tensors of results that have been sent. */
  recycle({ results }: BatchResult): void {
    for (const { update, sums = [] } of results) {
      if (update) this.#pool.recycle(update.weights);
      for (const { means } of sums) this.#pool.recycle(means);
    }
  }

  abort(): void {
    this.#pool.abort();
  }

  close(): Promise<void> {
    return this.#pool.close();
  }
}

/** The server's `ctx`: what workflows and the other server components act through. */
import { relative } from "node:path";
import type { Backend } from "../aggregation/kernels/backend.ts";
import { checkMetric, checkSeconds } from "../core/checks.ts";
import { nextTurn } from "../core/guard.ts";
import { plural } from "../core/log.ts";
import { isBuiltin } from "../core/part.ts";
import { createRandom, type Random } from "../core/random.ts";
import type {
  Attendance,
  Engine,
  MergingMean,
  Metric,
  Reply,
  ReplyRewriter,
  ServerContext,
  ServerEvent,
  ServerListener,
  TaskObserver,
} from "../core/server.ts";
import type { Log, PlainData, Update } from "../core/task.ts";
import { byteSize, type Weights } from "../core/tensor.ts";
import { RUN_FOLDER } from "../formats/files.ts";
import type { Pool } from "../pools/pool.ts";
import { broadcast, sitsOut } from "./broadcast.ts";
import type { Checkpoints, Snapshot } from "../workspace/checkpoints.ts";
import type { Fingerprint } from "../workspace/fingerprint.ts";
import type { Progress } from "./options.ts";
import { type SenderParts, TaskSender } from "./task_sender.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";

export interface ServerParts extends SenderParts {
  seed: number;
  log: Log;
  signal: AbortSignal;
  workspace: Workspace;
  backend: Backend;
  pool: Pool;
  checkpoints: Checkpoints;
  job: Fingerprint;
  /** The checkpoint to go on from. */
  resume?: Snapshot;
  /** Whether the caller has callbacks of its own, which might read the run's files. */
  callerWatches: boolean;
  onProgress?(progress: Progress): void;
}

/** Its methods are fields where users may pass them around on their own. */
export class Server implements Engine {
  readonly site = "server";
  readonly seed: number;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly clients: readonly string[];
  readonly runDir: string;
  readonly isWatched: boolean;
  /** What `atEnd` has been given. */
  readonly lastWork: (() => void | Promise<void>)[] = [];
  weights: Weights = {};
  state: PlainData = {};
  round = 0;
  now = 0;
  readonly #parts: ServerParts;
  readonly #listeners: ServerListener[];
  readonly #sender: TaskSender;
  #resume?: Snapshot;
  #workflow = { index: -1, id: "", loops: 0, numRounds: 0, done: 0 };
  /** The rounds that the run had completed before the present loop. */
  #earlierRounds = 0;
  /** How many clients have answered that they have no data, in this round. */
  #withoutData = 0;
  #toldOfNoData = false;
  /** While a round of `forEachRound` is under way: whether it has been made the last. */
  #loopRound?: { stops: boolean };
  #random?: Random;

  constructor(parts: ServerParts) {
    this.#parts = parts;
    ({ seed: this.seed, log: this.log, signal: this.signal, resume: this.#resume } = parts);
    this.clients = parts.dispatcher.clientStates.names;
    this.runDir = parts.workspace.path(this.site, RUN_FOLDER);
    const components: ServerListener[] = [...parts.assembly.built.values()];
    this.#listeners = components.filter((it) => it.onEvent);
    // An algorithm is given the model, and so has no reason to look for its file.
    this.isWatched = parts.callerWatches ||
      parts.assembly.built.keys().some((part) =>
        !isBuiltin(part) && part.settingsOf !== "algorithm"
      );
    this.#sender = new TaskSender(this, parts, () => this.#progress(false));
  }

  get numRounds(): number {
    return this.#workflow.numRounds;
  }

  get isLastRound(): boolean {
    return !!this.#loopRound?.stops || this.#workflow.done + 1 >= this.numRounds;
  }

  atEnd(work: () => void | Promise<void>): void {
    this.lastWork.push(work);
  }

  endRounds(): boolean {
    if (this.#loopRound) this.#loopRound.stops = true;
    return !!this.#loopRound;
  }

  #enter(...phase: (string | number)[]): void {
    this.#sender.enter(phase.join("/"));
    this.#random = undefined;
  }

  readonly random = (): number =>
    (this.#random ??= createRandom(this.seed, "server", this.#sender.phase))();

  roundStream(label: string): Random {
    // The run's first loop keeps the streams that a seed has always given it.
    const loop = this.#earlierRounds > 0 ? ["after", this.#earlierRounds] : [];
    return createRandom(this.seed, label, this.round, ...loop);
  }

  readonly sleep = (seconds: number): Promise<void> => {
    checkSeconds(seconds);
    this.now += seconds;
    return Promise.resolve();
  };

  readonly metric = (name: string, value: number): void => {
    checkMetric(name, value);
    this.signal.throwIfAborted();
    this.#parts.metricsWriter.metric({ round: this.round, site: this.site, name, value });
  };

  clientMetric(site: string, name: string, value: number): void {
    this.#parts.metricsWriter.metric({ round: this.round, site, name, value }, 0);
  }

  readonly component = <T>(id: string): T => this.#parts.assembly.byId(id);

  readonly fire = async (event: ServerEvent, update?: Update): Promise<void> => {
    for (const listener of this.#listeners) await listener.onEvent!(event, this, update);
  };

  readonly broadcast: Engine["broadcast"] = (task, onUpdate) => {
    const { workspace, pool } = this.#parts;
    return broadcast(this, task, onUpdate, {
      spillPath: workspace.path(ENTRIES.own, "held"),
      recycle: (weights) => pool.recycle(weights),
      dispatch: this.#sender.dispatch.bind(this.#sender, task),
    });
  };

  readonly dispatch: Engine["dispatch"] = (...args) => this.#sender.dispatch(...args);

  readonly dispatchPrepared: Engine["dispatchPrepared"] = (...args) =>
    this.#sender.dispatchPrepared(...args);

  readonly inquire: Engine["inquire"] = (...args) => this.#sender.inquire(...args);

  /** Gives END_RUN to the clients that have run, or to `all`. */
  endClients(all: boolean): Promise<void> {
    return this.#parts.dispatcher.endClients(all, this.#sender.recordClientOutput);
  }

  leastSeconds(site: string): number {
    return this.#sender.leastSeconds(site);
  }

  record(reply: Reply, as: keyof Attendance): void {
    for (const observer of this.#sender.observers) observer.recorded(reply, as);
    const { metricsWriter } = this.#parts;
    if (reply.update?.steps !== 0 || !sitsOut(reply)) {
      return metricsWriter.reply(reply, as, this.round);
    }
    metricsWriter.roundCounts.asked--;
    metricsWriter.roundCounts.bytesDown += reply.bytesDown;
    this.#withoutData++;
  }

  createMean(like: () => Weights): MergingMean {
    return this.#parts.backend.createMean(like, this.log.warn);
  }

  publish(name: string, value: unknown): void {
    this.#parts.metricsWriter.totals.details[name] = value;
  }

  announce(what: string, path: string): void {
    this.#parts.metricsWriter.totals.files[what] = relative(this.#parts.workspace.root, path);
  }

  wasRead(name: string): boolean | undefined {
    return this.#sender.wasRead(name);
  }

  rewriteReplies(rewriter: ReplyRewriter): void {
    this.#sender.rewriter = rewriter;
  }

  observeTasks(observer: TaskObserver): void {
    this.#sender.observers.push(observer);
  }

  onMetric(listener: (metric: Metric) => void): void {
    this.#parts.metricsWriter.listeners.push(listener);
  }

  onNotice(listener: (site: string, notice: PlainData) => void): void {
    this.#sender.noticeListeners.push(listener);
  }

  readonly forEachRound: ServerContext["forEachRound"] = async (
    { numRounds, startRound = 0 },
    body,
  ) => {
    if (![numRounds, startRound].every((value) => Number.isInteger(value) && value >= 0)) {
      throw new RangeError(
        `forEachRound needs whole numbers, not ${numRounds} rounds from ${startRound}`,
      );
    }
    const { checkpoints } = this.#parts;
    const workflow = this.#workflow;
    const loop = workflow.loops++;
    if (this.#resume && loop < this.#resume.at.loop) return;
    this.#endLooseTasks();
    let { done, stopped } = this.#restore() ?? { done: 0, stopped: false };
    this.#earlierRounds = this.#parts.metricsWriter.totals.rounds - done;
    workflow.numRounds = numRounds;
    while (done < numRounds && !stopped) {
      workflow.done = done;
      await this.#startRound(startRound + done, loop);
      const round = { stops: false };
      this.#loopRound = round;
      if (await body(this.round) === "stop") round.stops = true;
      await this.finishRound();
      [stopped, this.#loopRound] = [round.stops, undefined];
      done++;
      // The last round is always saved, so that more rounds can be added to a finished run.
      if (stopped || done === numRounds || checkpoints.isDue(byteSize(this.weights))) {
        this.#save({ workflow: workflow.index, loop, done, stopped });
      }
      await nextTurn();
      this.signal.throwIfAborted();
    }
    this.#enter(workflow.index, loop, "after");
  };

  async #startRound(round: number, loop: number): Promise<void> {
    this.round = round;
    this.#enter(this.#workflow.index, loop, round);
    this.log(`Round ${round} started.`);
    await this.fire("ROUND_STARTED");
  }

  startRound(round: number, numRounds: number): Promise<void> {
    const workflow = this.#workflow;
    const { done } = workflow;
    this.#endLooseTasks();
    workflow.done = done;
    workflow.numRounds = Math.max(numRounds, done + 1);
    this.#earlierRounds = this.#parts.metricsWriter.totals.rounds;
    // Such a workflow may come to one round number twice, and must not draw the same numbers again.
    return this.#startRound(round, workflow.loops++);
  }

  async finishRound(): Promise<void> {
    await this.fire("ROUND_DONE");
    this.signal.throwIfAborted();
    this.#workflow.done++;
    this.#parts.metricsWriter.totals.rounds++;
    this.#endRound(true);
  }

  #endRound(counts: boolean): void {
    const { metricsWriter } = this.#parts;
    const { who } = metricsWriter.roundCounts;
    metricsWriter.endRound(this.#workflow.id, this.round, this.now, counts);
    if (counts && this.#withoutData > 0 && !this.#toldOfNoData) {
      this.#toldOfNoData = true;
      this.log.warn(
        `Round ${this.round}: ${plural(this.#withoutData, "client")} had no data. Such clients ` +
          "count towards nothing.",
      );
    }
    this.#withoutData = 0;
    if (counts) {
      this.log(`Round ${this.round} finished: ${plural(who.counted.length, "update")} counted.`);
    }
    this.#progress(true);
    metricsWriter.reset();
  }

  /** Records tasks that were sent outside any round. */
  #endLooseTasks(): void {
    if (this.#parts.metricsWriter.roundCounts.asked === 0) return;
    this.#workflow.numRounds = this.#workflow.done = 0;
    this.#endRound(false);
  }

  #progress(roundOver: boolean): void {
    const { metricsWriter: { roundCounts, totals }, onProgress } = this.#parts;
    const { id, done, numRounds } = this.#workflow;
    onProgress?.({
      workflow: id,
      round: this.round,
      roundsDone: done,
      numRounds,
      clientsDone: roundCounts.done,
      // An asynchronous round also hears from clients that an earlier one asked.
      clientsAsked: Math.max(roundCounts.asked, roundCounts.done),
      clientsCounted: roundCounts.who.counted.length,
      roundOver,
      metrics: Object.fromEntries(totals.latest),
      measured: [
        ...roundCounts.serverNames,
        ...roundCounts.means.keys().filter((name) => !totals.serverNames.has(name)),
      ],
    });
  }

  #save(at: Snapshot["at"]): void {
    const { job, dispatcher, metricsWriter, checkpoints } = this.#parts;
    const { round, now, weights, state } = this;
    checkpoints.save({
      job,
      at,
      round,
      now,
      weights,
      state,
      roster: dispatcher.clientStates.save(),
      journal: metricsWriter.save(),
    });
  }

  #restore(): Snapshot["at"] | undefined {
    const snapshot = this.#resume;
    if (!snapshot) return undefined;
    this.#resume = this.#parts.resume = undefined;
    ({ round: this.round, now: this.now, weights: this.weights, state: this.state } = snapshot);
    this.#parts.dispatcher.clientStates.restore(snapshot.roster);
    this.#parts.metricsWriter.restore(snapshot.journal);
    for (const observer of this.#sender.observers) observer.restored(this);
    return snapshot.at;
  }

  /** Runs one workflow, unless a checkpoint lies beyond it. */
  async runWorkflow(index: number, id: string, run: () => void | Promise<void>): Promise<void> {
    if (this.#resume && index < this.#resume.at.workflow) return;
    // On a resume, the workflow's code before its rounds runs again. It may need the model and
    // state that earlier workflows left.
    if (this.#resume && index > 0) {
      ({ weights: this.weights, state: this.state } = structuredClone({
        weights: this.#resume.weights,
        state: this.#resume.state,
      }));
    }
    this.#workflow = { index, id, loops: 0, numRounds: 0, done: 0 };
    this.#enter(index);
    this.log(`Workflow ${id} started.`);
    await this.fire("START_WORKFLOW");
    await run();
    this.#endLooseTasks();
    await this.fire("END_WORKFLOW");
    this.log(`Workflow ${id} finished.`);
  }
}

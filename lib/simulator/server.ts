/** The server's `ctx`: what workflows and the other server components act through. */
import { relative } from "node:path";
import type { Backend } from "../aggregation/kernels/backend.ts";
import type { SiteComponents } from "../core/build.ts";
import { checkMetric, checkSeconds } from "../core/checks.ts";
import { nextTurn } from "../core/guard.ts";
import { plural } from "../core/log.ts";
import type { Part } from "../core/part.ts";
import { createRandom, type Random } from "../core/random.ts";
import type {
  Attendance,
  Broadcast,
  DeviceModel,
  Engine,
  Metric,
  OwnTasks,
  Reply,
  ReplyRewriter,
  ServerContext,
  ServerEvent,
  ServerListener,
  TaskObserver,
  WeightedMean,
} from "../core/server.ts";
import type { ServerPlan } from "../core/site_plan.ts";
import type { Filter, Log, PlainData, Update } from "../core/task.ts";
import { byteSize, type Weights } from "../core/tensor.ts";
import { RUN_FOLDER } from "../formats/files.ts";
import type { EncodedResult, Pool } from "../pools/pool.ts";
import { broadcast, sitsOut } from "./broadcast.ts";
import type { Checkpoints, Snapshot } from "../workspace/checkpoints.ts";
import type { Dispatcher, Hooks } from "./dispatcher.ts";
import type { Fingerprint } from "../workspace/fingerprint.ts";
import type { MetricsWriter } from "../workspace/metrics_writer.ts";
import type { Progress } from "./options.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";

export interface ServerParts {
  plan: ServerPlan;
  assembly: SiteComponents;
  seed: number;
  log: Log;
  signal: AbortSignal;
  workspace: Workspace;
  backend: Backend;
  pool: Pool;
  dispatcher: Dispatcher;
  metricsWriter: MetricsWriter;
  checkpoints: Checkpoints;
  job: Fingerprint;
  /** The checkpoint to go on from. */
  resume?: Snapshot;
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
  weights: Weights = {};
  state: PlainData = {};
  round = 0;
  now = 0;
  readonly #parts: ServerParts;
  readonly #listeners: ServerListener[];
  readonly #noticeListeners: ((site: string, notice: PlainData) => void)[] = [];
  readonly #observers: TaskObserver[] = [];
  readonly #devices?: DeviceModel;
  #rewriter?: ReplyRewriter;
  #resume?: Snapshot;
  #workflow = { index: -1, id: "", loops: 0, numRounds: 0, done: 0 };
  /**
   * Names the present phase of the run, for random streams. It is the same in every run of the job.
   */
  #phase = "start";
  #tasksInPhase = 0;
  #inquiriesInPhase = 0;
  /** The rounds that the run had completed before the present loop. */
  #earlierRounds = 0;
  /** How many clients have answered that they have no data, in this round. */
  #withoutData = 0;
  #toldOfNoData = false;
  #ranTask = false;
  /** While a round of `forEachRound` is under way: whether it has been made the last. */
  #loopRound?: { stops: boolean };
  readonly #reads = new Set<string>();
  #random?: Random;

  constructor(parts: ServerParts) {
    this.#parts = parts;
    ({ seed: this.seed, log: this.log, signal: this.signal, resume: this.#resume } = parts);
    this.clients = parts.dispatcher.clientStates.names;
    this.runDir = parts.workspace.path(this.site, RUN_FOLDER);
    const components: ServerListener[] = [...parts.assembly.built.values()];
    this.#listeners = components.filter((it) => it.onEvent);
    this.#devices = [...parts.assembly.built].find(([part]) => part.kinds?.includes("device model"))
      ?.[1] as DeviceModel;
  }

  get numRounds(): number {
    return this.#workflow.numRounds;
  }

  get isLastRound(): boolean {
    return !!this.#loopRound?.stops || this.#workflow.done + 1 >= this.numRounds;
  }

  endRounds(): boolean {
    if (this.#loopRound) this.#loopRound.stops = true;
    return !!this.#loopRound;
  }

  #enter(...phase: (string | number)[]): void {
    this.#phase = phase.join("/");
    this.#tasksInPhase = this.#inquiriesInPhase = 0;
    this.#random = undefined;
  }

  readonly random = (): number =>
    (this.#random ??= createRandom(this.seed, "server", this.#phase))();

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
      recycle: (update) => pool.recycle(update.weights),
    });
  };

  dispatch(
    { name, weights = this.weights, meta = {}, minReplies, contentFor }: Broadcast & OwnTasks,
    targets: readonly string[],
    onReply: (reply: Reply) => void | Promise<void>,
  ): Promise<void> {
    this.signal.throwIfAborted();
    const { plan, assembly, dispatcher, metricsWriter } = this.#parts;
    const key = `${this.#phase}/${this.#tasksInPhase++}`;
    const filters = (chains: Map<string, Part[]>): Required<Filter>[] =>
      (chains.get(name) ?? []).map((part) => assembly.get(part));
    // How far the filtering of tasks runs ahead of the replies depends on the workers. Each filter
    // call gets its own random stream, so that this cannot change the numbers that the server
    // draws.
    const contextFor = (site: string, filter: number): ServerContext => {
      const random = createRandom(this.seed, "server", key, site, filter);
      return new Proxy(this, {
        get: (ctx, field) => field === "random" ? random : Reflect.get(ctx, field),
      });
    };
    const hooks: Hooks = {
      taskFilters: filters(plan.taskFilters).map((it, i) => (task, site) =>
        it.filterTask(task, contextFor(site, i), site)
      ),
      resultFilters: filters(plan.resultFilters).map((it) => (update, task) =>
        it.filterResult(update, this, task)
      ),
      rewrite: this.#rewriter && ((replies) => this.#rewriter!.rewrite(replies, this)),
      devices: this.#devices,
      recordClientOutput: this.recordClientOutput,
      progressed: () => this.#progress(false),
    };
    if (contentFor) hooks.taskFilters.unshift((_, site) => contentFor(site));
    metricsWriter.roundCounts.asked += targets.length;
    this.#progress(false);
    const task = { name, round: this.round, numRounds: this.numRounds, weights, meta };
    const observed = this.#observed({ weights, minReplies }, targets.length, onReply);
    return dispatcher.dispatch(task, key, targets, hooks, observed);
  }

  /** Tells the observers of a task, and gives a callback that tells them of its replies. */
  #observed(
    task: Pick<Broadcast, "weights" | "minReplies">,
    targets: number,
    onReply: (reply: Reply) => void | Promise<void>,
  ): typeof onReply {
    for (const observer of this.#observers) observer.sending(task, targets, this);
    return (reply) => {
      for (const observer of this.#observers) observer.received(reply);
      return onReply(reply);
    };
  }

  readonly dispatchPrepared: Engine["dispatchPrepared"] = (
    { name, background },
    contents,
    onReply,
  ) => {
    this.signal.throwIfAborted();
    const { dispatcher, metricsWriter } = this.#parts;
    const key = background ? "background" : `${this.#phase}/${this.#tasksInPhase++}`;
    const progressed = (): void => background ? undefined : this.#progress(false);
    const hooks: Hooks = {
      taskFilters: [(_, site) => contents.get(site)],
      resultFilters: [],
      devices: background ? undefined : this.#devices,
      recordClientOutput: this.recordClientOutput,
      progressed,
    };
    if (!background) metricsWriter.roundCounts.asked += contents.size;
    progressed();
    const { round } = this;
    const task = { name, round, numRounds: this.numRounds, weights: {}, meta: {} };
    const observed = background ? onReply : this.#observed({}, contents.size, onReply);
    return dispatcher.dispatch(task, key, [...contents.keys()], hooks, observed);
  };

  readonly inquire: Engine["inquire"] = async (
    { contentFor, free, ...rest },
    targets,
    onUpdate,
  ) => {
    this.signal.throwIfAborted();
    const { dispatcher, metricsWriter: { roundCounts } } = this.#parts;
    const key = `${this.#phase}/${rest.name}/${free ? "free" : this.#inquiriesInPhase++}`;
    const hooks: Hooks = {
      taskFilters: contentFor ? [(_, site) => contentFor(site)] : [],
      resultFilters: [],
      devices: free ? undefined : this.#devices,
      recordClientOutput: this.recordClientOutput,
      progressed() {},
    };
    const task = { ...rest, round: this.round, numRounds: this.numRounds };
    let wait = 0;
    await dispatcher.dispatch(task, key, targets, hooks, (reply) => {
      if (reply.error) throw reply.error;
      if (!free) {
        roundCounts.bytesDown += reply.bytesDown;
        roundCounts.bytesUp += reply.bytesUp;
        if (reply.update) wait = Math.max(wait, reply.seconds);
      }
      return reply.update && onUpdate(reply.update);
    });
    this.now += wait;
  };

  /** Records the metrics and notices that a client sent during a task. */
  readonly recordClientOutput = (site: string, result: EncodedResult): void => {
    const { update, metrics, notices, reads } = result;
    this.#ranTask ||= !!update;
    for (const name of reads ?? []) this.#reads.add(name);
    for (const [name, value] of metrics ?? []) {
      this.#parts.metricsWriter.metric({ round: this.round, site, name, value });
    }
    for (const notice of notices ?? []) {
      for (const listener of this.#noticeListeners) listener(site, notice);
    }
  };

  leastSeconds(site: string): number {
    const device = this.#devices?.turn(site, `${this.#phase}/${this.#tasksInPhase}`);
    return device?.seconds(0, 0, 0) ?? 0;
  }

  record(reply: Reply, as: keyof Attendance): void {
    for (const observer of this.#observers) observer.recorded(reply, as);
    const { metricsWriter } = this.#parts;
    if (reply.update?.steps !== 0 || !sitsOut(reply)) {
      return metricsWriter.reply(reply, as, this.round);
    }
    metricsWriter.roundCounts.asked--;
    metricsWriter.roundCounts.bytesDown += reply.bytesDown;
    this.#withoutData++;
  }

  createMean(like: () => Weights): WeightedMean {
    return this.#parts.backend.createMean(like, this.log.warn);
  }

  publish(name: string, value: unknown): void {
    this.#parts.metricsWriter.totals.details[name] = value;
  }

  announce(what: string, path: string): void {
    this.#parts.metricsWriter.totals.files[what] = relative(this.#parts.workspace.root, path);
  }

  wasRead(name: string): boolean | undefined {
    return this.#reads.has(name) || (this.#ranTask ? false : undefined);
  }

  rewriteReplies(rewriter: ReplyRewriter): void {
    this.#rewriter = rewriter;
  }

  observeTasks(observer: TaskObserver): void {
    this.#observers.push(observer);
  }

  onMetric(listener: (metric: Metric) => void): void {
    this.#parts.metricsWriter.listeners.push(listener);
  }

  onNotice(listener: (site: string, notice: PlainData) => void): void {
    this.#noticeListeners.push(listener);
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
    for (const observer of this.#observers) observer.restored(this);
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

import type { Part } from "./part.ts";
import type { Random } from "./random.ts";
import type { GroupedUpdate, Groups, PartialSum } from "./sums.ts";
import type { Context, Log, PlainData, Task, Update, WeightsKind } from "./task.ts";
import type { Weights } from "./tensor.ts";

/** A task for several clients, and the rule for when to stop waiting. Times are simulated. */
export interface Broadcast {
  /** The task's name. */
  name: string;
  /** Default: `ctx.weights`. Leave it unchanged until the broadcast ends. */
  weights?: Weights;
  /** Default: `{}`. */
  meta?: PlainData;
  /** Default: every client. */
  targets?: readonly string[];
  /** How many replies start the last wait. A client that sits out is none. Default: all. */
  minReplies?: number;
  /** Seconds that the others then have left. Default: 0. */
  waitAfterMin?: number;
  /** Seconds from the start after which no reply counts. Default: 0, for no limit. */
  timeout?: number;
  /**
   * On a client's error: `false` fails the run, `true` skips the client, and `null` skips it while
   * `minReplies` others remain. Default: `false`.
   */
  ignoreErrors?: boolean | null;
  /** Set it if the callback keeps no tensor after it returns, so that their memory is reused. */
  streaming?: boolean;
}

/** Who a broadcast heard from. The four add up to its targets. */
export interface Attendance {
  /** How many updates reached the callback. */
  counted: number;
  /** Clients that replied after the wait had ended. */
  late: string[];
  /** Clients that never replied. */
  dropped: string[];
  /** Clients whose error was skipped. */
  failed: string[];
}

/** The moments of a run on the server, under NVFlare's names. */
export type ServerEvent =
  | "START_RUN"
  | "START_WORKFLOW"
  | "ROUND_STARTED"
  | "BEFORE_CONTRIBUTION_ACCEPT"
  | "BEFORE_AGGREGATION"
  | "AFTER_AGGREGATION"
  | "GLOBAL_BEST_MODEL_AVAILABLE"
  | "VALIDATION_RESULT_RECEIVED"
  | "ROUND_DONE"
  | "END_WORKFLOW"
  | "ABOUT_TO_END_RUN"
  | "END_RUN";

/** What the server's components are given. */
export interface ServerContext extends Context {
  /** Every client's name, in a fixed order. */
  readonly clients: readonly string[];
  /** The global model: `{}` until a workflow sets it, and the run's result at the end. */
  weights: Weights;
  /** The round under way, or the last one. */
  readonly round: number;
  /** Simulated seconds since the run began. */
  readonly now: number;
  /**
   * Calls `body` for each round, until it returns `"stop"`. Between rounds Covey may save
   * `weights` and `state`. On a resume this call restores both, then goes on with the next round.
   */
  forEachRound(
    rounds: { numRounds: number; startRound?: number },
    body: (round: number) => "stop" | void | Promise<"stop" | void>,
  ): Promise<void>;
  /**
   * Sends a task and calls `onUpdate` for each reply that counts, one at a time and in an order
   * that does not depend on the workers. Await one broadcast before starting the next.
   */
  broadcast(
    task: Broadcast,
    onUpdate: (update: Update) => void | Promise<void>,
  ): Promise<Attendance>;
  /** Tells every component's `onEvent`. */
  fire(event: ServerEvent, update?: Update): Promise<void>;
}

/** What `prepare` is given. The workspace does not exist yet. */
export interface PrepareContext {
  /** Every client's name, in a fixed order. */
  readonly clients: readonly string[];
  /** The run's seed. */
  readonly seed: number;
  /** The server's log. */
  readonly log: Log;
  /** Aborted when the run stops. */
  readonly signal: AbortSignal;
  /**
   * Offers plain data to every client's `ctx.shared(key)`. Each worker gets it once, and arrays on
   * a `SharedArrayBuffer` are not copied.
   */
  share(key: string, value: unknown): void;
}

/**
 * What follows from a setting that has no effect. `routine`: it is named only if it came from
 * `--set`. `notice`: it is named wherever the user gave it. `refusal`: the job is refused.
 */
export type Concern = "routine" | "notice" | "refusal";

/** The context that built-in components are really given in `prepare`. Not promised to users. */
export interface PrepareEngine extends PrepareContext {
  /** The server's components, each after those that it refers to. */
  readonly components: ReadonlyMap<Part, object>;
  /** Declares a file that the run turns out to depend on. A resume checks that it has not changed. */
  addInput(path: string): void;
  /** The names of the weights in the checkpoint that `--resume` finds. Otherwise there are none. */
  resumedTensors(): string[];
  /** A client's executors, or the one that takes `task`. */
  executorsOf(site: string, task?: string): Part[];
  /** The filters of a client's results for `task`. */
  resultFiltersOf(site: string, task: string): Part[];
  /**
   * Declares that an argument of a component or of a part has no effect. `argument` is its name in
   * a job, and `reason` completes "has no effect: ...". It may be kept and called during the run.
   */
  unused(component: object, argument: string, reason: string, concern?: Concern): void;
}

/** Any server component may load its inputs, and follow the run. */
export interface ServerListener {
  /** Runs before anything is written, also on a resume. Throwing here refuses the job. */
  prepare?(ctx: PrepareContext): void | Promise<void>;
  /** `update` comes with `BEFORE_CONTRIBUTION_ACCEPT` and `VALIDATION_RESULT_RECEIVED`. */
  onEvent?(event: ServerEvent, ctx: ServerContext, update?: Update): void | Promise<void>;
}

/** A built-in server component. */
export interface EngineListener extends ServerListener {
  /** Without it, `BEFORE_CONTRIBUTION_ACCEPT` does not come for updates that a worker has summed. */
  readonly hearsContributions?: boolean;
}

/** Decides what the clients do, and in what order. */
export interface Workflow extends ServerListener {
  /** Runs to the end. Throw to fail the run. */
  run(ctx: ServerContext): void | Promise<void>;
}

/** A round's updates, combined. */
export interface Aggregate {
  /** Empty when no update was accepted. */
  weights: Weights;
  /** Default: the kind of the updates, unless the values show that changes were made a model. */
  kind?: WeightsKind;
}

/** Combines the updates of a round. `ctx.weights` is the model that was sent out. */
export interface Aggregator extends ServerListener {
  /** Set it if `accept` keeps no tensor after it returns, so that their memory is reused. */
  readonly streaming?: boolean;
  /** Takes one update. Throwing fails the run. */
  accept(update: Update, ctx: ServerContext): void | Promise<void>;
  /** Gives the round's result and forgets the updates. */
  aggregate(ctx: ServerContext): Aggregate | Promise<Aggregate>;
}

/** Provides the first model and stores later ones. */
export interface Persistor extends ServerListener {
  /** The model that the first workflow starts from. */
  load(ctx: ServerContext): Weights | Promise<Weights>;
  /** Stores the global model. */
  save(weights: Weights, ctx: ServerContext): void | Promise<void>;
}

/** The server's half of an algorithm. NVFlare calls it a shareable generator. */
export interface Algorithm extends ServerListener {
  /** What the clients need beside the model, sent as `task.meta`. */
  taskMeta?(ctx: ServerContext): PlainData;
  /** Sees each update that the aggregator has accepted. It keeps no tensor of `update.weights`. */
  observe?(update: Update, ctx: ServerContext): void | Promise<void>;
  /** The next global model, from `ctx.weights` and the round's aggregate, which it may reuse. */
  step(aggregate: Required<Aggregate>, ctx: ServerContext): Weights | Promise<Weights>;
}

/** One client's answer to one task, before any deadline is applied. */
export interface Reply {
  site: string;
  /** The client's place in `clients`. */
  index: number;
  /** Simulated seconds from sending to arrival: `Infinity` if the client dropped out. */
  seconds: number;
  bytesDown: number;
  bytesUp: number;
  /** Absent if the client failed or dropped out. */
  update?: GroupedUpdate;
  /** The client's error, complete with site, round and the user's stack. */
  error?: Error;
  /** The task that was answered, before the server's filters. */
  task: Task;
}

/** A streaming weighted mean. Tensors are averaged by name, over the updates that had them. */
export interface WeightedMean {
  /**
   * Adds `scale × weights` to the sum and `weight` to the divisor; `scale` defaults to `weight`.
   * Throws a `RunError` naming `site` and the tensor, with the sum untouched, on NaN, infinity or a
   * wrong shape. No tensor is kept once this has settled.
   */
  add(site: string, weights: Weights, weight: number, scale?: number): void | Promise<void>;
  /** The mean, in fresh tensors; `{}` if nothing was added. The sum is then empty again. */
  finish(): Promise<Weights>;
}

/** The mean that built-in components are really given. */
export interface MergingMean extends WeightedMean {
  /** Adds updates that have been summed elsewhere. They all had the model's tensors only. */
  merge(sum: PartialSum): Promise<void>;
}

/** How long clients take, and whether they answer at all. A component of the server. */
export interface DeviceModel {
  /** The device's behaviour for one task. `turn` differs for each task that a client gets. */
  turn(site: string, turn: string): {
    dropped: boolean;
    /** Seconds for the transfers and for the work. It never falls as an argument grows. */
    seconds(work: number, bytesDown: number, bytesUp: number): number;
  };
}

/** Follows every task of a run, whichever workflow sends it. */
export interface TaskObserver {
  /** A task is about to go to that many clients. */
  sending(task: Pick<Broadcast, "weights" | "minReplies">, targets: number, ctx: Engine): void;
  /** A reply has arrived, and the workflow has not seen it yet. */
  received(reply: Reply): void;
  /** The workflow has dealt with a reply. */
  recorded(reply: Reply, as: keyof Attendance): void;
  /** `ctx.weights` and `ctx.state` have been replaced by a checkpoint's. */
  restored(ctx: Engine): void;
}

/** One client's task. */
export interface OwnTask extends Task {
  /** For training without a server: the update goes to that many clients, and nothing is downloaded. */
  neighbors?: number;
}

/** An update, and the weights that its client was sent. */
export interface SentAndReturned {
  sent: Weights;
  update: Update;
}

/** Changes updates in place, once all replies to a task are there and before anything sees them. */
export interface ReplyRewriter {
  rewrite(replies: SentAndReturned[], ctx: Engine): Promise<void>;
}

/** A task whose content may differ from client to client. */
export interface OwnTasks {
  /** What replaces a client's copy of the task, before the server's filters. */
  contentFor?(site: string): Partial<OwnTask>;
}

/** The context that built-in server components are really given. Not promised to users. */
export interface Engine extends ServerContext {
  /** How many rounds the workflow runs; 0 outside any round. */
  readonly numRounds: number;
  /** Whether no round of the loop follows the one under way, as far as is known. */
  readonly isLastRound: boolean;
  /** Whether code of the user's might read the run's files between rounds. */
  readonly isWatched: boolean;
  /** Calls `work` when the workflows have ended, also if they failed or were interrupted. */
  atEnd(work: () => void | Promise<void>): void;
  /** Makes the round under way the last of `forEachRound`. Gives `false` in any other loop. */
  endRounds(): boolean;
  /** The random stream called `label` of the round under way. No other round of the run has it. */
  roundStream(label: string): Random;
  /**
   * Whether any client has read this key of `ctx.shared`, or this `metaEntry`. Unknown until a task
   * has run, so also in a resumed run that has none left.
   */
  wasRead(name: string): boolean | undefined;
  broadcast(
    task: Broadcast & OwnTasks & { groups?: Groups },
    onUpdate: (update: GroupedUpdate) => void | Promise<void>,
  ): Promise<Attendance>;
  /**
   * Runs a task beside the round's own. It passes no filter, shifts no random stream, and does not
   * count as taking part. A `free` one takes no time and no traffic, and nobody drops out of it.
   */
  inquire(
    task: Pick<Task, "name" | "weights" | "meta"> & OwnTasks & { free?: boolean },
    targets: readonly string[],
    onUpdate: (update: Update) => void | Promise<void>,
  ): Promise<void>;
  /** Gives `rewriter` the replies to every task of a workflow from now on. */
  rewriteReplies(rewriter: ReplyRewriter): void;
  /** Tells `observer` of every task from now on. */
  observeTasks(observer: TaskObserver): void;
  /** A mean on the run's aggregation back end. `like` gives the shapes and dtypes to expect. */
  createMean(like: () => Weights): MergingMean;
  /**
   * Below `broadcast`, for workflows that keep their own time: runs the task on `targets` and hands
   * over every reply in that order. It applies no deadline and leaves the clock alone.
   */
  dispatch(
    task: Pick<Broadcast, "name" | "weights" | "meta">,
    targets: readonly string[],
    onReply: (reply: Reply) => void | Promise<void>,
  ): Promise<void>;
  /**
   * Like `dispatch`, for a workflow that has made and filtered each client's task by itself. A
   * `background` task is one of Covey's own: it takes no simulated time and is not shown.
   */
  dispatchPrepared(
    task: { name: string; background?: boolean },
    contents: ReadonlyMap<string, Pick<Task, "weights" | "meta" | "bytes">>,
    onReply: (reply: Reply) => void | Promise<void>,
  ): Promise<void>;
  /** With `finishRound`, for a workflow that has its own loop. Such rounds save no checkpoint. */
  startRound(round: number, numRounds: number): Promise<void>;
  finishRound(): Promise<void>;
  /** After `dispatch`: enters a reply in the round's record, and a counted one's metrics too. */
  record(reply: Reply, as: keyof Attendance): void;
  /** Records a value that the server has measured for a client, under that client's name. */
  clientMetric(site: string, name: string, value: number): void;
  /** Puts JSON data under `details` in `result.json`, for the report. Survives a resume. */
  publish(name: string, value: unknown): void;
  /** Names a file as a result of the run, for the summary. `model` is the headline. */
  announce(what: string, path: string): void;
  /** Calls `listener` with every metric recorded from now on, by any site. */
  onMetric(listener: (metric: Metric) => void): void;
  /** Calls `listener` with everything that clients pass to `notify`, in a fixed order. */
  onNotice(listener: (site: string, notice: PlainData) => void): void;
  /** The least time that the next task for `site` can take, known without running it. */
  leastSeconds(site: string): number;
}

/** A line of `metrics.jsonl`. */
export interface Metric {
  /** The round in which it was recorded. */
  round: number;
  /** A client's name, or `server`. */
  site: string;
  /** Such as `test_accuracy`. */
  name: string;
  /** NaN and infinities are stored as `null`, and read back as NaN. */
  value: number;
}

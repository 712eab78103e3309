/** Sends the server's tasks, each with the filters, devices and observers that apply to it. */
import type { SiteComponents } from "../core/build.ts";
import { isBuiltin, type Part } from "../core/part.ts";
import { createRandom } from "../core/random.ts";
import type {
  Broadcast,
  DeviceModel,
  Engine,
  EngineListener,
  OwnTasks,
  Reply,
  ReplyRewriter,
  ServerContext,
  TaskObserver,
} from "../core/server.ts";
import type { ServerPlan } from "../core/site_plan.ts";
import type { Filter, PlainData, Task } from "../core/task.ts";
import type { EncodedResult } from "../pools/pool.ts";
import type { MetricsWriter } from "../workspace/metrics_writer.ts";
import type { Dispatcher, Hooks, WorkerSums } from "./dispatcher.ts";

export interface SenderParts {
  plan: ServerPlan;
  assembly: SiteComponents;
  dispatcher: Dispatcher;
  metricsWriter: MetricsWriter;
}

const NONE: never[] = [];

type OnReply = (reply: Reply) => void | Promise<void>;
type Content = Pick<Task, "name" | "weights" | "meta">;

/** Whether a component's `onEvent` must be told of each update. */
function hearsContributions([part, component]: [Part, EngineListener]): boolean {
  return isBuiltin(part) ? !!component.hearsContributions : !!component.onEvent;
}

export class TaskSender {
  readonly observers: TaskObserver[] = [];
  readonly noticeListeners: ((site: string, notice: PlainData) => void)[] = [];
  rewriter?: ReplyRewriter;
  readonly #devices?: DeviceModel;
  readonly #hasUpdateListener: boolean;
  /**
   * Names the present phase of the run, for random streams. It is the same in every run of the job.
   */
  #phase = "start";
  #tasksInPhase = 0;
  #inquiriesInPhase = 0;
  #ranTask = false;
  readonly #reads = new Set<string>();

  /** `progressed` is called when clients have been asked or have replied. */
  constructor(
    private readonly ctx: Engine,
    private readonly parts: SenderParts,
    private readonly progressed: () => void,
  ) {
    const built = [...parts.assembly.built];
    this.#devices = built.find(([part]) => part.kinds?.includes("device model"))
      ?.[1] as DeviceModel;
    this.#hasUpdateListener = built.some(hearsContributions);
  }

  get phase(): string {
    return this.#phase;
  }

  enter(phase: string): void {
    this.#phase = phase;
    this.#tasksInPhase = this.#inquiriesInPhase = 0;
  }

  /** Sends a task with no filter, no device and no sign of progress, unless `hooks` adds them. */
  #send(
    content: Content & OwnTasks,
    key: string,
    targets: readonly string[],
    hooks: Partial<Hooks>,
    onReply: OnReply,
  ): Promise<void> {
    const { name, weights, meta, contentFor } = content;
    const { round, numRounds } = this.ctx;
    const { taskFilters = [] } = hooks;
    return this.parts.dispatcher.dispatch({ name, round, numRounds, weights, meta }, key, targets, {
      resultFilters: [],
      recordClientOutput: this.recordClientOutput,
      progressed() {},
      ...hooks,
      taskFilters: contentFor ? [(_, site) => contentFor(site), ...taskFilters] : taskFilters,
    }, onReply);
  }

  /** Sends a task that its clients take part in: it is counted, shown, timed and observed. */
  #sendInRound(
    content: Content & OwnTasks & Pick<Broadcast, "minReplies">,
    key: string,
    targets: readonly string[],
    hooks: Partial<Hooks>,
    onReply: OnReply,
  ): Promise<void> {
    const { observers, progressed } = this;
    this.parts.metricsWriter.roundCounts.asked += targets.length;
    progressed();
    for (const observer of observers) observer.sending(content, targets.length, this.ctx);
    const observed: OnReply = (reply) => {
      for (const observer of observers) observer.received(reply);
      return onReply(reply);
    };
    const all = { ...hooks, devices: this.#devices, progressed };
    return this.#send(content, key, targets, all, observed);
  }

  #nextKey(): string {
    return `${this.#phase}/${this.#tasksInPhase++}`;
  }

  #filterHooks(name: string, key: string): Pick<Hooks, "taskFilters" | "resultFilters"> {
    const { ctx, parts: { plan, assembly } } = this;
    const filters = (chains: Map<string, Part[]>): Required<Filter>[] =>
      (chains.get(name) ?? []).map((part) => assembly.get(part));
    // How far the filtering of tasks runs ahead of the replies depends on the workers. Each filter
    // call gets its own random stream, so that this cannot change the numbers that the server
    // draws.
    const contextFor = (site: string, filter: number): ServerContext => {
      const random = createRandom(ctx.seed, "server", key, site, filter);
      return new Proxy(ctx, {
        get: (ctx, field) => field === "random" ? random : Reflect.get(ctx, field),
      });
    };
    return {
      taskFilters: filters(plan.taskFilters).map((it, i) => (task, site) =>
        it.filterTask(task, contextFor(site, i), site)
      ),
      resultFilters: filters(plan.resultFilters).map((it) => (update, task) =>
        it.filterResult(update, ctx, task)
      ),
    };
  }

  /** As `Engine.dispatch`. Workers get to use `sums` if nothing here needs each update. */
  dispatch(
    { name, weights = this.ctx.weights, meta = {}, minReplies, contentFor }: Broadcast & OwnTasks,
    targets: readonly string[],
    onReply: OnReply,
    sums?: WorkerSums,
  ): Promise<void> {
    const { ctx, rewriter } = this;
    ctx.signal.throwIfAborted();
    const key = this.#nextKey();
    const filters = this.#filterHooks(name, key);
    const isPlain = filters.taskFilters.length + filters.resultFilters.length === 0 &&
      !contentFor && !rewriter && this.observers.length === 0 && !this.#hasUpdateListener;
    // A worker does not know how long a device takes, and so cannot tell who misses a deadline.
    const knowsWhoCounts = !this.#devices || sums?.seconds === Infinity;
    return this.#sendInRound({ name, weights, meta, minReplies, contentFor }, key, targets, {
      ...filters,
      rewrite: rewriter && ((replies) => rewriter.rewrite(replies, ctx)),
      sums: isPlain && knowsWhoCounts ? sums : undefined,
    }, onReply);
  }

  readonly dispatchPrepared: Engine["dispatchPrepared"] = (
    { name, background },
    contents,
    onReply,
  ) => {
    this.ctx.signal.throwIfAborted();
    const content = {
      name,
      weights: {},
      meta: {},
      contentFor: (site: string) => contents.get(site)!,
    };
    const targets = [...contents.keys()];
    return background
      ? this.#send(content, "background", targets, {}, onReply)
      : this.#sendInRound(content, this.#nextKey(), targets, {}, onReply);
  };

  readonly inquire: Engine["inquire"] = async ({ free, ...content }, targets, onUpdate) => {
    this.ctx.signal.throwIfAborted();
    const { roundCounts } = this.parts.metricsWriter;
    const key = `${this.#phase}/${content.name}/${free ? "free" : this.#inquiriesInPhase++}`;
    let wait = 0;
    await this.#send(content, key, targets, free ? {} : { devices: this.#devices }, (reply) => {
      if (reply.error) throw reply.error;
      if (!free) {
        roundCounts.bytesDown += reply.bytesDown;
        roundCounts.bytesUp += reply.bytesUp;
        if (reply.update) wait = Math.max(wait, reply.seconds);
      }
      return reply.update && onUpdate(reply.update);
    });
    await this.ctx.sleep(wait);
  };

  /** Records the metrics and notices that a client sent during a task. */
  readonly recordClientOutput = (site: string, result: EncodedResult): void => {
    const { update, metrics, notices, reads } = result;
    this.#ranTask ||= !!update;
    for (const name of reads ?? NONE) this.#reads.add(name);
    for (const [name, value] of metrics ?? NONE) {
      this.parts.metricsWriter.metric({ round: this.ctx.round, site, name, value });
    }
    for (const notice of notices ?? NONE) {
      for (const listener of this.noticeListeners) listener(site, notice);
    }
  };

  wasRead(name: string): boolean | undefined {
    return this.#reads.has(name) || (this.#ranTask ? false : undefined);
  }

  leastSeconds(site: string): number {
    const device = this.#devices?.turn(site, `${this.#phase}/${this.#tasksInPhase}`);
    return device?.seconds(0, 0, 0) ?? 0;
  }
}

/** One client's life: built, started, given tasks through its filters, and ended. */
import { type Classes, SiteComponents } from "../core/build.ts";
import { filteredTask, filteredUpdate, toUpdate } from "../core/checks.ts";
import type { ClientEvent, ClientListener, EngineExecutor } from "../core/client.ts";
import type { Limiter } from "../core/guard.ts";
import { labelOf, type Part } from "../core/part.ts";
import { watchMeta } from "../core/reads.ts";
import type { ClientPlan } from "../core/site_plan.ts";
import type { Filter, PlainData, Task, Update } from "../core/task.ts";
import { mapWeights, type Tensor, type Weights } from "../core/tensor.ts";
import { decodePlain } from "../formats/plain.ts";
import { largeBuffer, type SpareBuffers } from "./buffers.ts";
import { SiteContext, type ThreadServices } from "./client_context.ts";
import type { ClientTask, EncodedTask } from "./pool.ts";

/** What a client needs of its thread, beyond what its components may see. */
export interface Thread extends ThreadServices {
  classes: Classes;
  spares: SpareBuffers;
  limit: Limiter;
  /** Records which component is about to run, so that a timeout can name it. */
  enter(part: Part): void;
}

const NO_FILTERS: Part[] = [];

/** The metas that hold no object, decoded. Copying one is much quicker than decoding it again. */
const flatMetas = new WeakMap<Uint8Array, PlainData>();

function decodeMeta(bytes: Uint8Array): PlainData {
  const flat = flatMetas.get(bytes);
  if (flat) return { ...flat };
  const meta = decodePlain<PlainData>(bytes);
  const isFlat = Object.getPrototypeOf(meta) === Object.prototype &&
    Object.values(meta).every((value) => typeof value !== "object");
  if (isFlat) flatMetas.set(bytes, { ...meta });
  return meta;
}

function toTask({ name, round, numRounds, meta }: EncodedTask, weights: Weights): Task {
  return { name, round, numRounds, weights, meta: meta ? decodeMeta(meta) : {} };
}

/** Adds the tensor's buffer to `list`, if it is worth reusing. */
function listed(tensor: Tensor, list: ArrayBuffer[]): Tensor {
  const buffer = largeBuffer(tensor);
  if (buffer) list.push(buffer);
  return tensor;
}

/**
 * A task whose `weights` become copies, within the object that was sent, when they are first used.
 * All such tasks share one accessor, which makes them many times quicker to build than a literal.
 */
class CopiedOnUse implements Task {
  static readonly #accessor = {
    enumerable: true,
    get(this: CopiedOnUse): Weights {
      return this.#own ??= Object.assign(this.#sent, mapWeights(this.#sent, this.#copy));
    },
    set(this: CopiedOnUse, weights: Weights): void {
      this.#own = weights;
    },
  };
  name: string;
  round: number;
  numRounds: number;
  meta: PlainData;
  declare weights: Weights;
  #own?: Weights;
  readonly #sent: Weights;
  readonly #copy: (tensor: Tensor) => Tensor;

  constructor(task: Task, copy: (tensor: Tensor) => Tensor) {
    ({ name: this.name, round: this.round, numRounds: this.numRounds, meta: this.meta } = task);
    this.#sent = task.weights;
    this.#copy = copy;
    Object.defineProperty(this, "weights", CopiedOnUse.#accessor);
  }
}

export class Client {
  readonly ctx: SiteContext;
  /** The component that ran last, and in which method or event: the place of an error. */
  part?: Part;
  stage = "constructor";
  readonly #plan: ClientPlan;
  readonly #thread: Thread;
  readonly #assembly: SiteComponents;
  #listeners: Part[] = [];
  /** The large buffers of the task under way that can be taken back after it. */
  #lent: ArrayBuffer[] = [];
  /** Those that `ctx.copy` made. A client that stays in memory may keep them in its state. */
  #copied: ArrayBuffer[] = [];

  constructor(clientTask: ClientTask, plan: ClientPlan, thread: Thread) {
    this.#plan = plan;
    this.#thread = thread;
    const assembly = this.#assembly = new SiteComponents(plan, thread.classes, clientTask.site);
    this.ctx = new SiteContext(clientTask, thread, (id) => assembly.byId(id));
    const { spares } = thread;
    this.ctx.copy = (tensor) =>
      listed(thread.slot.resident ? spares.copy(tensor) : spares.copyCheaply(tensor), this.#copied);
    if (clientTask.state) this.ctx.state = decodePlain(clientTask.state);
  }

  get listens(): boolean {
    return this.#listeners.length > 0;
  }

  #call<Component, Result>(part: Part, stage: string, use: (it: Component) => Result): Result {
    this.part = part;
    this.stage = stage;
    this.ctx.source = labelOf(part);
    this.#thread.enter(part);
    return this.#thread.limit(() => use(this.#assembly.get(part)));
  }

  build(): void {
    for (const part of this.#plan.parts) this.#call(part, "constructor", () => {});
    for (const [part, component] of this.#assembly.built) {
      // An algorithm's `onEvent` follows the run on the server.
      if (part.settingsOf === "algorithm") continue;
      if ((component as ClientListener).onEvent) this.#listeners.push(part);
    }
  }

  /**
   * `key` names the random stream. The events that start a client use an empty key, so that it
   * starts the same way each time.
   */
  async fire(key: string, ...events: ClientEvent[]): Promise<void> {
    for (const event of events) {
      this.ctx.useStream(key, event);
      for (const part of this.#listeners) {
        await this.#call(part, event, (it: ClientListener) => it.onEvent!(event, this.ctx));
      }
    }
  }

  /**
   * Filters, executor, filters. The update's tensors are still the client's: see `handOver`.
   * `handsOver` says that no component will look at the task's memory again.
   */
  async perform(
    encodedTask: EncodedTask,
    key: string,
    executor: Part,
    handsOver: boolean,
  ): Promise<Update> {
    const { ctx } = this;
    const { spares } = this.#thread;
    const lend = (tensor: Tensor): Tensor =>
      handsOver ? listed(spares.copy(tensor), this.#lent) : spares.copy(tensor);
    ctx.useStream(key, "task");

    const taskFilters = this.#plan.taskFilters.get(encodedTask.name) ?? NO_FILTERS;
    const defersCopy = taskFilters.length === 0 &&
      this.#assembly.get<EngineExecutor>(executor).readsSentWeights;
    ctx.sentWeights = defersCopy ? { ...encodedTask.weights } : undefined;
    let task: Task = ctx.sentWeights
      ? new CopiedOnUse(toTask(encodedTask, ctx.sentWeights), lend)
      : toTask(encodedTask, mapWeights(encodedTask.weights, lend));
    if (encodedTask.meta) watchMeta(task.meta, this.#thread.shared, ctx.reportRead);
    for (const part of taskFilters) {
      const next = await this.#call(
        part,
        "filterTask",
        (it: Filter) => it.filterTask!(task, ctx, ctx.site),
      );
      task = filteredTask(task, next);
    }

    const resultFilters = this.#plan.resultFilters.get(encodedTask.name) ?? NO_FILTERS;
    // Result filters see the task as it was before the executor changed it.
    const received = resultFilters.length === 0
      ? task
      : toTask(encodedTask, mapWeights(task.weights, lend));
    const result = await this.#call(
      executor,
      "execute",
      (it: EngineExecutor) => it.execute(task, ctx),
    );
    let update = toUpdate(result, ctx.site);

    // Filters work in place, and the executor may still be using what it returned.
    if (resultFilters.length > 0) update.weights = mapWeights(update.weights, lend);
    for (const part of resultFilters) {
      const next = await this.#call(
        part,
        "filterResult",
        (it: Filter) => it.filterResult!(update, ctx, received),
      );
      update = filteredUpdate(update, next);
    }
    return update;
  }

  /** Gives up what `ctx.copy` made. Call it if `ctx.state` will not stay in memory, or is empty. */
  releaseCopies(): void {
    for (const buffer of this.#copied) this.#lent.push(buffer);
  }

  /** The weights of an update, in tensors that none of the client's components can change. */
  handOver(weights: Weights): Weights {
    return mapWeights(weights, (tensor) => {
      const lent = this.#lent.indexOf(largeBuffer(tensor)!);
      if (lent < 0) return this.#thread.spares.copy(tensor);
      this.#lent.splice(lent, 1);
      return { dtype: tensor.dtype, shape: tensor.shape.slice(), data: tensor.data };
    });
  }

  /** Takes back the task's memory, once the task's last event is over and its state is stored. */
  reclaim(): void {
    for (const buffer of this.#lent) this.#thread.spares.put(buffer);
    this.#lent = [];
    this.#copied = [];
    this.ctx.sentWeights = undefined;
  }
}

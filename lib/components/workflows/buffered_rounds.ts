import { yieldToEventLoop } from "../../aggregation/kernels/blocks.ts";
import { requireMemory } from "../../aggregation/kernels/memory.ts";
import { vetAgainstModel } from "../../aggregation/kernels/vet_names.ts";
import type {
  Schedule,
  ScheduledAggregator,
  ScheduledWorkflow,
} from "../../aggregation/rules/schedule.ts";
import { addScaled, applyChange, changeOf } from "../../aggregation/arithmetic.ts";
import { notFor } from "../../algorithms/halves/checks.ts";
import type { ServerHalf } from "../../algorithms/halves/server_half.ts";
import { trainableIn } from "../../aggregation/trainable.ts";
import { InputError, RefusedUpdate, RunError } from "../../core/errors.ts";
import type { Engine, Persistor, PrepareEngine, Reply } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { byteSize, mapWeights, type Weights } from "../../core/tensor.ts";
import { type PendingTask, type Start, TaskTimeline } from "./pending_tasks.ts";
import {
  ableClients,
  adoptAlgorithm,
  advanceModel,
  followAlgorithm,
  isEmpty,
  knownModel,
  loadModel,
} from "./model.ts";

/** The default of the FedBuff paper. */
const BUFFER_SIZE = 10;

interface Args {
  task: string;
  numRounds: number;
  /** How many clients train at once. Default: all. */
  clientsPerRound?: number;
  /** It has a `buffer`. */
  algorithm: ServerHalf;
  minReplies?: number;
  /** Seconds after which a task is given up. */
  timeout?: number;
  ignoreErrors?: boolean | null;
  aggregator: ScheduledAggregator;
  persistor?: Persistor;
}

/**
 * Asynchronous rounds. A client starts from the newest model as soon as another has finished. Every
 * K updates make the next model: x ← x + Σ s(τᵢ) · Δᵢ / K, where the algorithm gives K, and the
 * factor s for a change that has missed τ rounds.
 *
 * The aggregator is given each term as a whole model. Statistics and integers are taken in it as the
 * client left them, since adding stale changes could drive a variance below zero.
 */
export class BufferedRounds implements ScheduledWorkflow {
  #able: readonly string[] = [];
  #unused!: PrepareEngine["unused"];
  /** What has happened since the run began or was resumed. */
  readonly #seen = { rounds: 0, stale: false, cutOff: false };

  constructor(private readonly args: Args) {}

  schedule(clients: readonly string[]): Schedule {
    const { aggregator, algorithm, numRounds } = this.args;
    return {
      clients: clients.length,
      updates: this.#bufferSize,
      numRounds,
      race: "buffer",
      aggregator,
      algorithm,
    };
  }

  prepare({ clients, unused, log }: PrepareEngine): void {
    this.#unused = unused;
    this.#able = ableClients(clients, this.args);
    this.#checkAlgorithm();
    adoptAlgorithm(this.args, this.#able, this.#concurrency, log);
    const model = knownModel(this.args.persistor);
    this.args.aggregator.adoptSchedule?.({ ...this.schedule(clients), model });
    if (model) this.#checkMemory(model.weights);
  }

  #checkAlgorithm(): void {
    const { minReplies, algorithm: { algorithm, title } } = this.args;
    if (minReplies) {
      throw new InputError(
        `min_clients: does not apply to ${title}, whose rounds end when its buffer is full.`,
      );
    }
    const stray = (["select", "taskFor", "observe"] as const).find((name) => algorithm[name]);
    if (stray) throw notFor(algorithm, `a buffer, since asynchronous rounds never call ${stray}`);
    const { size = 1, scale } = algorithm.buffer!;
    if (Number.isInteger(size) && size >= 1 && typeof scale === "function") return;
    throw new InputError(
      `${title}: buffer must be { size, scale(staleness) }, with a size from 1.`,
    );
  }

  get #concurrency(): number {
    return Math.min(this.args.clientsPerRound ?? Infinity, this.#able.length);
  }

  get #bufferSize(): number {
    return this.args.algorithm.algorithm.buffer!.size ?? Math.min(BUFFER_SIZE, this.#concurrency);
  }

  #checkMemory(model: Weights): void {
    const concurrency = this.#concurrency;
    requireMemory(
      concurrency * byteSize(model),
      `${this.args.algorithm.title} keeps the updates of all ${concurrency} clients that train at once, which`,
      "Lower clients_per_round.",
    );
    this.args.aggregator.checkMemory?.(model, this.#bufferSize);
  }

  async run(ctx: Engine): Promise<void> {
    const { persistor, algorithm } = this.args;
    await loadModel(persistor, ctx);
    if (isEmpty(ctx.weights)) {
      throw new RunError(
        `${algorithm.title} needs a model to start from. Give the workflow a persistor_id.`,
      );
    }
    this.#checkMemory(ctx.weights);
    followAlgorithm(this.args);
    let stored = false;
    await ctx.forEachRound(this.args, async () => {
      await this.#fillBuffer(ctx);
      await ctx.fire("BEFORE_AGGREGATION");
      await advanceModel(await this.args.aggregator.aggregate(ctx), algorithm, ctx, true);
      await ctx.fire("AFTER_AGGREGATION");
      await persistor?.save(ctx.weights, ctx);
      stored = true;
      this.#seen.rounds++;
    });
    delete ctx.state.fedBuffFlights;
    if (stored && this.#seen.rounds === this.args.numRounds) {
      if (!this.#seen.stale) this.#unused(this, "staleness_exponent", "no update was stale");
      if (!this.#seen.cutOff) this.#unused(this, "deadline", "every client replied in time");
    }
    if (!stored) await persistor?.save(ctx.weights, ctx);
  }

  /**
   * A client that brings no update is not drawn again until the next round. That makes sure that
   * every round ends.
   */
  async #fillBuffer(ctx: Engine): Promise<void> {
    const { timeout = Infinity } = this.args;
    const [concurrency, bufferSize] = [this.#concurrency, this.#bufferSize];
    const timeline = new TaskTimeline(
      ctx.state.fedBuffFlights ??= [],
      this.#able,
      (it) => this.#run(it, ctx),
    );
    const random = ctx.roundStream("cohort");
    let [time, buffered, staleness] = [ctx.now, 0, 0];
    const start = (site: string): Start => (
      { site, time, earliestEnd: time + Math.min(ctx.leastSeconds(site), timeout) }
    );

    timeline.fill(concurrency, random, start);
    for (let pending; (pending = await timeline.takeNextEnded());) {
      await yieldToEventLoop(ctx.signal);
      time = Math.max(time, pending.end);
      await ctx.sleep(Math.max(0, time - ctx.now));
      if (await this.#receive(pending, ctx)) {
        staleness += ctx.round - pending.round;
        if (++buffered === bufferSize) break;
        timeline.release(pending.reply.site);
      }
      // Tasks that end at this same moment are handled before new ones start, since they may
      // complete a newer model.
      if (!timeline.endsBy(time)) timeline.fill(concurrency, random, start);
    }
    // Run the tasks that have been started now, since they were sent the model that is about to be
    // replaced.
    await timeline.runStarted();
    if (buffered === 0) return;
    this.#seen.stale ||= staleness > 0;
    ctx.metric("staleness", staleness / buffered);
    if (buffered < bufferSize) {
      ctx.log(`Round ${ctx.round}: no client is left, so ${buffered} updates make the round.`);
    }
  }

  async #run(starts: Start[], ctx: Engine): Promise<PendingTask[]> {
    const pendingTasks: PendingTask[] = [];
    const sites = starts.map(({ site }) => site);
    const task = { name: this.args.task, ...this.args.algorithm.taskFor(sites, ctx) };
    await ctx.dispatch(task, sites, (reply) => {
      pendingTasks.push(this.#toPendingTask(reply, starts[pendingTasks.length], ctx));
    });
    return pendingTasks;
  }

  #toPendingTask(whole: Reply, { time, earliestEnd }: Start, ctx: Engine): PendingTask {
    const { timeout = Infinity } = this.args;
    const { task: _, error, update, ...reply } = whole;
    const pending = { end: time + Math.min(reply.seconds, timeout), round: ctx.round, reply };
    this.#seen.cutOff ||= reply.seconds > timeout;
    if (reply.seconds === Infinity) {
      // Without a deadline, the server is taken to notice a dropout at once. It would otherwise
      // wait for ever.
      return { ...pending, end: timeout < Infinity ? pending.end : earliestEnd, as: "dropped" };
    }
    if (reply.seconds > timeout) {
      if (error) ctx.log.warn(`${reply.site} failed after its deadline. ${error.message}`);
      return { ...pending, as: "late" };
    }
    if (!update) return { ...pending, as: this.#skip(reply.site, error!, ctx) };
    try {
      vetAgainstModel(reply.site, update.weights, ctx.weights);
    } catch (error) {
      return { ...pending, as: this.#skipRefused(reply.site, error, ctx) };
    }
    const [trained, measured] = this.#split(update.weights, ctx);
    const weights = update.kind === "WEIGHTS"
      ? { ...measured, ...changeOf({ weights: trained }, ctx.weights) }
      : {
        ...trained,
        ...mapWeights(measured, (it, name) => addScaled(ctx.weights[name], it, 1)),
      };
    return { ...pending, as: "counted", reply: { ...reply, update: { ...update, weights } } };
  }

  /** The trained tensors, which a pending task holds as changes, and the others, which it holds whole. */
  #split(weights: Weights, ctx: Engine): [trained: Weights, measured: Weights] {
    const names = new Set(trainableIn(ctx.weights, knownModel(this.args.persistor)));
    const parts: [Weights, Weights] = [{}, {}];
    for (const name in weights) parts[names.has(name) ? 0 : 1][name] = weights[name];
    return parts;
  }

  /** Records a pending task that has ended, and tells whether it added to the buffer. */
  async #receive({ reply, round, as }: PendingTask, ctx: Engine): Promise<boolean> {
    const { task: name, numRounds, aggregator, algorithm: { algorithm } } = this.args;
    const { update } = reply;
    const useful = !!update && !isEmpty(update.weights);
    if (useful) {
      const [trained, measured] = this.#split(update.weights, ctx);
      const scale = algorithm.buffer!.scale(ctx.round - round);
      const weights = { ...applyChange(ctx.weights, trained, scale), ...measured };
      const term: Update = { ...update, weights, kind: "WEIGHTS", steps: 1 };
      try {
        await ctx.fire("BEFORE_CONTRIBUTION_ACCEPT", term);
        await aggregator.accept(term, ctx);
      } catch (error) {
        as = this.#skipRefused(reply.site, error, ctx);
      }
    }
    ctx.record({ ...reply, task: { name, round, numRounds, weights: {}, meta: {} } }, as);
    return useful && as === "counted";
  }

  #skipRefused(site: string, error: unknown, ctx: Engine): "failed" {
    if (!(error instanceof RefusedUpdate)) throw error;
    return this.#skip(site, new RunError(`Round ${ctx.round}: ${error.message}`), ctx);
  }

  #skip(site: string, error: Error, ctx: Engine): "failed" {
    if (!this.args.ignoreErrors) throw error;
    ctx.log.warn(`Going on without ${site}. ${error.message}`);
    return "failed";
  }
}

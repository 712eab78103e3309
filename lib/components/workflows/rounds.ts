import type { ScheduledAggregator } from "../../aggregation/rules/schedule.ts";
import { createRandom, sample } from "../../core/random.ts";
import type {
  Algorithm,
  Broadcast,
  Engine,
  Persistor,
  PrepareContext,
  Workflow,
} from "../../core/server.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";
import { advanceModel, isDue, isEmpty, knownModel, loadModel } from "./model.ts";
import { EarlyStopping, type StoppingRule } from "./stopping.ts";

interface Args extends Pick<Broadcast, "minReplies" | "waitAfterMin" | "timeout" | "ignoreErrors"> {
  task: string;
  numRounds: number;
  startRound?: number;
  /** Default: all. */
  clientsPerRound?: number;
  aggregator: ScheduledAggregator;
  algorithm: Algorithm;
  /** The model to start from, in place of the persistor's. */
  initial?: Weights;
  persistor?: Persistor;
  /** Default: 1. The last round is always stored. */
  persistEvery?: number;
  /** With it, only the best model so far is stored. */
  stopping?: StoppingRule;
  siteWeights?: Record<string, number>;
}

/** The round loop: sample, send, gather, aggregate, step, store. Everything else plugs into it. */
export class Rounds implements Workflow {
  constructor(private readonly args: Args) {}

  prepare({ clients }: PrepareContext): void {
    const { aggregator, algorithm, numRounds, minReplies = Infinity, stopping } = this.args;
    const model = knownModel(this.args.persistor);
    const updates = this.#cohortSize(clients);
    aggregator.adoptSchedule?.({
      clients: clients.length,
      updates,
      numRounds,
      race: minReplies < clients.length ? "min_clients" : undefined,
      stopsEarly: !!stopping,
      algorithm,
      model,
    });
    const weights = this.args.initial ?? model?.weights;
    if (weights) aggregator.checkMemory?.(weights, updates);
  }

  async run(ctx: Engine): Promise<void> {
    const { initial, persistor, persistEvery = 1, stopping, siteWeights } = this.args;
    const early = stopping && new EarlyStopping(stopping, siteWeights);
    if (initial) ctx.weights = cloneWeights(initial);
    else await loadModel(persistor, ctx);
    this.args.aggregator.checkMemory?.(ctx.weights, this.#cohortSize(ctx.clients));

    let stored = false;
    await ctx.forEachRound(this.args, async (round) => {
      await this.#round(ctx, early);
      const verdict = early?.judge(ctx);
      stored = verdict ? verdict.improved : isDue(round, persistEvery);
      if (stored) await persistor?.save(ctx.weights, ctx);
      if (verdict?.stop) return "stop";
    });

    ctx.weights = early?.best(ctx)?.weights ?? ctx.weights;
    delete ctx.state.earlyStopping;
    if (!stored) await persistor?.save(ctx.weights, ctx);
  }

  #cohortSize(clients: readonly string[]): number {
    return Math.min(this.args.clientsPerRound ?? Infinity, clients.length);
  }

  #cohort({ clients, seed, round }: Engine): readonly string[] {
    const size = this.#cohortSize(clients);
    if (size === clients.length) return clients;
    const random = createRandom(seed, "cohort", round);
    if (!this.args.aggregator.poissonSampling) return sample(clients, size, random);
    return clients.filter(() => random() < size / clients.length);
  }

  async #round(ctx: Engine, early?: EarlyStopping): Promise<void> {
    const { task, aggregator, algorithm, minReplies, waitAfterMin, timeout, ignoreErrors } =
      this.args;
    const meta = algorithm.taskMeta?.(ctx);
    const { late } = await ctx.broadcast({
      name: task,
      meta,
      targets: this.#cohort(ctx),
      minReplies,
      waitAfterMin,
      timeout,
      ignoreErrors,
      streaming: aggregator.streaming,
    }, async (update) => {
      if (isEmpty(update.weights)) return;
      await ctx.fire("BEFORE_CONTRIBUTION_ACCEPT", update);
      await aggregator.accept(update, ctx);
      if (algorithm.observe) await algorithm.observe(update, ctx);
      early?.observe(update);
    });
    if (late.length > 0 && meta?.scaffold_c_global) {
      ctx.log.warn(
        `Round ${ctx.round}: ${
          late[0]
        } was late, so SCAFFOLD's control variates no longer add up ` +
          "to the server's, and training is biased. Let the workflow wait for every client.",
      );
    }
    await ctx.fire("BEFORE_AGGREGATION");
    await advanceModel(await aggregator.aggregate(ctx), algorithm, ctx);
    await ctx.fire("AFTER_AGGREGATION");
  }
}

import type {
  Schedule,
  ScheduledAggregator,
  ScheduledWorkflow,
} from "../../aggregation/rules/schedule.ts";
import { ServerHalf } from "../../algorithms/halves/server_half.ts";
import type { Algorithm, Broadcast, Engine, Persistor, PrepareEngine } from "../../core/server.ts";
import type { Groups } from "../../core/sums.ts";
import type { Update } from "../../core/task.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";
import { AggregateKind } from "./aggregate_kind.ts";
import { sampleCohort } from "./cohort.ts";
import {
  ableClients,
  adoptAlgorithm,
  advanceModel,
  followAlgorithm,
  isDue,
  isEmpty,
  knownModel,
  loadModel,
} from "./model.ts";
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
  /** Whether tensors that no client sends stay in the model. They always do in an ONNX model. */
  keepsOmitted?: boolean;
  /** The argument that cuts off late clients, if an algorithm that needs them all is to refuse it. */
  cutOff?: "deadline" | "min_clients";
}

/** The round loop: sample, send, gather, aggregate, step, store. Everything else plugs into it. */
export class Rounds implements ScheduledWorkflow {
  readonly #kind: AggregateKind;
  /** Absent if the algorithm is a component of the user's, which has only a server half. */
  readonly #half?: ServerHalf;
  #able: readonly string[] = [];
  #unused!: PrepareEngine["unused"];
  /** What has happened since the run began or was resumed. */
  readonly #seen = { rounds: 0, endedByDeadline: false, endedByQuorum: false };

  constructor(private readonly args: Args) {
    this.#kind = new AggregateKind(args.aggregator);
    if (args.algorithm instanceof ServerHalf) this.#half = args.algorithm;
  }

  schedule(clients: readonly string[]): Schedule {
    const { aggregator, algorithm, numRounds, minReplies = Infinity, stopping } = this.args;
    // How many clients have data is private, so it must not decide a private rule's sampling rate.
    const asked = aggregator.drawCohort ? clients : this.#able;
    return {
      clients: clients.length,
      updates: this.#cohortSize(asked),
      numRounds,
      race: minReplies < clients.length ? "min_clients" : undefined,
      stopsEarly: !!stopping,
      aggregator,
      algorithm,
    };
  }

  prepare({ clients, unused, log }: PrepareEngine): void {
    this.#unused = unused;
    const { aggregator, initial, persistor } = this.args;
    this.#able = ableClients(clients, this.args);
    adoptAlgorithm(this.args, this.#able, this.#cohortSize(this.#able), log);
    const model = knownModel(persistor);
    aggregator.adoptSchedule?.({ ...this.schedule(clients), model });
    const weights = initial ?? model?.weights;
    if (weights) aggregator.checkMemory?.(weights, this.#cohortSize(this.#able));
  }

  async run(ctx: Engine): Promise<void> {
    const { initial, persistor, persistEvery = 1, stopping, siteWeights } = this.args;
    const early = stopping && new EarlyStopping(stopping, siteWeights);
    if (initial) ctx.weights = cloneWeights(initial);
    else await loadModel(persistor, ctx);
    this.args.aggregator.checkMemory?.(ctx.weights, this.#cohortSize(this.#able));

    followAlgorithm(this.args);
    let stored = false;
    await ctx.forEachRound(this.args, async (round) => {
      // For the components that record metrics.
      if (siteWeights) ctx.state.metricPolicy = { siteWeights, stopping };
      await this.#round(ctx, early);
      const verdict = early?.judge(ctx);
      stored = verdict ? verdict.improved : isDue(round, persistEvery);
      if (stored) await persistor?.save(ctx.weights, ctx);
      if (verdict?.stop) return "stop";
    });

    this.#declareWaits();
    ctx.weights = early?.best(ctx)?.weights ?? ctx.weights;
    delete ctx.state.earlyStopping;
    delete ctx.state.metricPolicy;
    if (!stored) await persistor?.save(ctx.weights, ctx);
  }

  #declareWaits(): void {
    const { rounds, endedByDeadline, endedByQuorum } = this.#seen;
    if (rounds === 0 || rounds !== this.args.numRounds) return;
    if (!endedByDeadline) this.#unused(this, "deadline", "every round ended before it");
    // With `ignoreErrors` at null, `minReplies` also says how many clients may fail.
    if (endedByQuorum || this.args.ignoreErrors === null) return;
    const reason = "no round ended early because of min_clients";
    this.#unused(this, "min_clients", reason);
    this.#unused(this, "wait_time_after_min_received", reason);
  }

  #cohortSize(clients: readonly string[]): number {
    return Math.min(this.args.clientsPerRound ?? Infinity, clients.length);
  }

  #cohort(ctx: Engine): readonly string[] {
    const [able, random] = [this.#able, ctx.roundStream("cohort")];
    const drawn = this.args.aggregator.drawCohort?.(ctx.clients, random);
    if (drawn) return ableClients(drawn, this.args);
    return sampleCohort(ctx.clients, able, this.#cohortSize(able), random);
  }

  /** Whether an update that has no weights is still what the algorithm's client half meant to send. */
  #countsWithoutWeights({ steps, meta }: Update): boolean {
    if (!this.#half?.hasClientHalf || this.#half.traits.anyExecutor || steps === 0) return false;
    return !!this.#half.traits.sendsNoWeights || Object.keys(meta).length > 0;
  }

  #groups(targets: readonly string[], sent: Weights, ctx: Engine): Groups | undefined {
    const groups = this.args.aggregator.beginGroups?.(targets.length, sent, ctx);
    return groups && this.args.algorithm.observe ? { ...groups, rule: undefined } : groups;
  }

  async #round(ctx: Engine, early?: EarlyStopping): Promise<void> {
    const { task, aggregator, algorithm, minReplies, waitAfterMin, timeout, ignoreErrors } =
      this.args;
    const targets = await this.#half?.select(ctx) ?? this.#cohort(ctx);
    const content = this.#half?.taskFor(targets, ctx) ?? { meta: algorithm.taskMeta?.(ctx) };
    const groups = this.#groups(targets, "weights" in content ? content.weights : ctx.weights, ctx);
    const start = ctx.now;
    let observed = false;
    const accept = async (update: Update): Promise<void> => {
      if (!isEmpty(update.weights)) {
        await ctx.fire("BEFORE_CONTRIBUTION_ACCEPT", update);
        this.#kind.observe(update, ctx);
        await aggregator.accept(update, ctx);
      } else if (this.#countsWithoutWeights(update)) observed = true;
      else return;
      if (algorithm.observe) await algorithm.observe(update, ctx);
      early?.observe(update);
    };
    // A worker sums an update only if nothing else here wants it. Accepting it then takes no waiting.
    const acceptSummed = (update: Update): void => {
      aggregator.accept(update, ctx);
      early?.observe(update);
    };
    const { late, dropped } = await ctx.broadcast({
      name: task,
      ...content,
      targets,
      minReplies,
      waitAfterMin,
      timeout,
      ignoreErrors,
      streaming: aggregator.streaming,
      groups,
    }, (update) => update.summed ? acceptSummed(update) : accept(update));
    this.#seen.rounds++;
    if (late.length + dropped.length > 0) {
      this.#seen[timeout && ctx.now >= start + timeout ? "endedByDeadline" : "endedByQuorum"] =
        true;
    }
    const harm = this.#half?.traits.needsEveryReply;
    if (late.length > 0 && harm) {
      ctx.log.warn(
        `Round ${ctx.round}: ${late[0]} was late, so ${this.#half!.title}'s training is biased: ` +
          `${harm}. Let the workflow wait for every client.`,
      );
    }
    await ctx.fire("BEFORE_AGGREGATION");
    const aggregate = this.#kind.complete(await aggregator.aggregate(ctx), ctx);
    const keepsOmitted = this.args.keepsOmitted || !!knownModel(this.args.persistor);
    await advanceModel(aggregate, algorithm, ctx, keepsOmitted, observed);
    await ctx.fire("AFTER_AGGREGATION");
  }
}

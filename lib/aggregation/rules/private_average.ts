import { inBlocks } from "../kernels/blocks.ts";
import { refusal } from "../kernels/vet.ts";
import { vetAgainstModel } from "../kernels/vet_names.ts";
import { trainableIn } from "../trainable.ts";
import { InputError, RunError } from "../../core/errors.ts";
import { createRandom, normal, type Random } from "../../core/random.ts";
import type { Details } from "../../core/records.ts";
import type { Aggregate, Engine, PrepareEngine, ServerEvent } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { isFloat, numbersOf, type Weights, zeros } from "../../core/tensor.ts";
import {
  type Cost,
  costOfRound,
  epsilonOf,
  MOST_NOISE,
  noiseFor,
} from "../../privacy/accountant.ts";
import { type AdaptiveClipping, nextClip, splitNoise } from "../../privacy/adaptive_clipping.ts";
import { type AuditedAggregator, objection, PrivacyAudit } from "./privacy_audit.ts";
import type { PrivateRounds } from "./privacy_ledger.ts";
import type { Schedule, ScheduledAggregator } from "./schedule.ts";

interface Args {
  /** The greatest L2 norm that a client's change may have. With `adaptive`, at first. */
  clip: number;
  adaptive?: AdaptiveClipping;
  /** The standard deviation of the noise on the sum, as a multiple of `clip`. */
  noise?: number;
  /** In place of `noise`: what all the rounds together may spend. */
  epsilon?: number;
  delta: number;
}

/**
 * DP-FedAvg, from McMahan et al., "Learning Differentially Private Recurrent Language Models" (2018),
 * with flat clipping and equal weights: Δ = (Σ clip(Δᵢ) + N(0, (noise·clip)²)) / (rate·clients).
 * The divisor is the expected number of updates, since the real one would tell who took part.
 */
export class PrivateAverage implements ScheduledAggregator, AuditedAggregator {
  readonly streaming = true;
  readonly statesKind = true;
  #audit!: PrivacyAudit;
  /** Its place among the run's private aggregators. The first tells the audit of events. */
  #place = 0;
  /** Absent in a workflow of the user's own, which is then taken to ask every client. */
  #schedule?: Schedule;
  #noise?: number;
  /** A round's cost, by the sampling rate. */
  readonly #costs = new Map<number, Cost>();
  /** The clients drawn for the next release. Without them, sampling earns no credit. */
  #cohort?: Set<string>;
  readonly #sums = new Map<string, Float64Array>();
  readonly #heard = new Set<string>();
  /** For adaptive clipping: ½ for each change that was within the clip, and −½ for each other. */
  #count = 0;

  constructor(private readonly args: Args) {
    this.#noise = args.noise;
  }

  get #rate(): number {
    return this.#schedule ? this.#schedule.updates / this.#schedule.clients : 1;
  }

  get hasTarget(): boolean {
    return this.args.epsilon !== undefined;
  }

  get plannedRounds(): PrivateRounds | undefined {
    if (!this.#schedule || this.#noise === undefined) return undefined;
    return { numRounds: this.#schedule.numRounds, rate: this.#rate, noise: this.#noise };
  }

  prepare(ctx: PrepareEngine): void {
    if (this.#audit) return;
    const all = [...ctx.components.values()].filter((it) => it instanceof PrivateAverage);
    const audit = new PrivacyAudit(all);
    for (const [place, it] of all.entries()) [it.#audit, it.#place] = [audit, place];
    audit.checkJob(ctx);
  }

  adoptSchedule(schedule: Schedule): void {
    const reason = this.#schedule
      ? "two workflows that share its aggregator. Give each its own."
      : objection(schedule);
    if (reason) throw new InputError(`Differential privacy cannot be used with ${reason}`);
    this.#schedule = schedule;
    const { epsilon, delta } = this.args;
    if (epsilon !== undefined) {
      this.#noise = noiseFor({ epsilon, delta, rate: this.#rate, rounds: schedule.numRounds || 1 });
    }
    if (this.#noise === undefined) {
      throw new InputError(
        `dp_epsilon ${epsilon} cannot be reached, even with a dp_noise of ${MOST_NOISE}. ` +
          "Raise dp_epsilon or dp_delta.",
      );
    }
    if (this.args.adaptive) splitNoise(this.args.adaptive, this.#noise, schedule.updates);
  }

  /** The clip of the round under way. It is in the ledger, which no workflow can replace. */
  #clip(ctx: Engine): number {
    const { adaptive, clip } = this.args;
    return (adaptive && this.#audit.ledger(ctx).clips?.[this.#place]) ?? clip;
  }

  /** Poisson sampling: each client on its own. */
  drawCohort(clients: readonly string[], random: Random): readonly string[] {
    const cohort = clients.filter(() => random() < this.#rate);
    this.#cohort = new Set(cohort);
    return cohort;
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    if (this.#place === 0) {
      if (event === "START_RUN") ctx.observeTasks(this.#audit);
      this.#audit.onEvent(event, ctx);
    }
    // A job that only lists this among its components must not seem private.
    if (this.#schedule) return;
    if (event === "START_RUN") {
      ctx.log.warn("No built-in workflow uses the private aggregator, so no sampling is assumed.");
    } else if (event === "ABOUT_TO_END_RUN" && !ctx.state.privacyLedger) {
      throw new RunError(
        "The model is not private, since no workflow used the aggregator with dp_clip. " +
          "Name it in the workflow's aggregator_id, or in FedAvg's aggregator.",
      );
    }
  }

  async accept({ site, weights, kind }: Update, ctx: Engine): Promise<void> {
    const { weights: model, signal } = ctx;
    if (this.#heard.has(site)) throw refusal(site, "privacy allows a client one update a round");
    vetAgainstModel(site, weights, model);

    const base = kind === "WEIGHTS" ? 1 : 0;
    const tensors = Object.keys(weights).filter((name) => isFloat(model[name]))
      .map((name) => ({ name, sent: numbersOf(weights[name]), own: numbersOf(model[name]) }));
    let squares = 0;
    for (const { sent, own } of tensors) {
      await inBlocks(own.length, signal, (from, to) => {
        let sum = 0;
        for (let i = from; i < to; i++) sum += (sent[i] - base * own[i]) ** 2;
        squares += sum;
      });
    }
    if (squares === Infinity) throw refusal(site, "its change is too large to measure");

    this.#heard.add(site);
    const [clip, norm] = [this.#clip(ctx), Math.sqrt(squares)];
    this.#count += norm <= clip ? 0.5 : -0.5;
    const factor = clip / Math.max(clip, norm);
    for (const { name, sent, own } of tensors) {
      const sum = this.#sumOf(name, own.length);
      await inBlocks(own.length, signal, (from, to) => {
        for (let i = from; i < to; i++) sum[i] += factor * (sent[i] - base * own[i]);
      });
    }
  }

  #sumOf(name: string, length: number): Float64Array {
    if (this.#sums.get(name)?.length !== length) this.#sums.set(name, new Float64Array(length));
    return this.#sums.get(name)!;
  }

  /** Every floating-point tensor gets noise, even if nobody sent it. The others do not change. */
  async aggregate(ctx: Engine): Promise<Aggregate> {
    const { weights: model, signal } = ctx;
    this.#audit.release(this.#heard, ctx);
    const sampled = this.#cohort?.isSupersetOf(this.#heard);
    this.#cohort = undefined;
    const expected = sampled ? this.#schedule!.updates : ctx.clients.length;
    const { noise, release } = this.#spend(sampled ? this.#rate : 1, ctx);
    const [{ adaptive }, clip] = [this.args, this.#clip(ctx)];
    const split = adaptive && splitNoise(adaptive, noise, expected);
    const deviation = (split?.sumNoise ?? noise) * clip;
    if (adaptive && split) {
      const draw = normal(createRandom(ctx.seed, "privacy count", release));
      const next = nextClip(adaptive, clip, this.#count + split.countNoise * draw, expected);
      (this.#audit.ledger(ctx).clips ??= {})[this.#place] = next;
      ctx.metric("clip", clip);
    }
    this.#count = 0;
    const trainable = new Set(trainableIn(model, this.#schedule?.model));
    const change: Weights = {};
    for (const [name, tensor] of Object.entries(model)) {
      if (!isFloat(tensor)) continue;
      const { data, dtype, shape } = tensor;
      const sum = this.#sumOf(name, data.length);
      const random = createRandom(ctx.seed, "privacy", release, name);
      // Noise must not take a running variance below zero, so it may at most halve one.
      const isVariance = !trainable.has(name) && /var/i.test(name);
      const noisy = numbersOf(change[name] = zeros(dtype, shape));
      await inBlocks(sum.length, signal, (from, to) => {
        for (let i = from; i < to; i++) {
          const value = (sum[i] + deviation * normal(random)) / expected;
          noisy[i] = isVariance ? Math.max(value, -data[i] / 2) : value;
          sum[i] = 0;
        }
      });
    }
    this.#heard.clear();
    return { weights: change, kind: "WEIGHT_DIFF" };
  }

  /** Enters one more release in the ledger, unless a target epsilon forbids it. */
  #spend(rate: number, ctx: Engine): { noise: number; release: number } {
    const { clip, delta, epsilon: target } = this.args;
    const [noise, rounds] = [this.#noise, this.#schedule?.numRounds];
    if (noise === undefined) {
      throw new RunError(
        "dp_epsilon needs the number of rounds, which only built-in workflows tell. Use dp_noise.",
      );
    }
    const ledger = this.#audit.ledger(ctx);
    if (target !== undefined && (ledger.plannedRounds ??= rounds) !== rounds) {
      throw new RunError(
        `dp_epsilon ${target} was spread over ${ledger.plannedRounds} rounds, so ${rounds} would ` +
          `overspend it. Resume with ${ledger.plannedRounds} rounds, or start afresh.`,
      );
    }
    if (!this.#costs.has(rate)) this.#costs.set(rate, costOfRound(rate, noise));
    const cost = this.#costs.get(rate)!.map((value, order) => value + (ledger.cost?.[order] ?? 0));
    if (target !== undefined && epsilonOf(cost, delta) > target) {
      throw new RunError(
        `Round ${ctx.round} would take epsilon above dp_epsilon ${target}, since an earlier ` +
          "workflow has spent some of it. Use dp_noise.",
      );
    }
    if (ledger.releases === 0) {
      ctx.log(`Privacy: clip ${clip}, noise ${noise}, and each client drawn with chance ${rate}.`);
    }
    ledger.cost = cost;
    const quantile = this.args.adaptive?.quantile;
    const privacy: Details["privacy"] = { delta, noise, clip, rate, targetEpsilon: target };
    if (quantile) privacy.quantile = quantile;
    ctx.publish("privacy", privacy);
    this.recordEpsilon(ctx);
    return { noise, release: ledger.releases++ };
  }

  recordEpsilon(ctx: Engine): void {
    ctx.metric("epsilon", epsilonOf(this.#audit.ledger(ctx).cost!, this.args.delta));
  }
}

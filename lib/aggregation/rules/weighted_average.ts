import { RefusedUpdate } from "../../core/errors.ts";
import type { Aggregate, Engine, MergingMean } from "../../core/server.ts";
import type { GroupedUpdate, Groups, GroupSum, SumRule } from "../../core/sums.ts";
import type { WeightsKind } from "../../core/task.ts";
import { byteSize, sameShape, type Weights } from "../../core/tensor.ts";
import { groupSize, GroupSums, termOf } from "../kernels/group_sums.ts";
import type { ScheduledAggregator } from "./schedule.ts";

interface Args extends Omit<SumRule, "exclude"> {
  /** What updates must be. Default: whatever the first of each round is. */
  kind?: WeightsKind;
  /** The source of `SumRule.exclude`. */
  exclude?: string;
}

function isPartOf(weights: Weights, model: Weights): boolean {
  return Object.entries(weights).every(([name, { dtype, shape }]) =>
    Object.hasOwn(model, name) && model[name].dtype === dtype && sameShape(model[name].shape, shape)
  );
}

/** Σ wᵢ·xᵢ / Σ wᵢ for each tensor, folded as the updates arrive. */
export class WeightedAverage implements ScheduledAggregator {
  readonly streaming = true;
  readonly statesKind = true;
  readonly #rule: SumRule;
  /** The group under way, if no worker has summed it. */
  readonly #group = new GroupSums();
  /** The task's weights, in a round that has groups. */
  #sent?: Weights;
  #mean?: MergingMean;
  #kind?: WeightsKind;

  constructor(private readonly args: Args) {
    const { siteWeights, exclude, unscaled } = args;
    this.#rule = { siteWeights, unscaled, exclude: exclude ? new RegExp(exclude) : undefined };
  }

  #meanOf(ctx: Engine): MergingMean {
    return this.#mean ??= ctx.createMean(() => ctx.weights);
  }

  beginGroups(clients: number, sent: Weights, ctx: Engine): Groups | undefined {
    const size = groupSize(clients, byteSize(sent));
    if (size === 1 || !isPartOf(sent, ctx.weights)) return undefined;
    this.#sent = sent;
    return {
      size,
      rule: this.#rule,
      addSum: (sum) => this.#addSum(sum, ctx),
      endGroup: () => this.#endGroup(ctx),
    };
  }

  async #addSum(sum: GroupSum, ctx: Engine): Promise<void> {
    // The updates of another kind have been refused.
    if (sum.kind === this.#kind) await this.#meanOf(ctx).merge(sum);
  }

  async #endGroup(ctx: Engine): Promise<void> {
    for (const sum of await this.#group.take()) await this.#addSum(sum, ctx);
  }

  accept(update: GroupedUpdate, ctx: Engine): void | Promise<void> {
    const { site, kind } = update;
    const expected = this.args.kind ?? this.#kind ?? kind;
    if (kind !== expected) {
      throw new RefusedUpdate(
        `Refused the update from ${site}: it is ${kind}, and the aggregator expects ${expected}. ` +
          "Change the result's kind, or the aggregator's expected_data_kind.",
      );
    }
    const grouped = update.summed || this.#sent && this.#group.add(update, this.#rule, this.#sent);
    const added = grouped ? undefined : this.#addAlone(update, ctx);
    this.#kind = kind;
    return added;
  }

  #addAlone(update: GroupedUpdate, ctx: Engine): void | Promise<void> {
    const { weights, weight, scale } = termOf(update, this.#rule);
    return this.#meanOf(ctx).add(update.site, weights, weight, scale);
  }

  async aggregate(ctx: Engine): Promise<Aggregate> {
    // Updates that had to wait until the deadline was known are a group of their own.
    await this.#endGroup(ctx);
    const kind = this.#kind;
    this.#kind = this.#sent = undefined;
    return { weights: await this.#mean?.finish() ?? {}, kind };
  }
}

import { RefusedUpdate } from "../../core/errors.ts";
import type { Aggregate, Aggregator, Engine, WeightedMean } from "../../core/server.ts";
import type { Update, WeightsKind } from "../../core/task.ts";

interface Args {
  /** What updates must be. Default: whatever the first of each round is. */
  kind?: WeightsKind;
  /** Factors by client; 1 for the others. */
  siteWeights?: Record<string, number>;
  /** Tensors whose names match this regular expression anywhere are left out. */
  exclude?: string;
  /** Sums the updates as they are, but still divides by the total weight, as NVFlare does. */
  unscaled?: boolean;
}

/** How much an update counts: its steps, times its client's factor. */
export function weightOf({ site, steps }: Update, factors: Record<string, number> = {}): number {
  return Object.hasOwn(factors, site) ? steps * factors[site] : steps;
}

/** Σ wᵢ·xᵢ / Σ wᵢ for each tensor, folded as the updates arrive. */
export class WeightedAverage implements Aggregator {
  readonly streaming = true;
  readonly statesKind = true;
  readonly #exclude?: RegExp;
  #mean?: WeightedMean;
  #kind?: WeightsKind;

  constructor(private readonly args: Args) {
    this.#exclude = args.exclude ? new RegExp(args.exclude) : undefined;
  }

  accept(update: Update, ctx: Engine): void | Promise<void> {
    const { site, kind } = update;
    const expected = this.args.kind ?? this.#kind ?? kind;
    if (kind !== expected) {
      throw new RefusedUpdate(
        `Refused the update from ${site}: it is ${kind}, and the aggregator expects ${expected}. ` +
          "Change the result's kind, or the aggregator's expected_data_kind.",
      );
    }
    const exclude = this.#exclude;
    const weights = exclude
      ? Object.fromEntries(Object.entries(update.weights).filter(([name]) => !exclude.test(name)))
      : update.weights;
    const weight = weightOf(update, this.args.siteWeights);
    this.#mean ??= ctx.createMean(() => ctx.weights);
    const added = this.#mean.add(site, weights, weight, this.args.unscaled ? 1 : weight);
    this.#kind = kind;
    return added;
  }

  async aggregate(): Promise<Aggregate> {
    const kind = this.#kind;
    this.#kind = undefined;
    return { weights: await this.#mean?.finish() ?? {}, kind };
  }
}

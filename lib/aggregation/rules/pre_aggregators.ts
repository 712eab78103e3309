/** Steps that average updates with each other before a rule, so that the honest ones differ less. */
import { yieldToEventLoop } from "../kernels/blocks.ts";
import { shareOf } from "../kernels/share.ts";
import { average, squaredDistances } from "../kernels/vectors.ts";
import { InputError } from "../../core/errors.ts";
import { shuffle } from "../../core/random.ts";
import type { Engine } from "../../core/server.ts";
import type { Candidate, PreAggregator } from "./robust.ts";

/**
 * Karimireddy, He and Jaggi, "Byzantine-Robust Learning on Heterogeneous Datasets via Bucketing"
 * (2022). The updates are shuffled and cut into buckets, and the rule gets each bucket's mean.
 */
export class Bucketing implements PreAggregator {
  constructor(private readonly args: { size: number }) {}

  outputs(inputs: number): number {
    return Math.ceil(inputs / this.args.size);
  }

  mix(candidates: Candidate[], _received: number, ctx: Engine): Candidate[] {
    const { size } = this.args;
    const order = shuffle([...candidates], ctx.roundStream("buckets"));
    return Array.from({ length: this.outputs(order.length) }, (_, i) => {
      const bucket = order.slice(i * size, (i + 1) * size);
      return {
        site: bucket.map(({ site }) => site).join("+"),
        weights: average(bucket.map(({ weights }) => weights)),
      };
    });
  }
}

/**
 * Allouah et al., "Fixing by Mixing: A Recipe for Optimal Byzantine ML under Heterogeneity" (2023).
 * Each of n updates becomes the mean of the n − f that are nearest to it, itself included.
 */
export class NearestNeighborMixing implements PreAggregator {
  constructor(private readonly args: { fraction: number }) {}

  outputs(inputs: number): number {
    return inputs;
  }

  check(inputs: number, received: number): void {
    const f = shareOf(this.args.fraction, received);
    if (f > 0 && inputs > 2 * f) return;
    throw new InputError(
      `nnm:${this.args.fraction} would leave f = ${f} of n = ${inputs} updates out of each mean, ` +
        "and needs f ≥ 1 and n > 2f. Change the fraction, or take more clients in each round.",
    );
  }

  async mix(candidates: Candidate[], received: number, { signal }: Engine): Promise<Candidate[]> {
    const n = candidates.length;
    const f = Math.min(shareOf(this.args.fraction, received), (n - 1) >> 1);
    const models = candidates.map(({ weights }) => weights);
    const mixed: Candidate[] = [];
    for (const row of await squaredDistances(models, signal)) {
      const nearest = [...row.keys()].sort((a, b) => row[a] - row[b] || a - b).slice(0, n - f);
      const { site } = candidates[mixed.length];
      mixed.push({ site, weights: average(nearest.map((index) => models[index])) });
      await yieldToEventLoop(signal);
    }
    return mixed;
  }
}

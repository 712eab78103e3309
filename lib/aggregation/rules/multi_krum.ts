import { inBlocks, yieldToEventLoop } from "../kernels/blocks.ts";
import { shareOf } from "../kernels/share.ts";
import { squaredDistances } from "../kernels/vectors.ts";
import { InputError } from "../../core/errors.ts";
import type { Engine, WeightedMean } from "../../core/server.ts";
import { listNames } from "../../core/suggest.ts";
import type { Weights } from "../../core/tensor.ts";
import { KrumRule, krumScore } from "./krum_rule.ts";
import type { Candidate, RuleArgs } from "./robust.ts";

/**
 * Blanchard et al., "Machine Learning with Adversaries: Byzantine Tolerant Gradient Descent" (2017).
 * Of n updates, f may be hostile, where n ≥ 2f + 3. An update's score is the sum of its squared
 * distances to the n − f − 2 nearest others, and the n − f with the lowest scores are averaged.
 */
export class MultiKrum extends KrumRule {
  protected readonly title = "Multi-Krum";
  #mean?: WeightedMean;

  constructor(private readonly args: RuleArgs & { fraction: number }) {
    super(args);
  }

  protected override check(n: number, received: number): void {
    const { fraction } = this.args;
    const f = shareOf(fraction, received);
    if (f > 0 && n >= 2 * f + 3) return;
    throw new InputError(
      `multi_krum:${fraction} would leave out f = ${f} of a round's n = ${n} updates, and needs ` +
        "f ≥ 1 and n ≥ 2f + 3. Change the fraction, or take more clients in each round.",
    );
  }

  protected tolerated(n: number, received: number): number {
    return Math.min(shareOf(this.args.fraction, received), (n - 3) >> 1);
  }

  protected async guard(candidates: Candidate[], f: number, ctx: Engine): Promise<Weights> {
    const outliers = new Set(f > 0 ? await this.#outliers(candidates, f, ctx.signal) : []);
    if (f > 0) {
      const sites = [...outliers].map(({ site }) => site);
      ctx.log(`Round ${ctx.round}: Multi-Krum left out ${listNames(sites, 100)}.`);
    }

    this.#mean ??= ctx.createMean(() => ctx.weights);
    for (const { site, weights } of candidates.filter((it) => !outliers.has(it))) {
      await this.#mean.add(site, weights, 1);
      await yieldToEventLoop(ctx.signal);
    }
    return this.#mean.finish();
  }

  /** The `f` with the highest scores. Of equals, the later ones. */
  async #outliers(
    candidates: Candidate[],
    f: number,
    signal: AbortSignal,
  ): Promise<Candidate[]> {
    const n = candidates.length;
    const table = await squaredDistances(candidates.map((it) => it.weights), signal);
    const scores = new Float64Array(n);
    await inBlocks(n, signal, (from, to) => {
      for (let i = from; i < to; i++) scores[i] = krumScore(table[i], n - f - 2);
    }, n);
    const ranked = [...candidates.keys()].sort((a, b) => scores[a] - scores[b] || a - b);
    return ranked.slice(n - f).sort((a, b) => a - b).map((index) => candidates[index]);
  }
}

import { inBlocks, yieldToEventLoop } from "../kernels/blocks.ts";
import { shareOf } from "../kernels/share.ts";
import { squaredDistances } from "../kernels/vectors.ts";
import { InputError } from "../../core/errors.ts";
import type { Engine } from "../../core/server.ts";
import { numbersOf, type Tensor, type Weights, zeros } from "../../core/tensor.ts";
import { KrumRule, krumScore } from "./krum_rule.ts";
import type { Candidate, RuleArgs } from "./robust.ts";

/** The mean of each element's `kept` values that are nearest to its median. */
async function aroundMedian(tensors: Tensor[], kept: number, signal: AbortSignal): Promise<Tensor> {
  const result = zeros(tensors[0].dtype, tensors[0].shape);
  const [means, rows, n] = [numbersOf(result), tensors.map(numbersOf), tensors.length];
  const column = new Float64Array(n);
  await inBlocks(means.length, signal, (from, to) => {
    for (let i = from; i < to; i++) {
      for (let k = 0; k < n; k++) column[k] = rows[k][i];
      column.sort();
      const median = column[(n - 1) >> 1] / 2 + column[n >> 1] / 2;
      let [low, high] = [0, n - 1];
      while (high - low >= kept) {
        if (median - column[low] > column[high] - median) low++;
        else high--;
      }
      let offset = 0;
      for (let k = low; k <= high; k++) offset += (column[k] - median) / kept;
      means[i] = median + offset;
    }
  }, 4 * n);
  return result;
}

/**
 * El Mhamdi, Guerraoui and Rouault, "The Hidden Vulnerability of Distributed Learning in Byzantium"
 * (2018). Of n updates, f may be hostile, where n ≥ 4f + 3. Krum picks θ = n − 2f of them, one after
 * another. Each element is then the mean of its θ − 2f values that are nearest to their median.
 */
export class Bulyan extends KrumRule {
  protected readonly title = "Bulyan";

  /** Without `fraction`, f is as large as n allows. */
  constructor(private readonly args: RuleArgs & { fraction?: number }) {
    super(args);
  }

  #hostile(n: number, received: number): number {
    const { fraction } = this.args;
    return fraction ? shareOf(fraction, received) : Math.max(1, (n - 3) >> 2);
  }

  protected override check(n: number, received: number): void {
    const f = this.#hostile(n, received);
    if (f > 0 && n >= 4 * f + 3) return;
    throw new InputError(
      `Bulyan would guard against f = ${f} of a round's n = ${n} updates, and needs f ≥ 1 and ` +
        "n ≥ 4f + 3. Change the fraction, or take more clients in each round.",
    );
  }

  protected tolerated(n: number, received: number): number {
    return Math.min(this.#hostile(n, received), (n - 3) >> 2);
  }

  protected async guard(candidates: Candidate[], f: number, ctx: Engine): Promise<Weights> {
    const n = candidates.length;
    const models = candidates.map(({ weights }) => weights);
    const table = await squaredDistances(models, ctx.signal);

    const left = [...models.keys()];
    const picked: Weights[] = [];
    while (picked.length < n - 2 * f) {
      const neighbors = Math.max(1, left.length - f - 2);
      const scores = left.map((i) =>
        krumScore(Float64Array.from(left, (j) => table[i][j]), neighbors)
      );
      const best = scores.reduce((best, score, i) => score < scores[best] ? i : best, 0);
      picked.push(models[left.splice(best, 1)[0]]);
      await yieldToEventLoop(ctx.signal);
    }

    const weights: Weights = {};
    for (const name in models[0]) {
      weights[name] = await aroundMedian(picked.map((it) => it[name]), n - 4 * f, ctx.signal);
    }
    return weights;
  }
}

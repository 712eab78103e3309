/** The rules of Yin et al., "Byzantine-Robust Distributed Learning" (2018), element by element. */
import { inBlocks } from "../kernels/blocks.ts";
import { shareOf } from "../kernels/share.ts";
import { InputError } from "../../core/errors.ts";
import type { Engine } from "../../core/server.ts";
import { numbersOf, type Tensor, type Weights, zeros } from "../../core/tensor.ts";
import { orderStatistic } from "../kernels/order_statistic.ts";
import { type Candidate, RobustRule, type RuleArgs } from "./robust.ts";

/** The mean of each element without its `cut` least and `cut` greatest values. */
async function trim(tensors: Tensor[], cut: number, signal: AbortSignal): Promise<Tensor> {
  const result = zeros(tensors[0].dtype, tensors[0].shape);
  const means = numbersOf(result);
  const rows = tensors.map(numbersOf);
  const column = new Float64Array(rows.length);
  const upper = column.subarray(cut);
  const kept = rows.length - 2 * cut;
  await inBlocks(means.length, signal, (from, to) => {
    for (let i = from; i < to; i++) {
      for (let k = 0; k < rows.length; k++) column[k] = rows[k][i];
      const least = orderStatistic(column, cut);
      const most = kept > 1 ? orderStatistic(upper, kept - 1) : least;
      let mean = 0;
      for (let k = 0; k < kept; k++) mean += upper[k] / kept;
      // Equal values must give themselves back, whatever the rounding.
      means[i] = Math.max(least, Math.min(most, mean));
    }
  }, rows.length);
  return result;
}

/** Each element's median. Of an even number of values, it is the mean of the middle two. */
export function coordinateMedian(tensors: Tensor[], signal: AbortSignal): Promise<Tensor> {
  return trim(tensors, (tensors.length - 1) >> 1, signal);
}

/** The coordinate median. */
export class Median extends RobustRule {
  protected readonly title: string = "The median";

  /** How many of `count` values go from each end. */
  protected cut(count: number, _received: number): number {
    return (count - 1) >> 1;
  }

  protected async combine(
    candidates: Candidate[],
    received: number,
    ctx: Engine,
  ): Promise<Weights> {
    const weights: Weights = {};
    for (const name in candidates[0].weights) {
      const tensors = candidates.map((candidate) => candidate.weights[name]);
      weights[name] = await trim(tensors, this.cut(tensors.length, received), ctx.signal);
    }
    return weights;
  }
}

/** As the median, but only `fraction` of the values go from each end. */
export class TrimmedMean extends Median {
  protected override readonly title = "The trimmed mean";

  constructor(private readonly args: RuleArgs & { fraction: number }) {
    super(args);
  }

  protected override cut(count: number, received: number): number {
    return Math.min(shareOf(this.args.fraction, received), super.cut(count, received));
  }

  protected override check(n: number, received: number): void {
    const { fraction } = this.args;
    const f = shareOf(fraction, received);
    if (f > 0 && n > 2 * f) return;
    throw new InputError(
      f === 0
        ? `trimmed_mean:${fraction} would trim nothing from a round of ${received}. ` +
          "Raise the fraction, or take more clients in each round."
        : `trimmed_mean:${fraction} would trim f = ${f} from each end of n = ${n} values, which ` +
          "leaves none. Lower the fraction.",
    );
  }
}

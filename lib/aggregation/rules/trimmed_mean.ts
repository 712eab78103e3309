/** The rules of Yin et al., "Byzantine-Robust Distributed Learning" (2018), element by element. */
import { inBlocks } from "../kernels/blocks.ts";
import { shareOf } from "../kernels/share.ts";
import { InputError } from "../../core/errors.ts";
import type { Engine } from "../../core/server.ts";
import { numbersOf, type Tensor, type Weights, zeros } from "../../core/tensor.ts";
import { orderStatistic } from "../kernels/order_statistic.ts";
import { type Candidate, RobustRule } from "./robust.ts";
import type { Schedule } from "./schedule.ts";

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

/** The coordinate median. Of an even number of values, it is the mean of the middle two. */
export class Median extends RobustRule {
  protected readonly title: string = "The median";

  /** How many of `count` values go from each end. */
  protected cut(count: number): number {
    return (count - 1) >> 1;
  }

  protected async combine(candidates: Candidate[], names: string[], ctx: Engine): Promise<Weights> {
    const weights: Weights = {};
    for (const name of names) {
      const tensors = candidates.map((candidate) => candidate.weights[name]);
      weights[name] = await trim(tensors, this.cut(tensors.length), ctx.signal);
    }
    return weights;
  }
}

/** As the median, but only `fraction` of the values go from each end. */
export class TrimmedMean extends Median {
  protected override readonly title = "The trimmed mean";

  constructor(private readonly args: { fraction: number }) {
    super();
  }

  protected override cut(count: number): number {
    return Math.min(shareOf(this.args.fraction, count), super.cut(count));
  }

  override adoptSchedule(schedule: Schedule): void {
    super.adoptSchedule(schedule);
    if (this.cut(schedule.updates) > 0) return;
    throw new InputError(
      `trimmed_mean:${this.args.fraction} would trim nothing from a round of ${schedule.updates}. ` +
        "Raise the fraction, or take more clients in each round.",
    );
  }
}

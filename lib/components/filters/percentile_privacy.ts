import type { WeightsKind } from "../../core/task.ts";
import {
  isFloat,
  type NumberArray,
  numbersOf,
  type Tensor,
  type Weights,
  zeros,
} from "../../core/tensor.ts";
import { orderStatistic } from "../../aggregation/kernels/order_statistic.ts";
import { type Payload, requireFinite, WeightsFilter } from "./weights_filter.ts";

interface Args {
  /** From 0 to 100. */
  percentile: number;
  gamma: number;
  kinds: WeightsKind[];
}

/** NumPy computes in an array's own type, and first rounds a scalar to it. */
function roundingOf({ dtype }: Tensor): (x: number) => number {
  return dtype === "float32" ? Math.fround : dtype === "float16" ? Math.f16round : (x) => x;
}

/** `steps` in the tensor's type, unless that overflows, as float16 does from 65,520. */
function stepsIn(tensor: Tensor, steps: number): number {
  const rounded = roundingOf(tensor)(steps);
  return rounded < Infinity ? rounded : steps;
}

/** The tensor divided by `steps`: in place, unless it is 0-d, or holds integers and becomes float64. */
function perStep(tensor: Tensor, steps: number): Tensor {
  const quotient = isFloat(tensor) && tensor.shape.length > 0
    ? tensor
    : zeros(isFloat(tensor) ? tensor.dtype : "float64", tensor.shape);
  const [from, to] = [numbersOf(tensor), numbersOf(quotient)];
  const divisor = stepsIn(tensor, steps);
  for (let i = 0; i < to.length; i++) to[i] = from[i] / divisor;
  return quotient;
}

/** The magnitudes of all elements, in the widest of their types. */
function magnitudes(tensors: Tensor[]): Tensor {
  const size = tensors.reduce((sum, { data }) => sum + data.length, 0);
  const widest = tensors.reduce((a, b) =>
    b.data.BYTES_PER_ELEMENT > a.data.BYTES_PER_ELEMENT ? b : a
  );
  const all = zeros(widest.dtype, [size]);
  const to = numbersOf(all);
  let next = 0;
  for (const from of tensors.map(numbersOf)) {
    for (let i = 0; i < from.length; i++) to[next++] = Math.abs(from[i]);
  }
  return all;
}

/** `numpy.percentile`, which interpolates between the two nearest ranks. It reorders `values`. */
function percentileOf(values: NumberArray, percentile: number): number {
  const position = (values.length - 1) * (percentile / 100);
  const rank = Math.floor(position);
  const below = orderStatistic(values, rank);
  if (position === rank) return below;
  let above = Infinity;
  for (let i = rank + 1; i < values.length; i++) if (values[i] < above) above = values[i];
  return below + (above - below) * (position - rank);
}

/**
 * Shokri and Shmatikov, "Privacy-Preserving Deep Learning" (2015): only the largest values are
 * shared. Of value / steps, magnitudes below the percentile become 0 and the rest are clipped to
 * ±gamma. A 0-d tensor counts towards the percentile but stays as it is.
 */
export class PercentilePrivacy extends WeightsFilter {
  protected override readonly protects = true;

  constructor(private readonly args: Args) {
    super(args.kinds);
  }

  protected change({ weights, steps }: Payload): void {
    requireFinite(weights, "PercentilePrivacy");
    const scaled: Weights = Object.fromEntries(
      Object.entries(weights).map(([name, tensor]) => [name, perStep(tensor, steps)]),
    );
    const all = magnitudes(Object.values(scaled));
    const cutoff = roundingOf(all)(percentileOf(numbersOf(all), this.args.percentile));
    for (const [name, tensor] of Object.entries(scaled)) {
      if (tensor.shape.length === 0) continue;
      const [gamma, factor] = [roundingOf(tensor)(this.args.gamma), stepsIn(tensor, steps)];
      const data = numbersOf(tensor);
      for (let i = 0; i < data.length; i++) {
        const x = data[i];
        data[i] = Math.abs(x) < cutoff ? 0 : Math.max(-gamma, Math.min(gamma, x)) * factor;
      }
      weights[name] = tensor;
    }
  }
}

import { type Random, shuffle } from "../../core/random.ts";
import type { Context, WeightsKind } from "../../core/task.ts";
import { fromNumbers, isFloat, numbersOf, type Tensor } from "../../core/tensor.ts";
import { orderStatistic } from "../../aggregation/kernels/order_statistic.ts";
import { type Payload, requireFinite, WeightsFilter } from "./weights_filter.ts";

interface Args {
  /** The share of the values that is drawn for release. */
  fraction: number;
  /** The budget for choosing them: ε₁ for the threshold plus ε₂ for the queries. */
  epsilon: number;
  /** ε₁. Default: the share 1 / (1 + (2n)^(2/3)) of `epsilon`, for n values drawn. */
  epsilonThreshold?: number;
  /** ε₃, the budget for the released values. Default: n × `noiseVar`. */
  epsilonRelease?: number;
  noiseVar: number;
  gamma: number;
  tau: number;
  /** Whether a value may be drawn more than once, so that fewer than n are released. */
  replace: boolean;
  kinds: WeightsKind[];
}

function exponential(random: Random): number {
  return -Math.log(1 - random());
}

function laplace(scale: number, random: Random): number {
  return scale * (exponential(random) - exponential(random));
}

/** log(−log P(Lap(1) < gap)), without underflow for a large gap. */
function logHazard(gap: number): number {
  if (gap > 40) return -gap - Math.LN2;
  return Math.log(gap < 0 ? Math.LN2 - gap : -Math.log1p(-Math.exp(-gap) / 2));
}

/**
 * Passes over `values` accept those with |value| + Lap(scale) ≥ threshold, until `count` or more are
 * accepted. That can take for ever, so the passes are not made. The pass in which a value would be
 * accepted is geometric, ⌈Exp(1) / hazard⌉, and drawing that gives the same distribution at once.
 */
function accept(
  values: Float64Array,
  { count, threshold, scale }: Record<"count" | "threshold" | "scale", number>,
  random: Random,
): { accepted: Uint32Array; passes: number } {
  const logWaits = values.map((value) => {
    const wait = Math.log(exponential(random) || Number.MIN_VALUE);
    return wait - logHazard((threshold - Math.abs(value)) / scale);
  });
  const last = orderStatistic(logWaits.slice(), count - 1);
  const passes = Math.max(1, Math.ceil(Math.exp(last)));
  const limit = passes < Infinity ? Math.max(last, Math.log(passes)) : last;
  const indices = new Uint32Array(values.length);
  let found = 0;
  for (let i = 0; i < values.length; i++) if (logWaits[i] <= limit) indices[found++] = i;
  return { accepted: indices.subarray(0, found), passes };
}

/** Every element of the tensors in turn, divided by `steps` and clipped to ±gamma. */
function clipped(tensors: Tensor[], steps: number, gamma: number): Float64Array {
  const values = new Float64Array(tensors.reduce((sum, { data }) => sum + data.length, 0));
  let next = 0;
  for (const from of tensors.map(numbersOf)) {
    for (let i = 0; i < from.length; i++) {
      values[next++] = Math.max(-gamma, Math.min(gamma, from[i] / steps));
    }
  }
  return values;
}

/**
 * The sparse vector technique, as Li et al. apply it in "Privacy-Preserving Federated Brain Tumour
 * Segmentation" (2019), with the noise scales of NVFlare 2.8. A few large values are chosen under
 * noise and released with noise; the rest become 0. A 0-d tensor stays as it is.
 */
export class SVTPrivacy extends WeightsFilter {
  protected override readonly protects = true;

  constructor(private readonly args: Args) {
    super(args.kinds);
  }

  protected change(payload: Payload, ctx: Context): void {
    const { weights, steps } = payload;
    requireFinite(weights, "SVTPrivacy");
    const names = Object.keys(weights).sort();
    const values = clipped(names.map((name) => weights[name]), steps, this.args.gamma);
    const released = this.#release(values, payload, ctx);
    let start = 0;
    for (const name of names) {
      const tensor = weights[name];
      const own = released.subarray(start, start += tensor.data.length);
      if (tensor.shape.length === 0) continue;
      if (isFloat(tensor)) tensor.data.set(own);
      else weights[name] = fromNumbers(own.map(Math.trunc), tensor.dtype, tensor.shape);
    }
  }

  #release(values: Float64Array, payload: Payload, ctx: Context): Float64Array {
    const { fraction, epsilon, noiseVar, gamma, tau, replace } = this.args;
    const { random } = ctx;
    const released = new Float64Array(values.length);
    const count = Math.min(Math.ceil(values.length * fraction), values.length);
    if (count === 0) return released;

    const {
      epsilonThreshold = epsilon / (1 + (2 * count) ** (2 / 3)),
      epsilonRelease = count * noiseVar,
    } = this.args;
    const epsilonQuery = epsilon - epsilonThreshold;
    const threshold = tau + laplace(gamma / epsilonThreshold, random);
    const scale = 2 * gamma * count / epsilonQuery;
    const { accepted, passes } = accept(values, { count, threshold, scale }, random);

    if (!replace) shuffle(accepted, random);
    for (let draw = 0; draw < count; draw++) {
      const index = accepted[replace ? Math.floor(random() * accepted.length) : draw];
      const noise = laplace(2 * gamma * count / epsilonRelease, random);
      released[index] = (values[index] + noise) * payload.steps;
    }
    account(payload, ctx, {
      epsilon_total: epsilon + epsilonRelease,
      epsilon_threshold: epsilonThreshold,
      epsilon_query: epsilonQuery,
      epsilon_release: epsilonRelease,
      n_upload: count,
      acceptance_passes: passes,
    });
    return released;
  }
}

/** Adds a call's budget to its stream's total, and reports both under NVFlare's keys. */
function account(
  { weights, meta, round, stream }: Payload,
  ctx: Context,
  budget: Record<string, number>,
): void {
  const totals: Map<string, [spent: number, calls: number]> = ctx.state.svtPrivacy ??= new Map();
  const before = totals.get(stream) ?? [0, 0];
  const [spent, calls] = [before[0] + budget.epsilon_total, before[1] + 1];
  totals.set(stream, [spent, calls]);
  const kind = { accountant: "pure_dp_sum", scope: "filter-level", delta: 0 };
  const scalars = Object.values(weights).some(({ shape }) => shape.length === 0);
  meta.svt_privacy_budget = { ...kind, round, ...budget, has_scalar_passthrough: scalars };
  meta.svt_privacy_accountant = { ...kind, epsilon_total: spent, calls, latest_round: round };
  ctx.log(`SVT spent epsilon ${budget.epsilon_total} on the weights ${stream}; ${spent} so far.`);
}

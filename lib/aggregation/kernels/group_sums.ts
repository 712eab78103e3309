/** Sums the updates of a group, in a worker or on the server. See `core/sums.ts`. */
import { RefusedUpdate } from "../../core/errors.ts";
import type { GroupSum, SumRule } from "../../core/sums.ts";
import type { Update, WeightsKind } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { type Allocate, CpuMeans } from "./cpu_means.ts";
import { StreamingMean } from "./mean.ts";

/** A round has at least this many groups, so that workers can share them. */
const LEAST_GROUPS = 16;
/** Beyond this, a larger group saves next to nothing. */
const MOST_CLIENTS = 32;
/** The updates of a whole group may have to wait in memory. */
const MOST_BYTES = 32 * 2 ** 20;
/** No number of updates with smaller weights can make the total weight overflow. */
const MOST_WEIGHT = 2 ** 64;

/** The size of a round's groups. It decides the last bits of the mean, so it follows only the job. */
export function groupSize(clients: number, modelBytes: number): number {
  const most = Math.min(clients / LEAST_GROUPS, MOST_CLIENTS, MOST_BYTES / modelBytes);
  return Math.max(1, Math.floor(most));
}

/** How much an update counts: its steps, times its client's factor. */
export function weightOf({ site, steps }: Update, factors?: Record<string, number>): number {
  return factors && Object.hasOwn(factors, site) ? steps * factors[site] : steps;
}

/** What an update adds to a mean, as `WeightedMean.add` takes it. */
export function termOf(
  update: Update,
  { siteWeights, exclude, unscaled }: SumRule,
): { weights: Weights; weight: number; scale: number } {
  const weights = exclude
    ? Object.fromEntries(Object.entries(update.weights).filter(([name]) => !exclude.test(name)))
    : update.weights;
  const weight = weightOf(update, siteWeights);
  return { weights, weight, scale: unscaled ? 1 : weight };
}

function hasOnlyTensorsOf(weights: Weights, model: Weights): boolean {
  let count = 0;
  for (const name in weights) {
    if (!Object.hasOwn(model, name)) return false;
    count++;
  }
  return count > 0;
}

/** Keeps a sum for each kind of update, since only the server knows which kind the round has. */
export class GroupSums {
  readonly #means = new Map<WeightsKind, StreamingMean>();
  readonly #used = new Set<WeightsKind>();
  #sent: Weights = {};

  /** `allocate` gives the memory of the sums. */
  constructor(private readonly allocate?: Allocate) {}

  /**
   * Adds an update to the group, or returns false and leaves the sums as they are. The server then
   * accepts or refuses that update by itself. The answer depends on no other update. `sent` is the
   * task's weights.
   */
  add(update: Update, rule: SumRule, sent: Weights): boolean {
    const { weights, weight, scale } = termOf(update, rule);
    if (!(weight < MOST_WEIGHT) || !hasOnlyTensorsOf(weights, sent)) return false;
    const { site, kind } = update;
    this.#sent = sent;
    if (!this.#means.has(kind)) {
      this.#means.set(kind, new StreamingMean(() => this.#sent, new CpuMeans(this.allocate)));
    }
    try {
      this.#means.get(kind)!.add(site, weights, weight, scale);
    } catch (error) {
      if (error instanceof RefusedUpdate) return false;
      throw error;
    }
    this.#used.add(kind);
    return true;
  }

  /** Ends the group. There is no sum if it had no update. */
  async take(): Promise<GroupSum[]> {
    const sums: GroupSum[] = [];
    for (const kind of this.#used) sums.push({ kind, ...await this.#means.get(kind)!.partial() });
    this.#used.clear();
    return sums;
  }
}

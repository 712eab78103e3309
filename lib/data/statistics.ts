/** Fills in missing features and works out their scaling, from the training samples alone. */
import { InputError } from "../core/errors.ts";
import { elementCount, type NumberArray } from "../core/tensor.ts";
import { imageAxes } from "./augment.ts";
import {
  type FederatedData,
  type Partition,
  rowsOf,
  type Samples,
  type Scaling,
} from "./samples.ts";
import type { Features } from "./source.ts";

export type Scale = "standard" | "minmax" | "unit" | "none";

/** How many numbers the clients' own statistics may take: clients × features. */
const MOST_STATISTICS = 2 ** 24;

/** Which elements of a sample share their statistics: those of a channel, or else none. */
type Grouping = Pick<Scaling, "run" | "count">;

function groupingOf({ shape: [, ...shape], image }: Features): Grouping {
  const axes = (image ?? shape).length > 2 ? imageAxes(image ?? shape) : undefined;
  if (!axes) return { run: 1, count: elementCount(shape) };
  return { run: axes.depth > 1 ? 1 : axes.height * axes.width, count: axes.channels };
}

/** For each group, over the values that are not NaN. */
interface Moments {
  mean: Float64Array;
  deviation: Float64Array;
  least: Float64Array;
  most: Float64Array;
}

/** Sums are taken about a value of the group, so that a large mean does not drown the variance. */
type Totals = Record<"seen" | "origin" | "sums" | "squares" | "least" | "most", Float64Array>;

function addSample(totals: Totals, data: NumberArray, start: number, groups: Uint32Array): void {
  const { seen, origin, sums, squares, least, most } = totals;
  for (let i = 0; i < groups.length; i++) {
    const value = data[start + i], group = groups[i];
    if (Number.isNaN(value)) continue;
    if (seen[group]++ === 0) origin[group] = value;
    const offset = value - origin[group];
    sums[group] += offset;
    squares[group] += offset * offset;
    if (value < least[group]) least[group] = value;
    if (value > most[group]) most[group] = value;
  }
}

export function momentsOf({ x }: Samples, rows: Uint32Array, { run, count }: Grouping): Moments {
  const width = elementCount(x.shape.slice(1));
  const [seen, origin, sums, squares, least, most] = [0, 0, 0, 0, Infinity, -Infinity]
    .map((start) => new Float64Array(count).fill(start));
  const totals = { seen, origin, sums, squares, least, most };
  const groups = new Uint32Array(width).map((_, i) => Math.floor(i / run) % count);
  for (let i = 0; i < rows.length; i++) {
    addSample(totals, x.data as NumberArray, rows[i] * width, groups);
  }
  const mean = sums.map((sum, i) => origin[i] + sum / seen[i]);
  const deviation = sums.map((sum, i) =>
    Math.sqrt(Math.max(0, squares[i] - sum * sum / seen[i]) / seen[i])
  );
  return { mean, deviation, least, most };
}

/** Replaces NaN with the mean of its group in the sample's set, and counts how often. */
function fill(
  { x }: Samples,
  means: Float64Array[],
  setOf: Uint32Array | undefined,
  { run, count }: Grouping,
): number {
  const width = elementCount(x.shape.slice(1));
  const data = x.data as NumberArray;
  let filled = 0;
  for (let i = 0; i < data.length; i++) {
    if (!Number.isNaN(data[i])) continue;
    data[i] = means[setOf?.[Math.floor(i / width)] ?? 0][Math.floor(i % width / run) % count];
    filled++;
  }
  return filled;
}

/** Each sample's set: 1 more than its client, or 0 for the pooled set. */
function setsOf({ count }: Samples, partitions: (Partition | undefined)[]): Uint32Array {
  const setOf = new Uint32Array(new SharedArrayBuffer(4 * count));
  for (const partition of partitions) {
    for (let client = 0; partition && client < partition.offsets.length - 1; client++) {
      for (const row of rowsOf(partition, client)) setOf[row] = client + 1;
    }
  }
  return setOf;
}

/** The numbers that were found. Each list has the pooled set first, and then any for the clients. */
export interface Statistics extends Grouping {
  fill?: Float64Array[];
  shift?: Float64Array[];
  divisor?: Float64Array[];
  /** How many missing values were filled in. */
  filled: number;
}

export interface StatisticsOptions {
  scale?: Scale;
  missing?: "mean" | "drop";
  /** Whether each client uses the statistics of its own samples, or all use the pooled ones. */
  statistics?: "pooled" | "client";
}

function shared(sets: Float64Array[]): Float64Array {
  const joined = new Float64Array(new SharedArrayBuffer(8 * sets.length * sets[0].length));
  sets.forEach((set, i) => joined.set(set, i * set.length));
  return joined;
}

/** Fills the gaps in `data`, and gives its samples their `scaling`. */
export function applyStatistics(
  data: FederatedData,
  features: Features,
  { scale = "none", missing, statistics }: StatisticsOptions,
): Statistics {
  const { train, test, partition } = data;
  const grouping = groupingOf(features);
  const clients = statistics === "client" ? partition.offsets.length - 1 : 0;
  if (clients * grouping.count > MOST_STATISTICS) {
    throw new InputError(
      `statistics=client needs ${clients} clients × ${grouping.count} features, and the limit is ` +
        `${MOST_STATISTICS}. Use statistics=pooled.`,
    );
  }
  const sets = clients > 0
    ? [setsOf(train, [partition, data.heldTests]), setsOf(test, [data.ownTests])]
    : [];
  const measure = (): Moments[] => {
    const pooled = momentsOf(train, partition.indices, grouping);
    const own = Array.from({ length: clients }, (_, client) => rowsOf(partition, client));
    return [
      pooled,
      ...own.map((rows) => rows.length > 0 ? momentsOf(train, rows, grouping) : pooled),
    ];
  };

  const result: Statistics = { ...grouping, filled: 0 };
  if (missing === "mean") {
    const means = measure().map(({ mean }) => mean);
    const empty = means[0].findIndex(Number.isNaN);
    if (empty >= 0) {
      throw new InputError(
        `${features.place(empty * grouping.run)}: is missing, as in every training sample, so it ` +
          `has no mean. Remove this feature: from a table, with --set drop=NAME.`,
      );
    }
    result.fill = means.map((set) => set.map((mean, i) => Number.isNaN(mean) ? means[0][i] : mean));
    for (const [i, samples] of [train, test].entries()) {
      result.filled += fill(samples, result.fill, sets[i], grouping);
    }
  }
  if (scale === "none") return result;

  const constant = (value: number) => new Float64Array(grouping.count).fill(value);
  const pairs = scale === "unit"
    ? [[constant(0), constant(255)]]
    : measure().map(({ mean, deviation, least, most }) =>
      scale === "standard" ? [mean, deviation] : [least, most.map((it, i) => it - least[i])]
    );
  const left = features.unscaled ?? [];
  result.shift = pairs.map(([shift]) => shift.map((it, i) => left[i] ? 0 : it));
  // A feature that never changes is only shifted, as in scikit-learn.
  result.divisor = pairs.map(([, divisor]) => divisor.map((it, i) => left[i] ? 1 : it || 1));
  const scaling = { ...grouping, shift: shared(result.shift), divisor: shared(result.divisor) };
  for (const [i, samples] of [train, test].entries()) {
    samples.scaling = pairs.length > 1 ? { ...scaling, setOf: sets[i] } : scaling;
  }
  return result;
}

/** Statistics, and numbers as people read them. `Intl` is avoided, since it is slow to start. */

/** The `p`-quantile of sorted values, interpolated as NumPy does. NaN if there are none. */
export function quantile(sorted: ArrayLike<number>, p: number): number {
  if (sorted.length === 0) return NaN;
  const place = p * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

/** The least and the greatest of the finite values, or `[Infinity, -Infinity]`. */
export function extent(values: Iterable<number>): [least: number, most: number] {
  let [least, most] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [least, most] = [Math.min(least, value), Math.max(most, value)];
  }
  return [least, most];
}

export interface Estimate {
  mean: number;
  /** The sample standard deviation, with n − 1. One value has none. */
  deviation?: number;
}

export function estimate(values: number[]): Estimate {
  // Measured from the first value, so that equal values have a deviation of exactly 0.
  const mean = values[0] + sum(values.map((value) => value - values[0])) / values.length;
  if (values.length < 2) return { mean };
  const squares = sum(values.map((value) => (value - mean) ** 2));
  return { mean, deviation: Math.sqrt(squares / (values.length - 1)) };
}

/** At most `most` items at even steps, with the first and the last among them. */
export function spaced<T>(items: T[], most: number): T[] {
  if (items.length <= most) return items;
  const step = (items.length - 1) / (most - 1);
  return Array.from({ length: most }, (_, i) => items[Math.round(i * step)]);
}

function withCommas(digits: string): string {
  return digits.replace(/\B(?=(\d{3})+$)/g, ",");
}

/** `12,345`, `0.9312`, `1.5e-7`. */
export function formatNumber(value: number, digits = 4): string {
  if (!Number.isFinite(value)) return "NaN";
  const size = Math.abs(value);
  if (size >= 1e12 || (size < 1e-4 && size > 0)) {
    return value.toExponential(digits - 1).replace(/\.?0*e\+?/, "e");
  }
  if (size < 1000) return `${Number(value.toPrecision(Math.max(digits, size < 100 ? 0 : 3)))}`;
  return withCommas(value.toFixed(0));
}

const MOST_DECIMALS = 6;

/** How many decimals show the first `digits` digits of a positive number. */
function decimalsFor(size: number, digits: number): number {
  return digits - 1 - Math.floor(Math.log10(size));
}

/** Enough for two digits of a typical deviation and of the least mean, or else four of the largest. */
function columnDecimals(estimates: Estimate[]): number {
  const positive = (values: number[]): Float64Array =>
    Float64Array.from(values.filter((it) => it > 0 && it < Infinity)).sort();
  const means = positive(estimates.map(({ mean }) => Math.abs(mean)));
  const deviations = positive(estimates.map(({ deviation = 0 }) => deviation));
  if (deviations.length === 0 && means.every(Number.isInteger)) return 0;
  const usual = deviations.length > 0
    ? decimalsFor(quantile(deviations, 0.5), 2)
    : decimalsFor(means.at(-1)!, 4);
  return Math.max(0, Math.min(usual, MOST_DECIMALS), decimalsFor(means[0] ?? 10, 2));
}

/** A column of results such as `0.9312 ± 0.0041`, all with the same number of decimals. */
export function formatEstimates(column: (Estimate | undefined)[]): string[] {
  const known = column.filter((it) => it !== undefined);
  const decimals = columnDecimals(known);
  const isExtreme = decimals > MOST_DECIMALS ||
    extent(known.map(({ mean }) => Math.abs(mean)))[1] >= 1e15;
  const format = (value: number, digits: number): string =>
    isExtreme
      ? value.toExponential(digits - 1).replace("e+", "e")
      : value.toFixed(decimals).replace(/\d+/, withCommas);
  return column.map((it) => {
    if (!it) return "–";
    if (!Number.isFinite(it.mean)) return "NaN";
    return format(it.mean, 3) + (it.deviation === undefined ? "" : ` ± ${format(it.deviation, 2)}`);
  });
}

/** `1 client`, `10,000 clients`. */
export function count(amount: number, noun: string): string {
  return `${formatNumber(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

export type Unit = [name: string, size: number];
export const BYTES: Unit[] = [["B", 1], ["kB", 1e3], ["MB", 1e6], ["GB", 1e9], ["TB", 1e12]];
export const SECONDS: Unit[] = [["s", 1], ["min", 60], ["h", 3600], ["days", 86400]];

/** The largest unit that `value` has at least three of. */
export function unitFor(value: number, units: Unit[]): Unit {
  return units.findLast(([, size]) => value >= 3 * size) ?? units[0];
}

/** `12.5 MB`. */
export function formatAmount(value: number, units: Unit[]): string {
  const [name, size] = unitFor(value, units);
  return `${formatNumber(value / size, 3)} ${name}`;
}

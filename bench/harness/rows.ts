/** What a workload gives, and the ways in which rows compare contenders. */
import type { Options } from "./options.ts";
import type { Cost } from "./process.ts";
import { type Entry, medianOf } from "./race.ts";

export interface Row {
  workload: string;
  covey: string;
  /** What Covey is held against: a peer, or another run of Covey. */
  peer?: string;
  ratio?: number;
  /** The ratio of whole processes, where `ratio` leaves out their start-up. */
  wholeRatio?: number;
  target?: string;
  /** Absent without a target, or if what it needs was not measured. */
  met?: boolean;
  /** Printed below the table. */
  note?: string;
  /** Every run behind the row, for the JSON file. */
  data?: unknown;
}

export interface Workload {
  name: string;
  /** A name that chooses this workload together with others. */
  group?: string;
  about: string;
  needsPeers?: boolean;
  /** Whether it needs the peers' Python even under `--covey-only`. */
  peersMakeInputs?: boolean;
  /** Whether it runs only when it is named. */
  long?: boolean;
  run(options: Options): AsyncIterable<Row>;
}

export function figure(value: number): string {
  const digits = value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits);
}

export function megabytes(bytes: number): string {
  return `${figure(bytes / 1e6)} MB`;
}

export function percent(fraction: number): string {
  return `${(100 * fraction).toFixed(2)} %`;
}

export function runCount({ runs }: Entry<unknown>): string {
  return runs.length === 1 ? "1 run" : `${runs.length} runs`;
}

export function secondsOf(entry: Entry<Cost>): number {
  return medianOf(entry, (run) => run.seconds);
}

export function peakOf(entry: Entry<Cost>): number {
  return medianOf(entry, (run) => run.peakBytes);
}

export function costText(entry: Entry<Cost>): string {
  return `${figure(secondsOf(entry))} s, ${megabytes(peakOf(entry))} (${runCount(entry)})`;
}

export function fastest<Run extends Cost>(entries: Entry<Run>[]): Entry<Run> | undefined {
  return entries.toSorted((a, b) => secondsOf(a) - secondsOf(b)).at(0);
}

type Verdict = Pick<Row, "ratio" | "target" | "met">;

export function atLeast(bound: number, ratio: number | undefined, what: string): Verdict {
  const met = ratio === undefined ? undefined : ratio >= bound;
  return { ratio, target: `≥ ${figure(bound)} × ${what}`, met };
}

export function atMost(bound: number, ratio: number | undefined, what: string): Verdict {
  const met = ratio === undefined ? undefined : ratio <= bound;
  return { ratio, target: `≤ ${figure(bound)} × ${what}`, met };
}

function pairRow(workload: string, covey: Entry<Cost>, other?: Entry<Cost>): Row {
  const peer = other && `${other.name}: ${costText(other)}`;
  return { workload, covey: costText(covey), peer, data: [covey, other] };
}

/** Covey is to be `times` as fast as `other`, which may have been skipped. */
export function speedRow(
  workload: string,
  covey: Entry<Cost>,
  other: Entry<Cost> | undefined,
  times?: number,
): Row {
  const ratio = other && secondsOf(other) / secondsOf(covey);
  return {
    ...pairRow(workload, covey, other),
    ...times ? atLeast(times, ratio, "speed") : { ratio },
  };
}

/** Covey is to take at most `times` the memory of `other`. */
export function memoryRow(
  workload: string,
  covey: Entry<Cost>,
  other: Entry<Cost> | undefined,
  times: number,
): Row {
  const ratio = other && peakOf(covey) / peakOf(other);
  return { ...pairRow(workload, covey, other), ...atMost(times, ratio, "memory") };
}

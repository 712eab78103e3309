/** `metrics.jsonl` as curves. Memory holds one round's values, and a bounded number of points. */
import { join } from "node:path";
import { isFalling } from "../core/metric_direction.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Metric } from "../core/server.ts";
import { readRecords } from "./lines.ts";
import { quantile } from "./numbers.ts";

/** For the server, and again for the clients. */
export const MAX_METRICS = 24;
const MAX_POINTS = 2048;
/** For one metric, over all the runs that are in memory together. */
const SHARED_POINTS = 250_000;

/** The server's metrics that Covey records itself, in this order, when a round ends. */
export const COSTS = ["simulated_seconds", "bytes_down", "bytes_up"];

/** One metric over the clients of one round, without the values that are not finite. */
export interface Spread {
  clients: number;
  least: number;
  p5: number;
  p25: number;
  p75: number;
  p95: number;
  most: number;
}

export interface Point {
  round: number;
  /** The simulated clock at the round's end. NaN if it never ended. */
  time: number;
  /** The server's value, or the median over the clients. */
  value: number;
  spread?: Spread;
}

/** A value that a run is to reach. A metric that only clients record counts by their median. */
export interface Target {
  metric: string;
  value: number;
}

export class Curve {
  /** How many of the recorded values were NaN or infinite. */
  notFinite = 0;
  /** The first points with the extreme values, even if thinning has dropped them. */
  lowest?: Point;
  highest?: Point;
  /** The clients' values in the last round that had any. Only a run that is read alone has them. */
  lastValues?: number[];
  #kept: Point[] = [];
  #last?: Point;
  #added = 0;
  #stride = 1;

  constructor(private readonly most: number) {}

  add(point: Point): void {
    this.#last = point;
    if (point.value < (this.lowest?.value ?? Infinity)) this.lowest = point;
    if (point.value > (this.highest?.value ?? -Infinity)) this.highest = point;
    if (this.#added++ % this.#stride === 0) this.#kept.push(point);
    if (this.#kept.length <= this.most) return;
    this.#kept = this.#kept.filter((_, i) => i % 2 === 0);
    this.#stride *= 2;
  }

  /** Every point of a short curve; every second, fourth, … and the last of a long one. */
  get points(): Point[] {
    return this.#last && this.#last !== this.#kept.at(-1)
      ? [...this.#kept, this.#last]
      : this.#kept;
  }

  get last(): Point | undefined {
    return this.#last;
  }
}

export interface Curves {
  server: Map<string, Curve>;
  clients: Map<string, Curve>;
  /** Bytes since the run began, and each round's simulated seconds. */
  costs: { down: Curve; up: Curve; length: Curve };
  /** How many points a curve keeps. */
  maxPoints: number;
  /** Whether there were more names than `MAX_METRICS`. */
  capped: boolean;
  /** Whether a workflow began its rounds again. Its rounds are then numbered on from the last. */
  renumbered: boolean;
  target?: Target;
  /** The rounds, and the bytes both ways, up to the end of the first round that met the target. */
  reached?: { rounds: number; bytes: number };
}

/** What was recorded in one round. */
class Round {
  readonly server = new Map<string, number>();
  readonly clients = new Map<string, { site: string; values: number[] }>();

  constructor(readonly number: number) {}

  get ended(): boolean {
    return COSTS.every((name) => this.server.has(name));
  }

  /** A client's values arrive together, and its last one stands for it. */
  add({ site, name }: Metric, value: number): void {
    if (site === "server") return void this.server.set(name, value);
    const column = this.clients.get(name);
    if (!column) return void this.clients.set(name, { site, values: [value] });
    if (column.site === site) column.values.pop();
    column.site = site;
    column.values.push(value);
  }

  /** Takes in what came after the round's end, such as a final evaluation. */
  absorb(later: Round): void {
    for (const [name, value] of later.server) this.server.set(name, value);
    for (const [name, column] of later.clients) {
      if (!this.clients.has(name)) this.clients.set(name, column);
    }
  }
}

function summarise(values: number[]): Pick<Point, "value" | "spread"> {
  const sorted = new Float64Array(values.filter(Number.isFinite)).sort();
  const [least, p5, p25, value, p75, p95, most] = [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]
    .map((p) => quantile(sorted, p));
  return { value, spread: { clients: sorted.length, least, p5, p25, p75, p95, most } };
}

function isMetric({ round, site, name, value }: Partial<Metric>): boolean {
  return Number.isFinite(round) && typeof site === "string" && typeof name === "string" &&
    (typeof value === "number" || value === null);
}

/** Whether the metric has a curve, which it is given while there is room. */
function admit(curves: Curves, { site, name, value }: Metric): boolean {
  if (site === "server" && COSTS.includes(name)) return true;
  const side = site === "server" ? curves.server : curves.clients;
  if (!side.has(name) && side.size < MAX_METRICS) side.set(name, new Curve(curves.maxPoints));
  const curve = side.get(name);
  if (!curve) curves.capped = true;
  else if (!Number.isFinite(value)) curve.notFinite++;
  return !!curve;
}

/** The file's lines, cut wherever the round's number changes or a round ends. */
function* readStretches(workspace: string, curves: Curves): Generator<Round> {
  let open: Round | undefined;
  for (const metric of readRecords(join(workspace, ENTRIES.metrics), isMetric)) {
    if (!admit(curves, metric)) continue;
    if (open?.number !== metric.round || open.ended) {
      if (open) yield open;
      open = new Round(metric.round);
    }
    open.add(metric, metric.value ?? NaN);
  }
  if (open) yield open;
}

function* readRounds(workspace: string, curves: Curves): Generator<Round> {
  let held: Round | undefined;
  for (const next of readStretches(workspace, curves)) {
    if (held?.number === next.number && !next.ended) held.absorb(next);
    else {
      if (held) yield held;
      held = next;
    }
  }
  if (held) yield held;
}

/** Whether the curve, as far as it has been read, ends at the target or beyond it. */
function meets({ server, clients }: Curves, { metric, value }: Target): boolean {
  const seen = (server.get(metric) ?? clients.get(metric))?.last?.value ?? NaN;
  return isFalling(metric) ? seen <= value : seen >= value;
}

/** `among` is how many runs are read to be shown together. */
export function readCurves(workspace: string, among: number, target?: Target): Curves {
  const maxPoints = Math.min(MAX_POINTS, Math.ceil(SHARED_POINTS / among));
  const [down, up, length] = COSTS.map(() => new Curve(maxPoints));
  const costs = { down, up, length };
  const curves: Curves = {
    server: new Map(),
    clients: new Map(),
    costs,
    maxPoints,
    capped: false,
    renumbered: false,
    target,
  };
  let [round, offset, rounds] = [-Infinity, 0, 0];
  for (const { number, server, clients, ended } of readRounds(workspace, curves)) {
    if (number + offset <= round) [offset, curves.renumbered] = [round + 1 - number, true];
    round = number + offset;
    const [time, bytesDown, bytesUp] = COSTS.map((name) => server.get(name) ?? NaN);
    for (const [name, value] of server) curves.server.get(name)?.add({ round, time, value });
    for (const [name, { values }] of clients) {
      const curve = curves.clients.get(name);
      curve?.add({ round, time, ...summarise(values) });
      if (curve && among === 1) curve.lastValues = values;
    }
    if (ended) {
      rounds++;
      down.add({ round, time, value: bytesDown + (down.last?.value ?? 0) });
      up.add({ round, time, value: bytesUp + (up.last?.value ?? 0) });
      length.add({ round, time, value: time - (length.last?.time ?? 0) });
    }
    if (target && meets(curves, target)) {
      curves.reached ??= { rounds, bytes: (down.last?.value ?? 0) + (up.last?.value ?? 0) };
    }
  }
  return curves;
}

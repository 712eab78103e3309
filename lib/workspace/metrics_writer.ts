/** What a run has done so far: `metrics.jsonl`, `rounds.jsonl`, and the tallies behind them. */
import { join } from "node:path";
import { formatRanges, type RoundRecord, WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Attendance, Metric, Reply } from "../core/server.ts";
import { LineFile, type Mark } from "./line_file.ts";

/** The part of a metrics writer that a checkpoint keeps. */
export interface SavedMetrics {
  metrics: Mark;
  rounds: Mark;
  totals: Totals;
}

interface Totals {
  rounds: number;
  skippedErrors: number;
  /** By name: the server's last value, or else the last round's mean over the clients. */
  latest: Map<string, number>;
  serverNames: Set<string>;
  files: Record<string, string>;
  details: Record<string, unknown>;
}

/** The round under way. */
class RoundCounts {
  asked = 0;
  bytesDown = 0;
  bytesUp = 0;
  readonly who: Record<keyof Attendance, number[]> = {
    counted: [],
    late: [],
    dropped: [],
    failed: [],
  };
  readonly means = new Map<string, { sum: number; weight: number }>();
  /** The metrics that the server has recorded. */
  readonly serverNames = new Set<string>();

  get done(): number {
    return Object.values(this.who).reduce((sum, indices) => sum + indices.length, 0);
  }
}

export class MetricsWriter {
  totals: Totals = {
    rounds: 0,
    skippedErrors: 0,
    latest: new Map(),
    serverNames: new Set(),
    files: {},
    details: {},
  };
  roundCounts: RoundCounts = new RoundCounts();
  readonly listeners: ((metric: Metric) => void)[] = [];
  readonly #metrics: LineFile;
  readonly #rounds: LineFile;

  constructor(workspace: string) {
    this.#metrics = new LineFile(join(workspace, ENTRIES.metrics));
    this.#rounds = new LineFile(join(workspace, ENTRIES.rounds));
  }

  /** The path of a file that no longer begins with what a checkpoint saw in it, if there is one. */
  static mismatch(workspace: string, saved: SavedMetrics): string | undefined {
    const pathOf = (file: "metrics" | "rounds"): string => join(workspace, ENTRIES[file]);
    const file = (["metrics", "rounds"] as const)
      .find((file) => !LineFile.reaches(pathOf(file), saved[file]));
    return file && pathOf(file);
  }

  /** `weight` is the client's weight in the mean that the console shows. */
  metric(metric: Metric, weight = 1): void {
    const { site, name, value } = metric;
    this.#metrics.add(JSON.stringify(metric));
    if (site === "server") {
      this.totals.latest.set(name, value);
      this.totals.serverNames.add(name);
      this.roundCounts.serverNames.add(name);
    } else if (weight > 0) {
      const mean = this.roundCounts.means.get(name) ?? { sum: 0, weight: 0 };
      mean.sum += weight * value;
      mean.weight += weight;
      this.roundCounts.means.set(name, mean);
    }
    for (const listener of this.listeners) listener(metric);
  }

  reply(
    { site, index, update, bytesDown, bytesUp }: Reply,
    as: keyof Attendance,
    round: number,
  ): void {
    this.roundCounts.who[as].push(index);
    this.roundCounts.bytesDown += bytesDown;
    this.roundCounts.bytesUp += bytesUp;
    if (as === "failed") this.totals.skippedErrors++;
    if (as !== "counted" || !update) return;
    for (const name in update.metrics) {
      this.metric({ round, site, name, value: update.metrics[name] }, update.steps);
    }
  }

  /** Writes the round's lines. The caller starts the next tally with `reset`. */
  endRound(workflow: string, round: number, time: number, withCosts: boolean): void {
    const { who, means, bytesDown, bytesUp } = this.roundCounts;
    const { latest, serverNames } = this.totals;
    for (const [name, { sum, weight }] of means) {
      if (!serverNames.has(name)) latest.set(name, sum / weight);
    }
    if (withCosts) {
      const costs = { simulated_seconds: time, bytes_down: bytesDown, bytes_up: bytesUp };
      for (const [name, value] of Object.entries(costs)) {
        this.metric({ round, site: "server", name, value });
      }
    }
    const record: RoundRecord = {
      workflow,
      round,
      time,
      counted: formatRanges(who.counted),
      late: formatRanges(who.late),
      dropped: formatRanges(who.dropped),
      failed: formatRanges(who.failed),
    };
    this.#rounds.add(JSON.stringify(record));
    this.#metrics.flush();
    this.#rounds.flush();
  }

  reset(): void {
    this.roundCounts = new RoundCounts();
  }

  save(): SavedMetrics {
    return { metrics: this.#metrics.flush(), rounds: this.#rounds.flush(), totals: this.totals };
  }

  restore({ metrics, rounds, totals }: SavedMetrics): void {
    this.#metrics.rewind(metrics);
    this.#rounds.rewind(rounds);
    this.totals = totals;
    this.reset();
  }

  close(): void {
    using _metrics = this.#metrics, _rounds = this.#rounds;
  }
}

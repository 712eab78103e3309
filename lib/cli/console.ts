/** What a person sees of a run: messages, a line for each round, a progress bar and a summary. */
import { join } from "node:path";
import { CONSOLE, LEVELS, type LogEntry, plural } from "../core/log.ts";
import { formatEntry } from "../workspace/log_writer.ts";
import type { Progress } from "../simulator/options.ts";
import type { Ending } from "../simulator/run.ts";
import type { LogMode } from "./log_mode.ts";
import { modelMetrics, ProgressBar } from "./progress_bar.ts";
import {
  fill,
  formatSeconds,
  isInteractive,
  paint,
  plain,
  shortPath,
  type Stream,
  widthOf,
  wrap,
  write,
} from "./terminal.ts";

/** When thousands of clients fail alike, the console shows this many in a round and the logs all. */
const WARNINGS_PER_ROUND = 20;

export class RunConsole {
  readonly #mode: LogMode;
  /** Under `--json`, standard output is kept for the result. */
  readonly #json: boolean;
  readonly #bar?: ProgressBar;
  #warnings = 0;

  constructor(mode: LogMode, json: boolean) {
    this.#mode = mode;
    this.#json = json;
    if (!json && isInteractive(Deno.stdout)) this.#bar = new ProgressBar();
  }

  get #stream(): Stream {
    return this.#json ? Deno.stderr : Deno.stdout;
  }

  /** Prints text as it stands, such as what a user's code wrote. */
  #echo(text: string, stream: Stream = this.#stream): void {
    this.#bar?.clear();
    write(stream, `${text}\n`);
  }

  print(line: string, stream: Stream = this.#stream): void {
    this.#echo(wrap(line, widthOf(stream)), stream);
  }

  /** Prints a line that is broken only between its parts. */
  printParts(parts: string[]): void {
    this.print(fill(parts, "  ", "  ", widthOf(this.#stream)));
  }

  readonly onLog = (entry: LogEntry): void => {
    const { site, source, level, message } = entry;
    const { least, full } = this.#mode;
    const warning = LEVELS[level] >= LEVELS.WARNING;
    if (source === CONSOLE) return this.#echo(message, warning ? Deno.stderr : undefined);
    if (LEVELS[level] < least) return;
    if (full) return this.#echo(plain(formatEntry(entry)));
    const text = plain(site === "server" ? message : `${site}: ${message}`);
    if (!warning) return this.print(text);
    if (++this.#warnings > WARNINGS_PER_ROUND) return;
    this.print(
      `${paint("yellow", level === "ERROR" ? "error:" : "notice:", Deno.stderr)} ${text}`,
      Deno.stderr,
    );
  };

  readonly onProgress = (progress: Progress): void => {
    this.#bar?.update(progress);
    if (!progress.roundOver) return;
    this.#flushWarnings();
    if (this.#json || !this.#mode.rounds) return;
    const { workflow, round, roundsDone, numRounds, clientsCounted, clientsAsked, metrics } =
      progress;
    if (numRounds === 0) {
      return this.print(`${plain(workflow)}: ${clientsCounted}/${clientsAsked} tasks`);
    }
    const [width, clock] = [String(numRounds).length, metrics.simulated_seconds];
    const { measured = Object.keys(metrics) } = progress;
    this.printParts([
      `Round ${String(round).padStart(width)} ${
        paint("dim", `[${String(roundsDone).padStart(width)}/${numRounds}]`)
      }`,
      `${clientsCounted}/${clientsAsked} clients`,
      ...modelMetrics(Object.fromEntries(measured.map((name) => [name, metrics[name]]))).slice(
        0,
        5,
      ),
      ...clock > 0 ? [`at ${formatSeconds(clock)}`] : [],
    ]);
  };

  #flushWarnings(): void {
    const hidden = this.#warnings - WARNINGS_PER_ROUND;
    if (hidden > 0) {
      this.print(`${plural(hidden, "more notice")} can be read in the logs.`, Deno.stderr);
    }
    this.#warnings = 0;
  }

  close(): void {
    this.#flushWarnings();
    this.#bar?.close();
  }

  summarize({ record, workspace }: Ending): void {
    if (this.#json) {
      return this.#echo(JSON.stringify({ ...record, workspace }, null, 2), Deno.stdout);
    }
    const { status, job, rounds, clients, seconds, simulatedSeconds, skippedErrors } = record;
    const verdict = { finished: "Finished", failed: "Failed", interrupted: "Interrupted" }[status];
    const simulated = simulatedSeconds > 0 ? ` (${formatSeconds(simulatedSeconds)} simulated)` : "";
    // Some jobs, such as those for statistics, have no rounds.
    const extent = rounds > 0
      ? `${status === "finished" ? ":" : " after"} ${plural(rounds, "round")}`
      : "";
    this.print(
      `${paint(status === "finished" ? "green" : "red", verdict)} ${plain(job)}${extent} ` +
        `with ${plural(clients, "client")} in ${formatSeconds(seconds)}${simulated}; ` +
        `seed ${record.seed}, aggregation on ${record.aggregate === "cpu" ? "the CPU" : "WebGPU"}.`,
    );
    const rows = Object.entries({ ...record.files, log: join("server", "log.txt") })
      .map(([what, path]) => [what, shortPath(join(workspace, path))]);
    if (skippedErrors > 0) rows.unshift(["skipped", plural(skippedErrors, "client error")]);
    const metrics = modelMetrics(record.metrics).slice(0, 8);
    if (metrics.length > 0) rows.unshift(["metrics", ...metrics]);
    const width = Math.max(...rows.map(([what]) => what.length));
    for (const [what, ...items] of rows) {
      const parts = items.map((item, i) => plain(item) + (i < items.length - 1 ? "," : ""));
      parts[0] = `  ${paint("dim", what.padEnd(width))}  ${parts[0]}`;
      this.print(fill(parts, " ", " ".repeat(width + 4), widthOf(this.#stream)));
    }
  }
}

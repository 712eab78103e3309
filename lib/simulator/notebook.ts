/** In a notebook: a run's progress, and then its curves, as the output of the cell. */
import { isAbsolute, relative } from "node:path";
import { messageOf } from "../core/errors.ts";
import { COSTS } from "../report/curves.ts";
import { clip, markup } from "../report/html.ts";
import { count, formatNumber } from "../report/numbers.ts";
import { readRun } from "../report/run.ts";
import { checkOptions, type Progress, type SimulateOptions } from "./options.ts";
import { type Ending, type RunHooks, runJob } from "./run.ts";

const REDRAW_MS = 150;

type Bundle = Record<string, string>;

/** Displays a MIME bundle, or replaces the one that has the same id. */
type Display = (data: Bundle, id: string, replace: boolean) => void | Promise<void>;

const displayInDeno: Display = (data, id, replace) =>
  Deno.jupyter.broadcast(replace ? "update_display_data" : "display_data", {
    data,
    metadata: {},
    transient: { display_id: id },
  });

function listMetrics(metrics: Record<string, number | null>): string[] {
  return Object.entries(metrics).filter(([name]) => !COSTS.includes(name)).slice(0, 4)
    .map(([name, value]) => `${clip(name)} ${formatNumber(value ?? NaN)}`);
}

function progressBundle(progress: Progress): Bundle {
  const { workflow, roundsDone, numRounds, roundOver, clientsDone, clientsAsked } = progress;
  const ofRound = clientsDone / clientsAsked || 0;
  const fraction = numRounds > 0 ? (roundsDone + (roundOver ? 0 : ofRound)) / numRounds : ofRound;
  const text = [
    numRounds > 0 ? `round ${roundsDone + (roundOver ? 0 : 1)}/${numRounds}` : clip(workflow),
    `${clientsDone}/${clientsAsked} clients`,
    ...listMetrics(progress.metrics),
  ].join(" · ");
  const bar = markup`<progress max="1" value="${fraction.toFixed(3)}"></progress> ${text}`;
  return { "text/plain": text, "text/html": bar.text };
}

/** One line that says how a run ended. */
export function describeEnding({ record, workspace }: Ending): string {
  const { job, status, rounds, clients, metrics } = record;
  const short = relative(Deno.cwd(), workspace);
  const extent = rounds > 0 ? `: ${count(rounds, "round")}` : "";
  return [
    `${clip(job)} ${status}${extent} with ${count(clients, "client")}`,
    ...listMetrics(metrics),
    `results in ${short.startsWith("..") || isAbsolute(short) ? workspace : short || "."}`,
  ].join(" · ");
}

/** One output of a cell, which is replaced as the run goes on. */
class CellOutput {
  readonly #id = crypto.randomUUID();
  #shown = false;
  #drawn = -Infinity;
  #waiting?: Progress;
  #timer?: ReturnType<typeof setTimeout>;

  constructor(private readonly display: Display) {}

  async #show(data: Bundle): Promise<void> {
    const replace = this.#shown;
    this.#shown = true;
    try {
      await this.display(data, this.#id, replace);
    } catch {
      // A display that cannot be updated must not stop the run.
    }
  }

  #draw(): void {
    this.#cancel();
    this.#drawn = performance.now();
    if (this.#waiting) this.#show(progressBundle(this.#waiting));
  }

  update(progress: Progress): void {
    this.#waiting = progress;
    const wait = this.#drawn + REDRAW_MS - performance.now();
    if (wait <= 0) this.#draw();
    else this.#timer ??= setTimeout(() => this.#draw(), wait);
  }

  /** Puts the curves in the place of the progress bar. */
  async finish(ending: Ending): Promise<void> {
    this.#cancel();
    const text = describeEnding(ending);
    try {
      const { renderCurves }: typeof import("../report/svg.ts") = await import(
        import.meta.resolve("../report/svg.ts")
      );
      const svg = renderCurves(readRun(ending.workspace, ending.record));
      await this.#show(
        svg
          ? { "image/svg+xml": svg, "text/plain": text }
          : { "text/plain": "There are no curves: no metric was recorded in more than one round." },
      );
    } catch (error) {
      await this.#show({ "text/plain": `No curves were drawn. ${messageOf(error)}` });
    }
  }

  #cancel(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}

export function runInCell(
  options: SimulateOptions,
  hooks: RunHooks,
  display: Display = displayInDeno,
): Promise<Ending> {
  checkOptions(options);
  const output = new CellOutput(display);
  const onProgress = (progress: Progress): void => {
    output.update(progress);
    options.onProgress?.(progress);
  };
  return runJob({ ...options, onProgress }, {
    ...hooks,
    async onEnd(ending) {
      await output.finish(ending);
      await hooks.onEnd?.(ending);
    },
  });
}

/** A cell whose value is `result` then prints one line, and not every weight and metric. */
export function summarizeInCell<T>(result: T, ending: Ending): T {
  const bundle = { "text/plain": describeEnding(ending) };
  return Object.defineProperty(result, Deno.jupyter.$display, { value: () => bundle });
}

import { beforeDebuggerPrompt, debuggerHasTerminal } from "../core/debugging.ts";
import type { Progress } from "../simulator/options.ts";
import { fill, formatSeconds, formatValue, paint, plain, widthOf, write } from "./terminal.ts";

const REDRAW_MS = 100;
const BAR_CELLS = 20;
const CLEAR_LINE = "\r\x1b[K";

/** The metrics that are about the model, not about the cost of a round. */
export function modelMetrics(metrics: Record<string, number | null>): string[] {
  return Object.entries(metrics).filter(([name]) =>
    !/^(simulated_seconds|bytes_(up|down))$/.test(name)
  )
    .map(([name, value]) => `${plain(name).replaceAll("\n", " ")} ${formatValue(value ?? NaN)}`);
}

/** The part of a workflow that is done, from 0 to 1. */
function fractionOf(
  { roundsDone, numRounds, clientsDone, clientsAsked, roundOver }: Progress,
): number {
  const ofRound = clientsAsked > 0 ? Math.min(1, clientsDone / clientsAsked) : 0;
  return numRounds === 0
    ? ofRound
    : Math.min(1, (roundsDone + (roundOver ? 0 : ofRound)) / numRounds);
}

/** One line at the foot of a terminal, redrawn as a run goes on. */
export class ProgressBar {
  #progress?: Progress;
  /** Where the workflow was when it was first seen, which after a resume is not its start. */
  #first = { workflow: "", fraction: 0, time: 0 };
  #last = { fraction: 0, time: 0 };
  #drawn = false;
  readonly #timer = setInterval(() => this.draw(), REDRAW_MS);
  readonly #debugging = beforeDebuggerPrompt(() => this.clear());

  update(progress: Progress): void {
    const now = { fraction: fractionOf(progress), time: performance.now() };
    if (progress.workflow !== this.#first.workflow) {
      this.#first = { workflow: progress.workflow, ...now };
    }
    if (now.fraction !== this.#last.fraction) this.#last = now;
    this.#progress = progress;
  }

  #timeLeft(): string[] {
    const pace = (this.#last.time - this.#first.time) /
      (this.#last.fraction - this.#first.fraction);
    if (!(pace > 0 && pace < Infinity)) return [];
    const ms = pace * (1 - this.#last.fraction) - (performance.now() - this.#last.time);
    return [`${formatSeconds(Math.max(0, ms / 1000))} left`];
  }

  draw(): void {
    if (!this.#progress || debuggerHasTerminal()) return;
    const { roundsDone, numRounds, roundOver, clientsDone, clientsAsked, metrics, workflow } =
      this.#progress;
    const columns = widthOf(Deno.stdout);
    const parts = [
      numRounds > 0 ? `round ${roundsDone + (roundOver ? 0 : 1)}/${numRounds}` : plain(workflow),
      `${clientsDone}/${clientsAsked} clients`,
      ...modelMetrics(metrics).slice(0, 1),
      ...this.#timeLeft(),
    ];
    // Keep the bar within one line, since a line that wraps cannot be redrawn.
    const [text] = fill(parts, "  ", "", columns - 2).split("\n");
    const cells = Math.max(0, Math.min(BAR_CELLS, columns - text.length - 2));
    const filled = Math.round(cells * fractionOf(this.#progress));
    const bar = paint("green", "█".repeat(filled)) + paint("dim", "░".repeat(cells - filled));
    write(Deno.stdout, `${CLEAR_LINE}${bar} ${text.slice(0, columns - cells - 2)}`);
    this.#drawn = true;
  }

  clear(): void {
    if (this.#drawn) write(Deno.stdout, CLEAR_LINE);
    this.#drawn = false;
  }

  close(): void {
    clearInterval(this.#timer);
    this.#debugging[Symbol.dispose]();
    this.#progress = undefined;
    this.clear();
  }
}

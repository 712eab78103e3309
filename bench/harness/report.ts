/** Prints the Markdown table as its rows finish, and keeps a JSON copy up to date. */
import { join } from "node:path";
import { writeAtomic } from "../../lib/formats/files.ts";
import type { Options } from "./options.ts";
import { CACHE } from "./paths.ts";
import { figure, type Row } from "./rows.ts";

const METHOD = "Times are medians of interleaved runs, and of the whole process. The time of a " +
  "step is that of the rounds after the second, divided by one core's steps. Memory is the " +
  "sampled peak of the proportional set size (PSS), summed over all processes, or the first " +
  "process's peak resident size if that is more. 1 MB is 10⁶ bytes, but a 64 MB model has 2²⁴ " +
  "float32 numbers.";

function printCells(...cells: (string | undefined)[]): void {
  console.log(`| ${cells.map((cell) => cell ?? "–").join(" | ")} |`);
}

export class Report {
  readonly #rows: Row[] = [];
  readonly #failures: Record<string, string> = {};
  readonly #path: string;

  constructor(private readonly setup: Record<string, string>, private readonly options: Options) {
    const stamp = new Date().toISOString().replace(/:|\.\d+/g, "");
    this.#path = join(CACHE, `${options.quick ? "quick" : "results"}-${stamp}.json`);
    if (options.quick) console.log("Quick mode: sizes are tiny, whatever a row says.\n");
    for (const [name, value] of Object.entries(setup)) console.log(`- ${name}: ${value}`);
    console.log();
    printCells("Workload", "Covey", "Peer", "Ratio", "Target", "Result");
    printCells(...Array<string>(6).fill("---"));
  }

  add(measured: Row): void {
    const row = this.options.quick ? { ...measured, met: undefined } : measured;
    const { workload, covey, peer, ratio, wholeRatio, target, met } = row;
    const verdict = met === undefined ? target && "not judged" : met ? "met" : "MISSED";
    const whole = wholeRatio ? ` (whole process: ${figure(wholeRatio)})` : "";
    printCells(workload, covey, peer, ratio ? figure(ratio) + whole : undefined, target, verdict);
    this.#rows.push(row);
    this.#save();
  }

  fail(workload: string, message: string): void {
    printCells(workload, ...Array<undefined>(4), "FAILED");
    console.error(message);
    this.#failures[workload] = message;
    this.#save();
  }

  finish(): void {
    console.log(`\n${METHOD}\n`);
    for (const { workload, note } of this.#rows) if (note) console.log(`- ${workload}: ${note}`);
    console.error(`\nSaved every run in ${this.#path}`);
  }

  #save(): void {
    const { setup, options } = this;
    const record = { setup, options, rows: this.#rows, failures: this.#failures };
    writeAtomic(this.#path, `${JSON.stringify(record, null, 2)}\n`);
  }
}

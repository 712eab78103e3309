/** What a person sees of a sweep: a line for each run, then the table. */
import { InputError } from "../core/errors.ts";
import { CONSOLE, LEVELS, type LogEntry, plural, redirectConsole } from "../core/log.ts";
import { findJobScript } from "../job/script.ts";
import { sameRunNotes, targetNote } from "../report/sweep_summary.ts";
import { sweepTable } from "../report/sweep_tables.ts";
import { runSweep, type SweepEnding, type SweepHooks, type SweepOptions } from "../sweep/sweep.ts";
import { parseAxes } from "../sweep/grid.ts";
import { RunConsole } from "./console.ts";
import type { RunFlags } from "./flags.ts";
import { startWatchdog, watchInterrupts } from "./interrupt.ts";
import { gatherNats, type NatsFlags } from "./nats_flags.ts";
import { modelMetrics } from "./progress_bar.ts";
import { STATUS } from "./status.ts";
import {
  paint,
  plain,
  print,
  printError,
  printNotice,
  shortPath,
  widthOf,
  wrap,
} from "./terminal.ts";

export type SweepFlags =
  & RunFlags
  & NatsFlags
  & Pick<SweepOptions, "workspace" | "seeds" | "target" | "svg">;

const FAREWELL = "Interrupted. Run the same command again to go on.";
const QUIET = { least: LEVELS.WARNING, full: false, rounds: false };

function summarize({ summary, files, notices }: SweepEnding): void {
  const width = widthOf(Deno.stdout);
  const { blocks, notes } = sweepTable(summary, width);
  for (const [head, ...rows] of blocks) print(["", paint("bold", head), ...rows].join("\n"));
  const remarks = [...notes, targetNote(summary) ?? [], ...sameRunNotes(summary)].flat();
  if (remarks.length > 0) print(`\n${wrap(plain(remarks.join("\n")), width)}`);
  print("");
  for (const [what, path] of Object.entries(files)) {
    print(`  ${paint("dim", what.padEnd(8))}  ${plain(shortPath(path))}`);
  }
  notices.forEach(printNotice);
}

export async function sweepCommand(job: string, { set, ...flags }: SweepFlags): Promise<number> {
  const script = findJobScript(job);
  if (script) {
    throw new InputError(
      `${script}: a sweep takes a job folder, not a script. Export the job, as with ` +
        `"python ${script} --export --export-dir DIR", and sweep the folder that appears in DIR.`,
    );
  }
  const signal = watchInterrupts();
  const display = new RunConsole(QUIET, false);
  const notices = new Set<string>();
  const onLog = (entry: LogEntry): void => {
    // What is said of the job itself would otherwise be said again for every run.
    if (entry.site === "server" && entry.level === "WARNING" && entry.source !== CONSOLE) {
      if (notices.has(entry.message)) return;
      notices.add(entry.message);
    }
    display.onLog(entry);
  };
  redirectConsole((level, message) =>
    onLog({ time: Date.now(), site: "server", source: CONSOLE, level, message })
  );
  const hooks: SweepHooks = {
    onBusyThread: (timeout) => startWatchdog({ timeout, interruptMessage: FAREWELL }),
    onRun({ number, total, label, status, result, error }) {
      display.printParts([
        paint("dim", `[${`${number}`.padStart(`${total}`.length)}/${total}]`),
        plain(label),
        paint(status === "finished" ? "green" : status === "skipped" ? "dim" : "red", status),
        ...modelMetrics(result?.summary.metrics ?? {}).slice(0, 2),
      ]);
      if (status === "failed" && error) printError(error);
    },
  };
  try {
    const { onProgress } = display;
    const options = { ...gatherNats(flags), job, axes: parseAxes(set), signal, onLog, onProgress };
    const ending = await runSweep(options, hooks).finally(() => display.close());
    summarize(ending);
    if (ending.status === "interrupted") print(FAREWELL);
    if (ending.status === "failed") {
      printError(`${plural(ending.summary.troubles.length, "run")} failed.`);
    }
    return STATUS[ending.status];
  } catch (error) {
    if (!signal.aborted) throw error;
    print(FAREWELL);
    return STATUS.interrupted;
  }
}

/** The functions of the Python package. python_package/covey/_call.py is the other end. */
import { join } from "node:path";
import { CoveyError } from "../core/errors.ts";
import { CONSOLE, LEVELS, redirectConsole } from "../core/log.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { writeAtomic } from "../formats/files.ts";
import { encodeNpz } from "../formats/tensors/npz.ts";
import { setCallerExport } from "../python_bridge/caller_export.ts";
import { COMMAND, type RecordedOptions } from "../simulator/command.ts";
import { describeEnding, runInCell } from "../simulator/notebook.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { type RunHooks, runJob } from "../simulator/run.ts";
import { runAny } from "../simulator/simulate.ts";
import { RunConsole } from "./console.ts";
import { startWatchdog, watchInterrupts } from "./interrupt.ts";
import { print } from "./terminal.ts";

const MARK = "\x1ecovey:";

interface Call {
  /** Where the request is, and where large results go. */
  folder: string;
  signal: AbortSignal;
  /** Sends an event, and waits until Python has dealt with it. */
  ask(event: object): Promise<void>;
}

interface SimulateArguments {
  options: SimulateOptions;
  progress: "lines" | "notebook" | "events" | "none";
  /** Whether the job's folder or its model goes when the call ends, so that no command repeats the run. */
  temporaryJob: boolean;
}

function send(event: object): void {
  print(MARK + JSON.stringify(event));
}

async function simulate(
  { options: given, progress, temporaryJob }: SimulateArguments,
  { folder, signal, ask }: Call,
): Promise<unknown> {
  setCallerExport(async (request) => {
    const path = join(folder, "model.onnx");
    await ask({ export: request, path });
    return path;
  });
  const mode = { least: LEVELS.WARNING, full: false, rounds: progress === "lines" };
  const display = new RunConsole(mode, false);
  redirectConsole((level, message) =>
    display.onLog({ time: Date.now(), site: "server", source: CONSOLE, level, message })
  );
  const options: RecordedOptions = {
    ...given,
    ...temporaryJob && { [COMMAND]: null },
    signal,
    onLog: display.onLog,
    onProgress(news) {
      display.onProgress(news);
      if (progress === "events" && news.roundOver) send({ progress: news });
    },
  };
  const hooks: RunHooks = {
    onBusyThread: (timeout) => startWatchdog({ timeout, interruptMessage: "Interrupted." }),
    // Once the workspace is free, another run may replace these.
    onEnd({ workspace, record }) {
      if (record.status !== "finished") return;
      for (const name of [ENTRIES.metrics, ...record.files.report ? [ENTRIES.report] : []]) {
        Deno.copyFileSync(join(workspace, name), join(folder, name));
      }
    },
  };
  const ending = await runAny(
    options,
    (run) =>
      progress === "notebook"
        ? runInCell(run, hooks, (data, id, replace) => send({ display: data, id, replace }))
        : runJob(run, hooks),
  ).finally(() => display.close());
  const { record, workspace, weights, error } = ending;
  if (record.status !== "finished") throw error;
  writeAtomic(join(folder, "weights.npz"), encodeNpz(weights));
  const summary = describeEnding(ending);
  if (progress === "lines") display.print(summary);
  return { record: { ...record, details: undefined }, workspace, summary };
}

const FUNCTIONS: Record<string, (args: never, call: Call) => Promise<unknown>> = { simulate };

export async function pythonCall(folder: string): Promise<void> {
  const abandoned = new AbortController();
  let answered = (): void => {};
  (async () => {
    while (await Deno.stdin.read(new Uint8Array(1))) answered();
  })().finally(() => abandoned.abort());
  const ask = (event: object): Promise<void> =>
    new Promise((resolve) => {
      answered = resolve;
      send({ ...event, awaited: true });
    });
  const signal = AbortSignal.any([watchInterrupts(), abandoned.signal]);
  const request = JSON.parse(Deno.readTextFileSync(join(folder, "request.json")));
  const call = { folder, signal, ask };
  try {
    const value = await FUNCTIONS[request.function](request.arguments as never, call);
    send({ outcome: "value", value });
  } catch (error) {
    if (signal.aborted) return send({ outcome: "interrupted" });
    if (!(error instanceof CoveyError)) throw error;
    send({ outcome: "error", name: error.name, message: error.message });
  }
}

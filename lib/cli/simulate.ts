import { messageOf } from "../core/errors.ts";
import { CONSOLE, LEVELS, redirectConsole } from "../core/log.ts";
import { findJobScript } from "../job/script.ts";
import { shellCommand } from "../report/shell.ts";
import { resumeCommandFor } from "../simulator/command.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { type Ending, runJob } from "../simulator/run.ts";
import type { Command } from "./commander.ts";
import { RunConsole } from "./console.ts";
import {
  addJobFlags,
  addRunFlags,
  addScriptArguments,
  parseAssignments,
  type RunFlags,
} from "./flags.ts";
import { startWatchdog, watchInterrupts } from "./interrupt.ts";
import { coveyCommand } from "./invocation.ts";
import { parseLogMode } from "./log_mode.ts";
import { addNatsFlags, gatherNats, type NatsFlags } from "./nats_flags.ts";
import { type SetStatus, STATUS } from "./status.ts";
import { printError, printNotice, write } from "./terminal.ts";

const EXAMPLES = `
NVFlare's spellings work too: simulator, -gpu, --n_clients, --max_clients and
--end_run_for_all. Name a job before --help to see its settings.

Examples:
  covey simulate hello-numpy-sag -n 8 -t 8
  covey simulate digits -n 20 --set algorithm=scaffold --set partition=labels:2
  covey simulate my-job -c alice,bob -gpu 0,1 -w runs/first
  covey simulate my-job -c alice,bob -gpu 0,1 -w runs/first --resume
  covey simulate job.py -w runs/second -- --num_rounds 5

Exit status: 0 finished, 1 the run failed, 2 bad usage or an invalid job,
130 interrupted.`;

type Flags = RunFlags & NatsFlags & { logConfig?: string; json?: boolean };

function resumeAdvice(options: SimulateOptions): string {
  const command = shellCommand([...coveyCommand(), ...resumeCommandFor(options)]);
  return `To go on from the last checkpoint:\n  ${command}`;
}

/** One run on the console, from its first round to its summary. */
async function show(
  options: SimulateOptions,
  logConfig: string | undefined,
  json: boolean,
  advice: string,
): Promise<Ending> {
  const mode = parseLogMode(logConfig ?? (Deno.env.get("FL_LOG_LEVEL") || "concise"), printNotice);
  const display = new RunConsole(mode, json);
  const { onLog, onProgress } = display;
  redirectConsole((level, message) =>
    onLog({ time: Date.now(), site: "server", source: CONSOLE, level, message })
  );
  const verbose = mode.least <= LEVELS.DEBUG;
  const ending = await runJob({ ...options, verbose, onLog, onProgress }, {
    onBusyThread: (timeout) =>
      startWatchdog({ timeout, interruptMessage: `Interrupted. ${advice}` }),
  }).finally(() => display.close());
  const { status } = ending.record;
  if (status === "failed") printError(messageOf(ending.error));
  display.summarize(ending);
  if (status === "interrupted" && ending.resumable) display.print(advice);
  return ending;
}

async function simulateCommand(
  job: string,
  args: string[],
  { logConfig, json = false, ...flags }: Flags,
): Promise<number> {
  const signal = watchInterrupts();
  const options = { ...gatherNats(flags), job, args, set: parseAssignments(flags.set), signal };
  const advice = resumeAdvice(options);
  const say = (line: string): void => write(json ? Deno.stderr : Deno.stdout, `${line}\n`);
  const script = findJobScript(job);
  if (script) {
    const { scriptCommand }: typeof import("./script_command.ts") = await import(
      import.meta.resolve("./script_command.ts")
    );
    let last: Ending | undefined;
    const status = await scriptCommand(script, options, {
      output: json ? "stderr" : "terminal",
      run: async (run, ownLogConfig) =>
        last = await show(run, logConfig ?? ownLogConfig, json, advice),
    });
    if (signal.aborted && last?.record.status !== "interrupted") {
      if (!last) say("Interrupted before the run began.");
      else say(last.resumable ? `Interrupted. ${advice}` : "Interrupted.");
    }
    return status;
  }
  try {
    return STATUS[(await show(options, logConfig, json, advice)).record.status];
  } catch (error) {
    if (!signal.aborted) throw error;
    say(`Interrupted before the run began. ${advice}`);
    return STATUS.interrupted;
  }
}

export function addSimulate(program: Command, setStatus: SetStatus): void {
  const command = program.command("simulate").alias("simulator").description("run a job")
    .option("-w, --workspace <dir>", "where results go (default: simulator_workspace)");
  addNatsFlags(
    addRunFlags(addScriptArguments(addJobFlags(command)))
      .option("--resume", "go on from the workspace's last checkpoint")
      .option("-l, --log-config <mode>", "concise (default), msg_only, full, verbose, or a level")
      .option("--json", "print only the result, as JSON"),
  )
    .addHelpText("after", EXAMPLES)
    .action(async (job: string, args: string[], flags: Flags) =>
      setStatus(await simulateCommand(job, args, flags))
    );
}

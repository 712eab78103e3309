import { messageOf } from "../core/errors.ts";
import { CONSOLE, LEVELS, redirectConsole } from "../core/log.ts";
import { shellCommand } from "../report/shell.ts";
import { commandFor } from "../simulator/command.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { runJob } from "../simulator/run.ts";
import type { Command } from "./commander.ts";
import { RunConsole } from "./console.ts";
import { addJobFlags, addRunFlags, parseAssignments, type RunFlags } from "./flags.ts";
import { startWatchdog, watchInterrupts } from "./interrupt.ts";
import { coveyCommand } from "./invocation.ts";
import { parseLogMode } from "./log_mode.ts";
import { addNatsFlags, gatherNats, type NatsFlags } from "./nats_flags.ts";
import { type SetStatus, STATUS } from "./status.ts";
import { printError, write } from "./terminal.ts";

const EXAMPLES = `
NVFlare's spellings work too: simulator, -gpu, --n_clients, --max_clients, --end_run_for_all.

Examples:
  covey simulate jobs/hello-numpy-sag -n 8 -t 8
  covey simulate jobs/digits -n 20 --set algorithm=scaffold --set partition=dirichlet:0.5
  covey simulate my-job -c alice,bob -gpu 0,1 -w runs/first
  covey simulate my-job -c alice,bob -gpu 0,1 -w runs/first --resume

Exit status: 0 finished, 1 the run failed, 2 bad usage or an invalid job, 130 interrupted.`;

type Flags = RunFlags & NatsFlags & { logConfig?: string; json?: boolean };

async function simulateCommand(
  job: string,
  { logConfig, json = false, ...flags }: Flags,
): Promise<number> {
  const signal = watchInterrupts();
  const mode = parseLogMode(
    logConfig ?? (Deno.env.get("FL_LOG_LEVEL") || "concise"),
    (message) => write(Deno.stderr, `notice: ${message}\n`),
  );
  const display = new RunConsole(mode, json);
  const options: SimulateOptions = {
    ...gatherNats(flags),
    job,
    set: parseAssignments(flags.set),
    signal,
    verbose: mode.least <= LEVELS.DEBUG,
    onLog: display.onLog,
    onProgress: display.onProgress,
  };
  const interruptMessage = `To go on from the last checkpoint:\n  ${
    shellCommand([...coveyCommand(), ...commandFor(options)!, "--resume"])
  }`;
  redirectConsole((level, message) =>
    display.onLog({ time: Date.now(), site: "server", source: CONSOLE, level, message })
  );
  try {
    const ending = await runJob(options, {
      onBusyThread: (timeout) =>
        startWatchdog({ timeout, interruptMessage: `Interrupted. ${interruptMessage}` }),
    })
      .finally(() => display.close());
    const { status } = ending.record;
    if (status === "failed") printError(messageOf(ending.error));
    display.summarize(ending);
    if (status === "interrupted") display.print(interruptMessage);
    return STATUS[status];
  } catch (error) {
    if (!signal.aborted) throw error;
    display.print(`Interrupted before the run began. ${interruptMessage}`);
    return STATUS.interrupted;
  }
}

export function addSimulate(program: Command, setStatus: SetStatus): void {
  const command = program.command("simulate").alias("simulator").description("run a job")
    .option("-w, --workspace <dir>", "where results go (default: simulator_workspace)");
  addNatsFlags(
    addRunFlags(addJobFlags(command))
      .option("--resume", "go on from the workspace's last checkpoint")
      .option("-l, --log-config <mode>", "concise (default), msg_only, full, verbose, or a level")
      .option("--json", "print only the result, as JSON"),
  )
    .addHelpText("after", EXAMPLES)
    .action(async (job: string, flags: Flags) => setStatus(await simulateCommand(job, flags)));
}

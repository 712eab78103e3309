import { CoveyError, InputError } from "../core/errors.ts";
import { VERSION } from "../core/version.ts";
import { addCheck } from "./check.ts";
import { Command, CommanderError } from "./commander.ts";
import { addDevices } from "./devices.ts";
import { normalizeFlags } from "./flags.ts";
import { addInit } from "./init.ts";
import { OWN_PYTHON } from "./invocation.ts";
import { addReport } from "./report.ts";
import { addSimulate } from "./simulate.ts";
import { STATUS } from "./status.ts";
import { addSweep } from "./sweep.ts";
import { outputFailure, print, printError, printNotice, widthOf, write } from "./terminal.ts";
import { addWorker } from "./worker.ts";

const EXAMPLES = `
Examples:
  covey simulate hello-numpy-sag -n 8 -t 8
  covey simulate digits -n 10 --set partition=dirichlet:0.5
  covey sweep digits -n 10 --set algorithm=fedavg,scaffold --seeds 3
  covey simulate job.py -- --num_rounds 5
  covey init my-job
  covey simulate digits --help`;

/** After the help of a subcommand that was given a job, lists that job's settings. */
async function addJobHelp({ commands }: Command): Promise<void> {
  const [job] = commands.find((it) => it.args[0] && it.registeredArguments[0]?.name() === "job")
    ?.args ?? [];
  if (!job || job.startsWith("-")) return;
  const { jobHelp }: typeof import("./job_help.ts") = await import(
    import.meta.resolve("./job_help.ts")
  );
  try {
    print(`\n${await jobHelp(job, Math.min(widthOf(Deno.stdout), 100))}`);
  } catch (error) {
    if (!(error instanceof CoveyError)) throw error;
    printNotice(`The job's settings cannot be listed. ${error.message}`);
  }
}

async function runCommand(args: string[]): Promise<number> {
  let status: number = STATUS.finished;
  const program = new Command("covey")
    .description("Simulates federated learning. It runs NVFlare job folders and job.py scripts.")
    .addHelpText("after", EXAMPLES)
    .version(VERSION)
    .configureOutput({
      writeOut: (text) => write(Deno.stdout, text),
      writeErr: (text) => write(Deno.stderr, text),
    })
    // Commander does not wrap descriptions that have fewer than 40 columns, unless told to.
    .configureHelp({ minWidthToWrap: 20 })
    .exitOverride()
    .showHelpAfterError("Add --help to see the usage.")
    .hook("preAction", (_, command) => {
      const takesPython = command.options.some(({ long }) => long === "--python");
      if (OWN_PYTHON && takesPython) command.opts().python ??= OWN_PYTHON;
    });
  for (const add of [addSimulate, addCheck, addSweep, addReport, addInit, addDevices, addWorker]) {
    add(program, (code) => status = code);
  }
  program.command("python-call <folder>", { hidden: true }).action(async (folder: string) => {
    const { pythonCall }: typeof import("./python_call.ts") = await import(
      import.meta.resolve("./python_call.ts")
    );
    await pythonCall(folder);
  });
  try {
    await program.parseAsync(normalizeFlags(args), { from: "user" });
    return status;
  } catch (error) {
    if (error instanceof CommanderError) {
      if (error.code === "commander.helpDisplayed") await addJobHelp(program);
      const script = args.find((arg) => /^[^-=][^=]*\.py$/.test(arg));
      if (script && error.code === "commander.unknownOption") {
        printNotice(`The script's own arguments go after --, as in: ${script} -- --name value`);
      }
      return error.exitCode === 0 ? STATUS.finished : STATUS.invalid;
    }
    if (!(error instanceof CoveyError)) throw error;
    printError(error.message);
    return error instanceof InputError ? STATUS.invalid : STATUS.failed;
  }
}

/** Runs a command line, and gives its exit status. */
export async function main(args: string[]): Promise<number> {
  const status = await runCommand(args);
  const failure = outputFailure();
  if (!failure) return status;
  printError(failure);
  return status === STATUS.finished ? STATUS.failed : status;
}

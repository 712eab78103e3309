/** The flags that say what to run, which several subcommands share. */
import { parseValue } from "../job/variables.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { type Command, InvalidArgumentError, Option } from "./commander.ts";
import { OWN_PYTHON } from "./invocation.ts";

/** NVFlare's spellings as Commander's: `-gpu` as `--gpu`, and `--n_clients` as `--n-clients`. */
export function normalizeFlags(args: string[]): string[] {
  const end = args.includes("--") ? args.indexOf("--") : args.length;
  return args.map((arg, i) =>
    i > end
      ? arg
      : arg.replace(/^-gpu(?==|$)/, "--gpu").replace(/^--[a-z_-]+/, (flag) =>
        flag.replaceAll("_", "-"))
  );
}

export function wholeNumber(least: number): (text: string) => number {
  return (text) => {
    if (/^[+-]?\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(
      `Give a whole number${least > -Infinity ? `, ${least} or more` : ""}.`,
    );
  };
}

function seconds(text: string): number {
  if (text.trim() !== "" && Number(text) >= 0 && Number.isFinite(Number(text))) return Number(text);
  throw new InvalidArgumentError("Give a number of seconds, or 0 for no limit.");
}

/** Each `--set` as its key and its text. */
export type Assignments = [key: string, text: string][];

function assignment(text: string, earlier: Assignments = []): Assignments {
  const equals = text.indexOf("=");
  if (equals < 1) throw new InvalidArgumentError("Write it as KEY=VALUE.");
  return [...earlier, [text.slice(0, equals), text.slice(equals + 1)]];
}

/** The values of `addJobFlags` and `addRunFlags`. */
export type RunFlags = Omit<SimulateOptions, "job" | "args" | "set" | "nats"> & {
  set?: Assignments;
};

export function parseAssignments(assignments: Assignments = []): Record<string, unknown> {
  return Object.fromEntries(assignments.map(([key, text]) => [key, parseValue(text)]));
}

/** The flags that decide whether a job is valid. */
export function addJobFlags(command: Command): Command {
  return command
    .argument("<job>", "a job folder, a job.py, or the name of a bundled job")
    .option(
      "-n, --n-clients <count>",
      "clients site-1 to site-N (default: from the deploy map)",
      wholeNumber(0),
    )
    .option("-c, --clients <names>", "clients by name, with commas between; wins over -n")
    .option(
      "-m, --max-clients <count>",
      "refuse more clients than this (default: 100)",
      wholeNumber(1),
    )
    .option("--set <key=value>", "override a variable of the job; may be repeated", assignment)
    .option(
      "--python <path>",
      `the Python for a job's scripts and classes (default: ${OWN_PYTHON ?? "python3"})`,
    );
}

/** Follows `addJobFlags`, in the subcommands that can run a job.py. */
export function addScriptArguments(command: Command): Command {
  return command.argument("[args...]", "the arguments of a job.py, after --")
    .usage("<job> [options] [-- args...]");
}

/** The flags that say how to run it. */
export function addRunFlags(command: Command): Command {
  return command
    .option(
      "-t, --threads <count>",
      "clients at once (default: the cores); fewer than all restarts Python clients",
      wholeNumber(0),
    )
    .option("--gpu <ids>", "GPU groups, such as 0,1 (also written -gpu)")
    .option(
      "--seed <int>",
      "the same seed gives the same bytes (default: 0)",
      wholeNumber(-Infinity),
    )
    .addOption(
      new Option("--aggregate <where>", "where updates are averaged").choices([
        "auto",
        "webgpu",
        "cpu",
      ]),
    )
    .option("--inline", "run clients in the main thread, for a debugger")
    .option("--end-run-for-all", "give END_RUN also to clients that never ran")
    .option(
      "--task-timeout <seconds>",
      "real time after which a task is hung (default: 3600)",
      seconds,
    );
}

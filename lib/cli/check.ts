import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import { findJobScript } from "../job/script.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { checkJob } from "../simulator/run.ts";
import type { Command } from "./commander.ts";
import { addJobFlags, addScriptArguments, parseAssignments, type RunFlags } from "./flags.ts";
import { watchInterrupts } from "./interrupt.ts";
import { type SetStatus, STATUS } from "./status.ts";
import { plain, print } from "./terminal.ts";

/** `job` is what the user called it. */
async function check(job: string, options: SimulateOptions): Promise<void> {
  const warnings: string[] = [];
  /** What components say of their inputs, such as the sizes of a data set. */
  const findings: string[] = [];
  const { name, clients, server, notes } = await checkJob({
    ...options,
    onLog: ({ level, message }) => {
      if (level === "WARNING" || level === "ERROR") warnings.push(message);
      else findings.push(message);
    },
  }).catch((error) => {
    if (!(error instanceof InputError)) throw error;
    // Show the warnings too, since one of them may explain the error.
    const lines = [error.message, ...warnings.map((warning) => `(warning) ${warning}`)];
    throw new InputError(`${job} cannot run as it is.\n${lines.join("\n")}`, { cause: error });
  });
  const workflows = server.workflows.map(({ id }) => id).join(", ");
  const lines = [
    ...findings.filter((finding) => !notes.includes(finding)),
    ...warnings.map((warning) => `warning: ${warning}`),
    ...notes.map((note) => `note: ${note}`),
    `${name} can run: ${plural(clients.length, "client")}; workflows: ${workflows}.`,
  ];
  print(plain(lines.join("\n")));
}

async function checkCommand(job: string, args: string[], flags: RunFlags): Promise<number> {
  const options = { ...flags, job, args, set: parseAssignments(flags.set) };
  const script = findJobScript(job);
  if (!script) return await check(job, options).then(() => STATUS.finished);
  const { scriptCommand }: typeof import("./script_command.ts") = await import(
    import.meta.resolve("./script_command.ts")
  );
  return await scriptCommand(script, { ...options, signal: watchInterrupts() }, {
    output: "terminal",
    checking: true,
    async run(run) {
      await check(script, run);
      print(plain(`${script} was stopped at this first run, so nothing after it was checked.`));
      return undefined;
    },
  });
}

export function addCheck(program: Command, setStatus: SetStatus): void {
  addScriptArguments(addJobFlags(program.command("check")))
    .description("validate a job without running it, and list what Covey cannot run")
    .action(async (job: string, args: string[], flags: RunFlags) =>
      setStatus(await checkCommand(job, args, flags))
    );
}

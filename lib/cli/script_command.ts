/** What `simulate` and `check` have in common when the job is a Python script. */
import { InputError } from "../core/errors.ts";
import { runScript, type ScriptHooks } from "../simulator/job_script.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { STATUS } from "./status.ts";
import { printError, printNotice } from "./terminal.ts";

/** Gives the exit status: that of the first run that did not finish, or else the script's own. */
export async function scriptCommand(
  script: string,
  options: SimulateOptions,
  hooks: Pick<ScriptHooks, "run" | "output" | "checking">,
): Promise<number> {
  let refusal: unknown;
  const { interrupted, runError, scriptError, code } = await runScript(script, options, {
    ...hooks,
    warn: printNotice,
    onRefusal(error) {
      refusal ??= error;
      printError(error.message);
    },
  });
  if (interrupted) return STATUS.interrupted;
  if (runError) {
    return runError === refusal && runError instanceof InputError ? STATUS.invalid : STATUS.failed;
  }
  if (!scriptError) return STATUS.finished;
  const asked = (...flags: string[]): boolean => flags.some((flag) => options.args?.includes(flag));
  if (code === undefined && asked("-h", "--help")) return STATUS.finished;
  if (code === undefined && asked("--export") && !hooks.checking) {
    printNotice(scriptError.message);
    return STATUS.finished;
  }
  printError(scriptError.message);
  return code ?? STATUS.invalid;
}

/** Runs a job.py: the script builds its jobs with NVFlare, and Covey runs each that it asks for. */
import { dirname, sep } from "node:path";
import { CoveyError, InputError, messageOf, RunError } from "../core/errors.ts";
import { CONSOLE } from "../core/log.ts";
import { statOf } from "../formats/files.ts";
import { requirePython } from "../python_bridge/interpreter.ts";
import {
  type Answer,
  type Request,
  type RunRequest,
  runScriptProcess,
  type ScriptExit,
  type ScriptLaunch,
} from "../python_bridge/script_process.ts";
import { shellCommand } from "../report/shell.ts";
import { isMovableNvflareWorkspace, moveNvflareWorkspace } from "../workspace/nvflare_workspace.ts";
import { checkOptions, type SimulateOptions } from "./options.ts";
import { checkJob, type Ending } from "./run.ts";
import { optionsForRun, WorkspaceChoice } from "./script_options.ts";

export interface ScriptHooks extends Pick<ScriptLaunch, "output"> {
  /** Performs a run. Without an ending, it was only checked, and the script ends there. */
  run(options: SimulateOptions, logConfig?: string): Promise<Ending | undefined>;
  /** A run was refused. The script may catch that, and go on. */
  onRefusal?(error: CoveyError): void;
  warn(message: string): void;
  /** Whether `run` only checks, so that nothing may be written. */
  checking?: boolean;
}

/** How a script ended. The first field that is present says why. */
export interface ScriptEnding {
  interrupted?: true;
  /** The first run that failed or was refused. The hooks have seen it. */
  runError?: unknown;
  /** The script itself failed, or ran no job. */
  scriptError?: CoveyError;
  /** The script's exit status, if it failed. */
  code?: number;
  /** The last run that began. */
  last?: Ending;
}

/** The environment is the whole process's, so the runs of all scripts take turns. */
let environmentFree: Promise<unknown> = Promise.resolve();

function setEnvironment(env: Record<string, string>): void {
  const now = Deno.env.toObject();
  for (const name in now) if (!(name in env)) Deno.env.delete(name);
  for (const name in env) if (now[name] !== env[name]) Deno.env.set(name, env[name]);
}

/** A script passes settings to its clients through variables that it sets before the run. */
function withEnvironment<T>(env: Record<string, string>, work: () => Promise<T>): Promise<T> {
  const result = environmentFree.then(async () => {
    const before = Deno.env.toObject();
    setEnvironment(env);
    return await work().finally(() => setEnvironment(before));
  });
  environmentFree = result.catch(() => {});
  return result;
}

/** An exported job is gone when its error is read, and is changed through the script. */
function aboutScript(error: CoveyError, { job, exported }: RunRequest, script: string): CoveyError {
  if (!exported) return error;
  const variable = /--set \S+: the job has no such variable\./.exec(error.message)?.[0];
  error.message = variable
    ? `${variable} Give ${script} its own arguments after --, as in: ${script} -- --num_rounds 5`
    : error.message.replaceAll(dirname(job) + sep, "");
  return error;
}

class ScriptRuns {
  readonly ending: ScriptEnding = {};
  checked = false;
  exported?: string;
  readonly #workspaces: WorkspaceChoice;

  constructor(
    private readonly script: string,
    private readonly options: SimulateOptions,
    private readonly hooks: ScriptHooks,
  ) {
    this.#workspaces = new WorkspaceChoice(options.workspace);
  }

  async answer(request: Request, abandoned: AbortSignal): Promise<Answer | undefined> {
    if (request.kind === "export") {
      this.exported = request.job;
      return {};
    }
    if (this.checked) return undefined;
    const signal = AbortSignal.any([abandoned, this.options.signal ?? abandoned]);
    try {
      signal.throwIfAborted();
      if (request.kind === "run") {
        return await withEnvironment(request.env, () => this.#run(request, signal));
      }
      throw new InputError(
        `${this.script}: uses ${request.what}, which is for a real deployment. Covey only ` +
          "simulates, and has contacted nothing. Use SimEnv, or run the script with Python.",
      );
    } catch (error) {
      if (signal.aborted) return { status: "interrupted" };
      if (!(error instanceof CoveyError)) throw error;
      if (request.kind === "run") aboutScript(error, request, this.script);
      this.ending.runError ??= error;
      this.hooks.onRefusal?.(error);
      return this.hooks.checking ? undefined : { status: "refused", error: error.message };
    }
  }

  async #run(request: RunRequest, signal: AbortSignal): Promise<Answer | undefined> {
    const workspace = this.#workspaces.for(request.workspace);
    const options = { ...optionsForRun(this.options, request, workspace), signal };
    if (!this.hooks.checking) await this.#makeRoom(request, options);
    const ending = await this.hooks.run(options, request.logConfig);
    this.checked = !ending;
    if (!ending) return undefined;
    this.ending.last = ending;
    const { status } = ending.record;
    if (status !== "failed") return { status, workspace };
    this.ending.runError ??= ending.error;
    return { status, workspace, error: messageOf(ending.error) };
  }

  async #makeRoom({ workspace, cwd, job }: RunRequest, options: SimulateOptions): Promise<void> {
    if (this.options.workspace !== undefined) return;
    if (!isMovableNvflareWorkspace(workspace, [this.script, job, cwd, Deno.cwd()])) return;
    await checkJob({ ...options, onLog() {} });
    const home = moveNvflareWorkspace(workspace);
    this.hooks.warn(`${workspace} held NVFlare's results, which have been moved to ${home}.`);
  }
}

function describeFailure(script: string, { code, signal, lastLines }: ScriptExit): RunError {
  const how = signal ? `was killed by ${signal}` : `exited with status ${code}`;
  return new RunError([`${script} ${how}${lastLines.length ? ":" : "."}`, ...lastLines].join("\n"));
}

function describeIdle(script: string, exported: string | undefined): InputError {
  return new InputError(
    exported
      ? `${script}: exported a job, but did not run it. To run it:\n  ${
        shellCommand(["covey", "simulate", exported])
      }`
      : `${script}: ended without running a job. It must call recipe.execute(SimEnv(...)), ` +
        "FedJob.simulator_run(...) or SimulatorRunner(...).run().",
  );
}

/** Rejects only if the script never started. */
export async function runScript(
  script: string,
  options: SimulateOptions,
  hooks: ScriptHooks,
): Promise<ScriptEnding> {
  checkOptions(options);
  const { python = "python3", args = [], seed = 0 } = options;
  const signal = options.signal ?? new AbortController().signal;
  if (!statOf(script)?.isFile) throw new InputError(`${script}: no such file.`);
  requirePython(python, ["nvflare"]);
  const runs = new ScriptRuns(script, options, hooks);
  if (signal.aborted) return { interrupted: true };
  const exit = await runScriptProcess({
    python,
    script,
    args,
    seed,
    signal,
    overridesWorkspace: options.workspace !== undefined,
    output: hooks.output,
    answer: (request, abandoned) => runs.answer(request, abandoned),
  });
  const { ending } = runs;
  if (signal.aborted || exit.signal === "SIGINT") return { ...ending, interrupted: true };
  if (runs.checked || ending.runError) return ending;
  if (exit.code !== 0) {
    return { ...ending, scriptError: describeFailure(script, exit), code: exit.code };
  }
  if (ending.last?.record.status === "interrupted") return { ...ending, interrupted: true };
  return ending.last ? ending : { scriptError: describeIdle(script, runs.exported) };
}

/** For `simulate()`: gives the last run, and throws whatever went wrong. */
export async function simulateScript(
  script: string,
  options: SimulateOptions,
  run: (options: SimulateOptions) => Promise<Ending>,
): Promise<Ending> {
  const print = (level: "INFO" | "WARNING", message: string): void => {
    if (!options.onLog) console[level === "INFO" ? "log" : "warn"]("%s", message);
    options.onLog?.({ time: Date.now(), site: "server", source: CONSOLE, level, message });
  };
  const { interrupted, runError, scriptError, last } = await runScript(script, options, {
    run,
    output: (line) => print("INFO", line),
    warn: (message) => print("WARNING", message),
  });
  if (interrupted) throw options.signal?.reason ?? new RunError(`${script} was interrupted.`);
  if (runError || scriptError || !last) throw runError ?? scriptError;
  return last;
}

/**
 * The worker's end of a process that serves one run. Only a process can be stopped whatever a job's
 * code does, and only its end gives back all the memory that the job took.
 */
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { statOf, writeAtomic } from "../../formats/files.ts";
import { TOKEN_VARIABLE } from "./options.ts";
import type { Assignment } from "./runner.ts";

/** A line of the process's standard input, as JSON. The input ends only if the worker has died. */
export type Instruction = { serve: Assignment } | { threads: number } | { leave: true };

/** The exit status of a process that has told the coordinator why it cannot go on. */
export const REPORTED_FAILURE = 3;

/** A process that has not left by this time is stuck. */
export const KILLING_MS = 5000;

/** Below `node_modules`, Deno runs TypeScript only with a config. From a URL, there is none. */
function configFlags(): string[] {
  const url = import.meta.resolve("../../../deno.json");
  if (url.startsWith("file:") && statOf(fileURLToPath(url))) {
    return ["--config", fileURLToPath(url)];
  }
  return ["--no-config", "--node-modules-dir=none", "--unstable-npm-lazy-caching"];
}

/** The text of Covey's deno.lock, from a file or a URL. A copy of Covey may have been made without. */
export function readLock(): Promise<string | undefined> {
  return import(import.meta.resolve("../../../deno.lock"), { with: { type: "text" } })
    .then((module) => module.default, () => undefined);
}

/** Deno adds a job's packages to its lock file, so each process gets a copy. */
function lockFlags(lock: string | undefined, workFolder: string): string[] {
  if (lock === undefined) return ["--no-lock"];
  const copy = join(workFolder, "deno.lock");
  writeAtomic(copy, lock);
  return ["--lock", copy];
}

const START_ERROR = "start-error.txt";

/** In the process: leaves the reason why it could not join its run, such as a refused connection. */
export function noteStartError(workFolder: string, reason: string): void {
  writeAtomic(join(workFolder, START_ERROR), reason);
}

/** In the worker: what `noteStartError` left, if anything. */
export function readStartError(workFolder: string): string | undefined {
  const path = join(workFolder, START_ERROR);
  return statOf(path) && Deno.readTextFileSync(path);
}

export class RunnerProcess {
  readonly status: Promise<Deno.CommandStatus>;
  readonly #child: Deno.ChildProcess;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;
  #killer?: ReturnType<typeof setTimeout>;

  constructor(assignment: Assignment, lock: string | undefined) {
    const flags = [...configFlags(), ...lockFlags(lock, assignment.workFolder)];
    // Secrets go through the pipe: a command line is public, and a job may log its environment.
    const env = Object.entries(Deno.env.toObject()).filter(([name]) => name !== TOKEN_VARIABLE);
    this.#child = new Deno.Command(Deno.execPath(), {
      args: ["run", "-qA", ...flags, import.meta.resolve("../../../workers/runner.ts")],
      clearEnv: true,
      env: { ...Object.fromEntries(env), NO_COLOR: "1" },
      stdin: "piped",
    }).spawn();
    this.#input = this.#child.stdin.getWriter();
    this.status = this.#child.status.finally(() => {
      clearTimeout(this.#killer);
      this.#input.close().catch(() => {});
    });
    this.tell({ serve: assignment });
  }

  tell(instruction: Instruction): void {
    // If the process has ended, its status says so.
    this.#input.write(new TextEncoder().encode(`${JSON.stringify(instruction)}\n`)).catch(() => {});
  }

  /** Asks it to leave, and kills it if it does not. */
  stop(): void {
    this.tell({ leave: true });
    this.#killer ??= setTimeout(() => this.#child.kill("SIGKILL"), KILLING_MS);
  }
}

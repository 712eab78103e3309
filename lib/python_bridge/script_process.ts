/**
 * A user's job.py, run as `python job.py` would run it, except that it asks Covey for each run.
 * The other end is python/_covey/job_script/.
 */
import { delimiter, join, resolve } from "node:path";
import { settlesWithin } from "../core/guard.ts";
import { makeFolder } from "../formats/files.ts";
import { Output } from "./output.ts";
import { ifStillThere, makeScratch, withoutNvflare, writeSources } from "./scratch.ts";
import { SOURCES } from "./sources.ts";
import { encodeMessage, readMessage, writeChunks } from "./wire.ts";

/** A run as the script describes it. Paths are absolute. */
export interface RunRequest {
  kind: "run";
  job: string;
  /** Whether the job's folder was exported for this run, and goes when it ends. */
  exported?: boolean;
  workspace: string;
  clients?: string | string[];
  nClients?: number;
  threads?: number;
  gpu?: string;
  maxClients?: number;
  endRunForAll?: boolean;
  logConfig?: string;
  cwd: string;
  env: Record<string, string>;
}

export type Request =
  | RunRequest
  /** The script has exported a job to this folder. */
  | { kind: "export"; job: string }
  /** The script wants to use a real deployment. */
  | { kind: "deploy"; what: string };

export interface Answer {
  status?: "finished" | "failed" | "refused" | "interrupted";
  workspace?: string;
  error?: string;
}

export interface ScriptLaunch {
  python: string;
  script: string;
  args: readonly string[];
  seed: number;
  overridesWorkspace: boolean;
  /** The script has the terminal, or has it but for standard output, or is logged line by line. */
  output: "terminal" | "stderr" | ((line: string) => void);
  /** Interrupts the script. */
  signal: AbortSignal;
  /**
   * Gets one request at a time. `abandoned` aborts if the script stops waiting. With no answer, the
   * script ends where it is.
   */
  answer(request: Request, abandoned: AbortSignal): Promise<Answer | undefined>;
}

export interface ScriptExit {
  code: number;
  signal: string | null;
  /** If the script was logged, its traceback or else its last lines. */
  lastLines: string[];
}

/** Ctrl-C in a terminal reaches the script too. A second one would break into its `finally`. */
const HEARING_MS = 500;
/** How long an interrupted script has to tidy up. */
const TIDYING_MS = 5000;
const DRAINING_MS = 2000;

function unpack(folder: string, { script, overridesWorkspace, output }: ScriptLaunch): void {
  const settings = {
    script: resolve(script),
    overridesWorkspace,
    printsToStderr: output === "stderr",
    coveyPid: Deno.pid,
  };
  writeSources(folder, {
    ...withoutNvflare(SOURCES),
    "sitecustomize.py": `from _covey import job_script\njob_script.start()\n${
      SOURCES["sitecustomize.py"]
    }`,
    "launch.json": JSON.stringify({ settings }),
  });
  makeFolder(join(folder, "exports"));
}

/** The variables for a run's clients: the script's own, without what made it talk to Covey. */
function clientEnvironment({ env, cwd }: RunRequest, folder: string): Record<string, string> {
  const { COVEY_SEED: _, PYTHONPATH = "", ...rest } = env;
  const paths = PYTHONPATH.split(delimiter).filter((path) => path && path !== folder);
  // NVFlare starts its simulator with `python -m`, so its jobs can import from there.
  return { ...rest, PYTHONPATH: [...paths.map((path) => resolve(cwd, path)), cwd].join(delimiter) };
}

export async function runScriptProcess(launch: ScriptLaunch): Promise<ScriptExit> {
  const { python, script, args, seed, output, signal } = launch;
  signal.throwIfAborted();
  using remains = new DisposableStack();
  const folder = makeScratch();
  remains.defer(() => ifStillThere(() => Deno.removeSync(folder, { recursive: true })));
  unpack(folder, launch);
  const listener = remains.use(Deno.listen({ transport: "unix", path: join(folder, "socket") }));

  const logs = typeof output === "function" ? [0, 1].map(() => new Output(output, [folder])) : [];
  const stream = logs.length > 0 ? "piped" : "inherit";
  const child = new Deno.Command(python, {
    args: ["--", script, ...args],
    env: {
      PYTHONPATH: [folder, Deno.env.get("PYTHONPATH")].filter(Boolean).join(delimiter),
      PYTHONDONTWRITEBYTECODE: "1",
      PYTHONUNBUFFERED: "1",
      PYTHONHASHSEED: Deno.env.get("PYTHONHASHSEED") ?? "0",
      COVEY_SEED: `${seed}`,
    },
    stdin: stream === "piped" ? "null" : "inherit",
    stdout: stream,
    stderr: stream,
  }).spawn();
  const kill = (name: Deno.Signal): void => ifStillThere(() => child.kill(name));
  const readers = logs.map((_, i) => (i === 0 ? child.stdout : child.stderr).getReader());
  const logged = Promise.all(logs.map((log, i) => log.follow(readers[i])));

  let queue = Promise.resolve();
  const defects: unknown[] = [];
  const open = new Set<Deno.Conn>();
  const serve = async (connection: Deno.Conn): Promise<void> => {
    const read = (buffer: Uint8Array): Promise<number | null> =>
      connection.read(buffer).catch(() => null);
    const request = await readMessage<Request>({ read });
    if (!request) return;
    if (request.kind === "run") request.env = clientEnvironment(request, folder);
    const abandoned = new AbortController();
    read(new Uint8Array(1)).then(() => abandoned.abort());
    await (queue = queue.then(async () => {
      const answer = await launch.answer(request, abandoned.signal)
        .catch((error) => void defects.push(error));
      if (answer) await writeChunks(connection, encodeMessage(answer, "answer"));
      else kill("SIGKILL");
    }));
  };
  (async () => {
    for await (const connection of listener) {
      open.add(connection);
      serve(connection).finally(() => open.delete(connection) && connection.close());
    }
  })().catch(() => {});

  const interrupt = async (): Promise<void> => {
    await queue;
    if (await settlesWithin(HEARING_MS, child.status)) return;
    kill("SIGINT");
    if (!await settlesWithin(TIDYING_MS, child.status)) kill("SIGKILL");
  };
  signal.addEventListener("abort", interrupt);
  remains.defer(() => signal.removeEventListener("abort", interrupt));

  const status = await child.status;
  // A process that the script left behind may still be waiting for a run, or hold its output open.
  for (const connection of open) open.delete(connection) && connection.close();
  await queue;
  if (!await settlesWithin(DRAINING_MS, logged)) {
    await Promise.all(readers.map((reader) => reader.cancel()));
  }
  if (defects.length > 0) throw defects[0];
  return { code: status.code, signal: status.signal, lastLines: logs[1]?.failureLines() ?? [] };
}

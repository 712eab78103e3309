/**
 * A command run with Covey's Python package on its path, and a socket to talk to it.
 * A reaper (python/_covey/reaper.py) stands between, which ends it when Covey's end of a pipe closes.
 */
import { basename, delimiter, dirname, join, resolve } from "node:path";
import process from "node:process";
import { RunError } from "../core/errors.ts";
import { settlesWithin } from "../core/guard.ts";
import type { Random } from "../core/random.ts";
import { reasonOf, RUN_FOLDER } from "../formats/files.ts";
import type { Command } from "./command.ts";
import { Debuggers, debugPorts } from "./debuggers.ts";
import { forkReaper, forkRequest } from "./forked_reaper.ts";
import { Output } from "./output.ts";
import { type Reaper, spawnReaper } from "./reaper.ts";
import { ifStillThere, linkSources, makeScratch, withoutNvflare, writeSources } from "./scratch.ts";
import { SOURCES } from "./sources.ts";
import { encodeMessage, readMessage, writeChunks } from "./wire.ts";

export interface Launch {
  /** `--python`. */
  python: string;
  command: Command;
  /** The job's own modules. */
  customDir: string;
  /** Default: a folder that is deleted afterwards. */
  cwd?: string;
  /** Whose process it is, for debuggers. Default: the site whose run folder `cwd` is. */
  site?: string;
  env?: Record<string, string>;
  /** More files for the process's path, by relative path: those that few runs need. */
  sources?: Record<string, string>;
  /** Whether `nvflare` is the installed package, and not Covey's version of its Client API. */
  installedNvflare?: boolean;
  /** The folder of a fork server that has the same `sources`. It is used if it can be. */
  forkServer?: string;
  /** For the fork server: the job's modules that one of Covey's own commands will import. */
  modules?: string[];
  /** For Python's, NumPy's and PyTorch's generators. */
  seed: number;
  /** What `_covey.channel.settings()` gives. */
  settings: object;
  /** Takes the output. Its `warn`, if it has one, takes what must reach the console. */
  log: ((text: string) => void) & { warn?(text: string): void; debug?(text: string): void };
  /** Ends the process. */
  signal: AbortSignal;
}

/** How long what a process has left in its pipe and socket may take to arrive. */
const DRAINING_MS = 2000;
const ACCEPTING_MS = 50;
/** The reaper, like a shell, reports a signal as this plus its number. */
const SIGNALLED = 128;

/** A seed for Python, drawn from one of Covey's streams. */
export function drawSeed(random: Random): number {
  return Math.floor(random() * 2 ** 53);
}

/** A `PYTHONPATH` of these folders, and then of the user's. */
export function searchPath(folders: string[]): string {
  const inherited = Deno.env.get("PYTHONPATH")?.split(delimiter).filter(Boolean) ?? [];
  return [...folders, ...inherited.map((path) => resolve(path))].join(delimiter);
}

/** A site's process works in its folder of the workspace. One that only prepares has no site. */
function siteOf({ site, cwd = "" }: Launch): string | undefined {
  return site ?? (basename(cwd) === RUN_FOLDER ? basename(dirname(cwd)) : undefined);
}

/** The variables that Python reads as it starts. `folders` come first on its path. */
export function commonEnvironment(folders: string[]): Record<string, string> {
  return {
    PYTHONPATH: searchPath(folders),
    PYTHONDONTWRITEBYTECODE: "1",
    PYTHONUNBUFFERED: "1",
    PYTHONIOENCODING: "utf-8:backslashreplace",
    PYTHONFAULTHANDLER: "1",
    // The order of a set of strings would otherwise differ from run to run.
    PYTHONHASHSEED: Deno.env.get("PYTHONHASHSEED") ?? "0",
  };
}

function debugPortOf(launch: Launch): number | undefined {
  return debugPorts().get(siteOf(launch) ?? "");
}

function environment(folder: string, launch: Launch): Record<string, string> {
  const { customDir, cwd, seed, env } = launch;
  const port = debugPortOf(launch);
  return {
    ...commonEnvironment([folder, customDir]),
    ...port && { COVEY_DEBUGPY_PORT: `${port}`, PYDEVD_DISABLE_FILE_VALIDATION: "1" },
    ...cwd && basename(cwd) === RUN_FOLDER && { COVEY_WORKSPACE: dirname(dirname(cwd)) },
    COVEY_SEED: `${seed}`,
    ...env,
  };
}

/** Covey's Python files for a process, by their relative paths. */
export function sourcesOf(
  { sources, installedNvflare }: Pick<Launch, "sources" | "installedNvflare">,
): Record<string, string> {
  const files = { ...SOURCES, ...sources };
  return installedNvflare ? withoutNvflare(files) : files;
}

function unpack(folder: string, launch: Launch): void {
  const { command, cwd = folder, settings } = launch;
  const order = JSON.stringify({ command, cwd, env: environment(folder, launch), settings });
  writeSources(folder, { "launch.json": order });
  if (launch.forkServer) linkSources(folder, launch.forkServer, sourcesOf(launch));
  else writeSources(folder, sourcesOf(launch));
}

function startReaper(folder: string, launch: Launch): Reaper {
  const spawn = (): Reaper => spawnReaper(launch.python, folder);
  // An IDE's debugger must see a process from its start.
  const request = !debugPortOf(launch) && forkRequest(launch);
  if (!launch.forkServer || !request) return spawn();
  return forkReaper(launch.forkServer, { ...request, folder }, spawn, launch.log.debug);
}

export class PythonProcess {
  readonly output: Output;
  /** The exit status, once the command and all that it started are gone and their output is logged. */
  readonly ended: Promise<number>;
  readonly #launch: Launch;
  readonly #debuggers: Debuggers;
  readonly #reaper: Reaper;
  readonly #connection: Promise<Deno.Conn | undefined>;
  readonly #abort = (): void => void this.close();
  #closing?: Promise<void>;

  constructor(launch: Launch) {
    launch.signal.throwIfAborted();
    this.#launch = launch;
    const remains = new DisposableStack();
    try {
      const folder = makeScratch();
      remains.defer(() => ifStillThere(() => Deno.removeSync(folder, { recursive: true })));
      unpack(folder, launch);
      const listener = Deno.listen({ transport: "unix", path: join(folder, "socket") });
      const stopListening = (): void => ifStillThere(() => listener.close());
      remains.defer(stopListening);
      const { log } = launch;
      this.#debuggers = remains.use(
        new Debuggers(
          folder,
          siteOf(launch) ?? "Python",
          (text) => (log.warn ?? log)(text),
          launch.signal,
        ),
      );
      this.#reaper = startReaper(folder, launch);
      this.output = new Output(launch.log, [folder, launch.forkServer ?? folder]);
      this.#connection = listener.accept().catch(() => undefined).finally(stopListening);
      this.ended = this.#watch().finally(() => remains.dispose());
    } catch (error) {
      remains.dispose();
      throw new RunError(`Cannot start ${launch.python}: ${reasonOf(error)}.`);
    }
    launch.signal.addEventListener("abort", this.#abort);
  }

  async #watch(): Promise<number> {
    const reader = (await this.#reaper.output).getReader();
    const logged = this.output.follow(reader);
    const code = await this.#reaper.status;
    if (!await settlesWithin(DRAINING_MS, logged)) await reader.cancel();
    await settlesWithin(ACCEPTING_MS, this.#connection);
    return code;
  }

  /** If the process has gone, the next `receive` tells. `name` is for errors. */
  async send(message: object, name: string): Promise<void> {
    const chunks = encodeMessage(message, name);
    const connection = await this.#connection;
    if (connection) await writeChunks(connection, chunks);
  }

  /** The next message, or `undefined` when there will be no more. */
  async receive<T>(): Promise<T | undefined> {
    const connection = await this.#connection;
    return connection &&
      await readMessage<T>({ read: (buffer) => connection.read(buffer).catch(() => null) });
  }

  /** Waits for `work`, but for `ms` at most after a debugger has let go. Tells whether it settled. */
  async finishesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
    for (let left = ms; left > 0; left = this.#debuggers.lastActive + ms - performance.now()) {
      if (await settlesWithin(Math.min(left, 2 ** 31 - 1), work)) return true;
    }
    return false;
  }

  /** How the process ended, as in `exited with status 1`, and its traceback or last lines. */
  async describeExit(): Promise<string> {
    const status = await this.ended;
    const { signals } = process.getBuiltinModule("node:os").constants;
    const signal = Object.entries(signals).find(([, number]) => number === status - SIGNALLED)?.[0];
    const lines = this.output.failureLines();
    if (signal === "SIGKILL") lines.push("The system may have run out of memory. Try a lower -t.");
    if (/^ModuleNotFoundError: No module named/.test(lines.at(-1) ?? "")) {
      lines.push(
        `Put the module in the app's custom/, install it for ${this.#launch.python}, ` +
          "or choose another Python with --python.",
      );
    }
    const how = signal ? `was killed by ${signal}` : `exited with status ${status}`;
    return [`${how}${lines.length > 0 ? ":" : "."}`, ...lines].join("\n");
  }

  /** Kills whatever still runs. Every process must be closed. */
  close(): Promise<void> {
    return this.#closing ??= (async () => {
      this.#launch.signal.removeEventListener("abort", this.#abort);
      await this.#reaper.release();
      await this.ended;
      (await this.#connection)?.close();
    })();
  }
}

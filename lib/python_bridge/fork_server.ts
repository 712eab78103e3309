/** A Python that imports slow libraries once, and forks the processes that need them. */
import { join, resolve, sep } from "node:path";
import init from "../../python/_covey/fork_server/__init__.py" with { type: "text" };
import main from "../../python/_covey/fork_server/__main__.py" with { type: "text" };
import command from "../../python/_covey/fork_server/command.py" with { type: "text" };
import effects from "../../python/_covey/fork_server/effects.py" with { type: "text" };
import ending from "../../python/_covey/fork_server/ending.py" with { type: "text" };
import laterImports from "../../python/_covey/fork_server/later_imports.py" with { type: "text" };
import libraries from "../../python/_covey/fork_server/libraries.py" with { type: "text" };
import preload from "../../python/_covey/fork_server/preload.py" with { type: "text" };
import request from "../../python/_covey/fork_server/request.py" with { type: "text" };
import scan from "../../python/_covey/fork_server/scan.py" with { type: "text" };
import template from "../../python/_covey/fork_server/template.py" with { type: "text" };
import { type Forkable, forkRequest, sendRequest } from "./forked_reaper.ts";
import { commonEnvironment, type Launch, sourcesOf } from "./process.ts";
import { ifStillThere, makeScratch, writeSources } from "./scratch.ts";

export const FORK_SERVER_SOURCES: Record<string, string> = {
  "_covey/fork_server/__init__.py": init,
  "_covey/fork_server/__main__.py": main,
  "_covey/fork_server/command.py": command,
  "_covey/fork_server/effects.py": effects,
  "_covey/fork_server/ending.py": ending,
  "_covey/fork_server/later_imports.py": laterImports,
  "_covey/fork_server/libraries.py": libraries,
  "_covey/fork_server/preload.py": preload,
  "_covey/fork_server/request.py": request,
  "_covey/fork_server/scan.py": scan,
  "_covey/fork_server/template.py": template,
};

export interface ForkServer extends AsyncDisposable {
  /** What `Launch.forkServer` takes. Any thread may use it. */
  folder: string;
  /** Has the server begin the imports for a command that will come. */
  prepare(launch: Forkable): Promise<void>;
}

function mayFork(): boolean {
  // On macOS, system libraries may crash in a forked process. Forks share their hash seed.
  return Deno.build.os === "linux" &&
    !/^(0|false|no|off)$/i.test(Deno.env.get("COVEY_FORK") ?? "") &&
    Deno.env.get("PYTHONHASHSEED") !== "random";
}

/**
 * The server imports `modules` for every command, and does not check that they are safe to fork.
 * Gives `undefined` where forking is switched off, is not safe, or does not work.
 */
export async function startForkServer(
  launch: Pick<Launch, "python" | "env" | "sources" | "installedNvflare">,
  modules: string[] = [],
): Promise<ForkServer | undefined> {
  if (!mayFork()) return undefined;
  const { python, env } = launch;
  const folder = makeScratch();
  writeSources(folder, { ...sourcesOf(launch), ...FORK_SERVER_SOURCES });
  // It is empty, so that the server can tell whether an import writes there.
  const cwd = join(folder, "working");
  Deno.mkdirSync(cwd);
  const server = new Deno.Command(python.includes(sep) ? resolve(python) : python, {
    args: ["-m", "_covey.fork_server", ...modules],
    cwd,
    env: { ...commonEnvironment([folder]), COVEY_SEED: "0", ...env },
    stdin: "piped",
    stdout: "piped",
    stderr: "null",
    detached: true,
  }).spawn();
  const close = async (): Promise<void> => {
    await server.stdin.close().catch(() => {});
    await server.status;
    ifStillThere(() => Deno.removeSync(folder, { recursive: true }));
  };
  const prepare = async (launch: Forkable): Promise<void> => {
    const request = forkRequest(launch);
    if (request) (await sendRequest(folder, request))?.close();
  };
  // It closes its output once it listens, or when it fails.
  const listens = (await new Response(server.stdout).text()).endsWith("listening\n");
  if (listens) return { folder, prepare, [Symbol.asyncDispose]: close };
  await close();
}

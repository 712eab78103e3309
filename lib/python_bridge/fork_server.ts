/** A Python that has imported slow libraries once, and forks the processes that need them. */
import { join } from "node:path";
import forkServer from "../../python/_covey/fork_server.py" with { type: "text" };
import { commonEnvironment } from "./process.ts";
import { ifStillThere, makeScratch, writeSources } from "./scratch.ts";
import { SOURCES } from "./sources.ts";

export const FORK_SERVER_SOURCES: Record<string, string> = { "_covey/fork_server.py": forkServer };

export interface ForkServer extends AsyncDisposable {
  /** What `Launch.forkServer` takes. Any thread may use it. */
  address: string;
}

/**
 * The modules must start no thread and no CUDA as they are imported. `env` has the variables that
 * they read at that moment. Gives `undefined` where forking is not safe, or does not work.
 */
export async function startForkServer(
  python: string,
  modules: string[],
  env: Record<string, string>,
): Promise<ForkServer | undefined> {
  // On macOS, system libraries may crash in a forked process.
  if (Deno.build.os !== "linux") return undefined;
  const folder = makeScratch();
  writeSources(folder, { ...FORK_SERVER_SOURCES, "_covey/reaper.py": SOURCES["_covey/reaper.py"] });
  const server = new Deno.Command(python, {
    args: [join(folder, "_covey", "fork_server.py"), ...modules],
    cwd: folder,
    env: { ...commonEnvironment([]), ...env },
    stdin: "piped",
    stdout: "piped",
    stderr: "null",
    detached: true,
  }).spawn();
  const close = async (): Promise<void> => {
    ifStillThere(() => server.kill("SIGKILL"));
    await server.stdin.close().catch(() => {});
    await server.status;
    ifStillThere(() => Deno.removeSync(folder, { recursive: true }));
  };
  // It closes its output once it listens, or when it fails.
  const listens = (await new Response(server.stdout).text()).endsWith("listening\n");
  if (listens) return { address: join(folder, "socket"), [Symbol.asyncDispose]: close };
  await close();
}

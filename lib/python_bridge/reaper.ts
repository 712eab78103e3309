/** Covey's end of python/_covey/reaper.py, which runs a command and ends all that it starts. */
import { join } from "node:path";
import { ifStillThere } from "./scratch.ts";
import { writeChunks } from "./wire.ts";

export interface Reaper {
  /** All that the command prints. */
  output: Promise<ReadableStream<Uint8Array>>;
  /** The command's exit status, once the reaper has ended. */
  status: Promise<number>;
  /** Makes the reaper end the command. It does so too if Covey is killed. */
  release(): Promise<void>;
}

/** A shell's status for a command that could not be started. */
const NOT_STARTED = 127;

/** Starts a new Python for the command that is described in `folder`. */
export function spawnReaper(python: string, folder: string): Reaper {
  // Detached, the reaper survives a signal to Covey's group for long enough to do its work.
  const reaper = new Deno.Command(python, {
    args: ["-B", "-S", join(folder, "_covey", "reaper.py")],
    stdin: "piped",
    stdout: "piped",
    stderr: "null",
    detached: true,
  }).spawn();
  return {
    output: Promise.resolve(reaper.stdout),
    status: reaper.status.then(({ code, signal }) => {
      // A reaper that was itself killed has left its group running.
      if (signal) ifStillThere(() => Deno.kill(-reaper.pid, "SIGKILL"));
      return code;
    }),
    release: () => reaper.stdin.close().catch(() => {}),
  };
}

/** Has the fork server at `address` run the command. See python/_covey/fork_server.py. */
export function forkReaper(address: string, folder: string): Reaper {
  const listener = Deno.listen({ transport: "unix", path: join(folder, "output") });
  const output = listener.accept().then(
    (connection) => connection.readable,
    () => ReadableStream.from<Uint8Array>([]),
  );
  const control = Deno.connect({ transport: "unix", path: address }).then(async (connection) => {
    await writeChunks(connection, [new TextEncoder().encode(`${JSON.stringify(folder)}\n`)]);
    return connection;
  });
  const status = control.then((connection) => new Response(connection.readable).text())
    .then((text) => text ? Number(text) : NOT_STARTED, () => NOT_STARTED)
    .finally(() => listener.close());
  return {
    output,
    status,
    release: () => control.then((connection) => connection.closeWrite()).catch(() => {}),
  };
}

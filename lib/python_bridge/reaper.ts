/** Covey's end of python/_covey/reaper.py, which runs a command and ends all that it starts. */
import { join } from "node:path";
import { ifStillThere } from "./scratch.ts";

export interface Reaper {
  /** All that the command prints. */
  output: Promise<ReadableStream<Uint8Array>>;
  /** The command's exit status, once the reaper has ended. */
  status: Promise<number>;
  /** Makes the reaper end the command. It does so too if Covey is killed. */
  release(): Promise<void>;
}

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

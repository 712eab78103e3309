/** Running Covey as a user does, on jobs written to scratch folders. */
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));

let scratchRoot;

/** A new empty folder, removed when the test file ends. */
export function scratch() {
  if (!scratchRoot) {
    scratchRoot = Deno.realPathSync(Deno.makeTempDirSync({ prefix: "covey-test-" }));
    addEventListener("unload", () => Deno.removeSync(scratchRoot, { recursive: true }));
  }
  return Deno.makeTempDirSync({ dir: scratchRoot });
}

/** Writes `{ "relative/path": text | bytes | JSON value }` and returns the folder. */
export function writeTree(files, root = scratch()) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(root, name);
    Deno.mkdirSync(dirname(path), { recursive: true });
    if (content instanceof Uint8Array) Deno.writeFileSync(path, content);
    else {Deno.writeTextFileSync(
        path,
        typeof content === "string" ? content : JSON.stringify(content),
      );}
  }
  return root;
}

/** An environment whose path has this Deno and no `covey`, whatever the machine's path has. */
export function onlyDeno() {
  const PATH = scratch();
  Deno.symlinkSync(Deno.execPath(), join(PATH, "deno"));
  return { PATH };
}

/** Starts `covey ARGS`. Options are `Deno.Command`'s. */
export function spawnCovey(args, options = {}) {
  return new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", join(ROOT, "cli.ts"), ...args],
    cwd: ROOT,
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
    ...options,
    env: { NO_COLOR: "1", ...options.env },
  }).spawn();
}

/** What Deno itself prints when its cache is cold. */
const DOWNLOADS = /^Download https?:.*\n/gm;

/** Waits for a process, and gives `{ code, stdout, stderr }`. */
export async function finished(child) {
  const { code, stdout, stderr } = await child.output();
  const decoder = new TextDecoder();
  return {
    code,
    stdout: decoder.decode(stdout),
    stderr: decoder.decode(stderr).replace(DOWNLOADS, ""),
  };
}

/** As `child.kill`, which throws if the process has just ended. */
export function signalIfRunning(child, signal) {
  try {
    child.kill(signal);
  } catch {
    // It has ended.
  }
}

/**
 * Signals a Covey that is in a loop, and waits for its end. Only its watchdog can hear the signal,
 * and nothing shows when that thread has started, so the signal is repeated.
 */
export async function signalUntilFinished(child, signal) {
  signalIfRunning(child, signal);
  const timer = setInterval(() => signalIfRunning(child, signal), 1000);
  return await finished(child).finally(() => clearInterval(timer));
}

/** Runs `covey ARGS` to its end. */
export function covey(args, options) {
  return finished(spawnCovey(args, options));
}

export function readJson(...path) {
  return JSON.parse(Deno.readTextFileSync(join(...path)));
}

export function readLines(...path) {
  return Deno.readTextFileSync(join(...path)).split("\n").filter(Boolean).map((l) => JSON.parse(l));
}

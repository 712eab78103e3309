/** The temporary folder of a Python process: Covey's modules for its path, and its socket. */
import { dirname, join, resolve } from "node:path";
import { makeFolder } from "../formats/files.ts";

/** A socket's path has room for 104 bytes on macOS, of which our own names take about 40. */
const MAX_TEMP_PATH = 60;

export function makeScratch(): string {
  const fits = new TextEncoder().encode(Deno.env.get("TMPDIR")).length <= MAX_TEMP_PATH;
  return resolve(Deno.makeTempDirSync({ prefix: "covey-python-", dir: fits ? undefined : "/tmp" }));
}

/** Writes texts by their relative paths. */
export function writeSources(folder: string, files: Record<string, string>): void {
  for (const [name, text] of Object.entries(files)) {
    makeFolder(dirname(join(folder, name)));
    Deno.writeTextFileSync(join(folder, name), text);
  }
}

/** Makes the files that were written to `source` appear in `folder` too. */
export function linkSources(folder: string, source: string, files: Record<string, string>): void {
  for (const name of new Set(Object.keys(files).map((path) => path.split("/")[0]))) {
    Deno.symlinkSync(join(source, name), join(folder, name));
  }
}

/** The files without Covey's version of the Client API, which would hide an installed NVFlare. */
export function withoutNvflare(files: Record<string, string>): Record<string, string> {
  return Object.fromEntries(Object.entries(files).filter(([name]) => !name.startsWith("nvflare/")));
}

/** Runs a clean-up step, and ignores its error if the thing has been removed already. */
export function ifStillThere(step: () => void): void {
  try {
    step();
  } catch {
    // It is gone already.
  }
}

import { join } from "node:path";
import { findConfig } from "../formats/config/config.ts";
import { statOf } from "../formats/files.ts";

/** The Python script that a job's name stands for, if any: a `.py` file, or a folder's `job.py`. */
export function findJobScript(job: unknown): string | undefined {
  if (typeof job !== "string") return undefined;
  if (!statOf(job)?.isDirectory) return job.endsWith(".py") ? job : undefined;
  const script = join(job, "job.py");
  if (!statOf(script)?.isFile || findConfig(job, "meta")) return undefined;
  return findConfig(join(job, "config"), "config_fed_server") ? undefined : script;
}

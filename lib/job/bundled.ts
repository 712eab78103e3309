/** The jobs that ship with Covey, by name. */
import { basename, dirname, join, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { InputError } from "../core/errors.ts";
import { listNames, nearest } from "../core/suggest.ts";
import { statOf } from "../formats/files.ts";
import { COVEY_ROOT, readBundledJob, readJobIndex, Unavailable } from "./own_files.ts";

/** How long the server has to answer, before an earlier download is used instead. */
const PATIENCE_SECONDS = 3;

function noFolder(job: string): string {
  return statOf(job)
    ? `${job}: is not a folder. Name the job's folder, which holds meta.json.`
    : `${job}: no such folder.`;
}

function unknownJob(job: string, names: string[]): InputError {
  const best = nearest(basename(job), names);
  const hint = best === undefined ? "" : ` Did you mean "${best}"?`;
  return new InputError(`${noFolder(job)}${hint} The bundled jobs are: ${listNames(names, 40)}.`);
}

function findOnDisk(job: string, jobs: string): string {
  const entries = statOf(jobs) ? [...Deno.readDirSync(jobs)] : [];
  const names = entries.filter((entry) => !entry.isFile).map((entry) => entry.name).sort();
  if (!names.includes(job)) throw unknownJob(job, names);
  return join(jobs, job);
}

/** The server is asked each time, so the cache is never stale while there is a connection. */
async function download(job: string, root: URL, cacheFolder?: string): Promise<string> {
  const { JobCache }: typeof import("./cache.ts") = await import(import.meta.resolve("./cache.ts"));
  const cache = new JobCache(root, job, cacheFolder);
  const earlier = cache.latest();
  try {
    const index = await readJobIndex(root, earlier ? PATIENCE_SECONDS : undefined);
    const paths = index.get(job);
    if (!paths) throw unknownJob(job, [...index.keys()]);
    return cache.store(await readBundledJob(root, job, paths));
  } catch (error) {
    if (!(error instanceof Unavailable)) throw error;
    if (earlier) return earlier;
    throw new InputError(
      `${noFolder(job)} A bundled job is downloaded when first used, and that failed:\n` +
        `  ${error.message}\nCheck the connection, or name a job's folder.`,
    );
  }
}

/** The folder of the bundled job with this name. `root` is where Covey's files are. */
export async function locateBundled(
  job: string,
  root: URL = COVEY_ROOT,
  cacheFolder?: string,
): Promise<string> {
  if (job === "") throw new InputError("The job's name is empty. Name a folder or a bundled job.");
  if (root.protocol !== "file:") return await download(job, root, cacheFolder);
  return findOnDisk(job, fileURLToPath(new URL("jobs", root)));
}

/** Whether a folder is that of a bundled job, among Covey's files or its downloads. */
export async function isBundled(folder: string): Promise<boolean> {
  if (COVEY_ROOT.protocol === "file:") {
    const jobs = fileURLToPath(new URL("jobs", COVEY_ROOT));
    return !!statOf(jobs) && dirname(Deno.realPathSync(folder)) === Deno.realPathSync(jobs);
  }
  const { cacheFolder }: typeof import("./cache.ts") = await import(
    import.meta.resolve("./cache.ts")
  );
  return folder.startsWith(resolve(cacheFolder()) + sep);
}

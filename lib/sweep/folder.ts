/** What a sweep remembers on disk: which run each workspace holds, and which files are its own. */
import { dirname, join } from "node:path";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readInput, removeResult, statOf, writeAtomic } from "../formats/files.ts";
import { planJob } from "../job/plan.ts";
import { assertReplaceable, writePage } from "../report/output.ts";
import { Checkpoints } from "../workspace/checkpoints.ts";
import { BACK_END, fingerprint } from "../workspace/fingerprint.ts";
import { differences, originOf, type RunDescription } from "../workspace/same_run.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { sha256 } from "./grid.ts";

/** A run of a sweep. Its workspace is absolute. */
export type RunOptions = SimulateOptions & { workspace: string; seed: number };

/** In a workspace: the identity of its run and, once that has finished, a hash of `result.json`. */
const STAMP = join(ENTRIES.own, "sweep.txt");
/** In the sweep's folder: hashes of the CSV files that it wrote last. */
const CSV_HASHES = join(ENTRIES.own, "csv.txt");
/** In the sweep's folder: a line `HASH PATH` for each export that it wrote. */
const EXPORT_HASHES = join(ENTRIES.own, "exports.txt");
/** The paths of exports, within the sweep's folder. */
const EXPORT = /^(summary\.(md|tex)|charts\/[\w-]+\.svg)$/;
const REMEDY = "Move it, or choose another folder with -w.";

function readHashes(path: string): string[] {
  return statOf(path) ? new TextDecoder().decode(readInput(path)).split("\n") : [];
}

function hashOf(path: string): string | undefined {
  return statOf(path)?.isFile ? sha256(readInput(path)) : undefined;
}

/** All that decides a run's result. `-t`, `-m`, `--task-timeout` and `--nats` do not. */
export interface Identity extends RunDescription {
  aggregate: string;
  flags: unknown[];
}

export async function identify(options: RunOptions): Promise<Identity> {
  const { seed, workspace, aggregate = "auto", gpu, python, inline, endRunForAll } = options;
  const plan = await planJob(options);
  return {
    job: fingerprint(plan, { seed, aggregate, workspace }),
    origin: await originOf(plan, options.set, workspace),
    aggregate,
    flags: [gpu, python, inline, endRunForAll],
  };
}

function hashOfRun({ job, flags }: Pick<Identity, "job" | "flags">): string {
  return sha256(JSON.stringify([[...job], ...flags]));
}

/** Whether another version of Covey stamped this same run, whose checkpoint then describes it. */
function isStampOfOtherVersion(stamped: string, workspace: string, identity: Identity): boolean {
  const [saved] = new Checkpoints(workspace).read();
  if (!saved) return false;
  // A checkpoint names the back end that was used, and a stamp the one that was asked for.
  saved.job.set(BACK_END, identity.aggregate);
  return stamped === hashOfRun({ job: saved.job, flags: identity.flags }) &&
    differences(saved, identity, Infinity).length === 0;
}

/** How far this very run has come in the workspace. Any other run there counts for nothing. */
export function progressOf(workspace: string, identity: Identity): "none" | "begun" | "finished" {
  const [stamped, result] = readHashes(join(workspace, STAMP));
  if (!stamped) return "none";
  if (stamped !== hashOfRun(identity) && !isStampOfOtherVersion(stamped, workspace, identity)) {
    return "none";
  }
  if (!result) return "begun";
  const path = join(workspace, ENTRIES.result);
  if (result !== hashOf(path)) return "none";
  const files: string[] = Object.values(JSON.parse(Deno.readTextFileSync(path)).files);
  const whole = [ENTRIES.metrics, ...files].every((file) => statOf(join(workspace, file)));
  return whole ? "finished" : "none";
}

export function stamp(workspace: string, identity: Identity, finished: boolean): void {
  const result = finished ? hashOf(join(workspace, ENTRIES.result)) : "";
  writeAtomic(join(workspace, STAMP), `${hashOfRun(identity)}\n${result}\n`);
}

export class SweepFolder {
  readonly files: { csv: string; report: string };

  constructor(readonly root: string) {
    this.files = { csv: join(root, "summary.csv"), report: join(root, ENTRIES.report) };
  }

  /** Refuses a folder where the sweep would replace what it did not write. */
  check(): void {
    const { root, files: { csv, report } } = this;
    if (statOf(root)?.isDirectory === false) {
      throw new InputError(`${root}: is a file. Choose a folder with -w.`);
    }
    if (statOf(join(root, ENTRIES.own, "files.json"))) {
      throw new InputError(`${root}: is the workspace of a run. Choose another folder with -w.`);
    }
    assertReplaceable(report, REMEDY);
    if (statOf(csv) && !readHashes(join(root, CSV_HASHES)).includes(hashOf(csv) ?? "none")) {
      throw new InputError(`${csv}: is not as a sweep wrote it, so it is not replaced. ${REMEDY}`);
    }
  }

  write(csv: string, report: string): void {
    this.check();
    // The old file's hash stays listed, in case the process ends between these two writes.
    writeAtomic(join(this.root, CSV_HASHES), `${sha256(csv)}\n${hashOf(this.files.csv) ?? ""}`);
    writeAtomic(this.files.csv, csv);
    writePage(this.files.report, report);
  }

  /** The exports that are still as a sweep wrote them, with their hashes. */
  #ownExports(): Map<string, string> {
    const listed = readHashes(join(this.root, EXPORT_HASHES)).map((line) => line.split(" "));
    return new Map(
      listed.filter(([hash, path]) => EXPORT.test(path) && hash === hashOf(join(this.root, path)))
        .map(([hash, path]) => [path, hash]),
    );
  }

  hasCharts(): boolean {
    return this.#ownExports().keys().some((path) => path.endsWith(".svg"));
  }

  /**
   * Puts these tables and charts in the place of the last ones. A file that a user has edited or
   * put there stays. Gives the paths that were not written for that reason.
   */
  export(files: Map<string, string>): string[] {
    const [own, at] = [this.#ownExports(), (path: string): string => join(this.root, path)];
    const isBlocked = (path: string): boolean =>
      (!own.has(path) && !!statOf(at(path))) || statOf(dirname(at(path)))?.isDirectory === false;
    const blocked = [...files.keys()].filter(isBlocked);
    const written = [...files].filter(([path]) => !blocked.includes(path));
    // The old hashes stay listed, in case the process ends before the files are replaced.
    const hashes = [...own, ...written.map(([path, text]) => [path, sha256(text)])];
    writeAtomic(at(EXPORT_HASHES), hashes.map(([path, hash]) => `${hash} ${path}`).join("\n"));
    for (const [path, text] of written) writeAtomic(at(path), text);
    for (const path of own.keys()) if (!files.has(path)) removeResult(at(path));
    return blocked.map(at);
  }
}

/** What a sweep remembers on disk: which run each workspace holds, and which files are its own. */
import { join } from "node:path";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readInput, reasonOf, statOf, writeAtomic } from "../formats/files.ts";
import { planJob } from "../job/plan.ts";
import { assertReplaceable } from "../report/output.ts";
import { fingerprint } from "../workspace/fingerprint.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { sha256 } from "./grid.ts";

/** A run of a sweep. Its workspace is absolute. */
export type RunOptions = SimulateOptions & { workspace: string; seed: number };

/** In a workspace: the identity of its run and, once that has finished, a hash of `result.json`. */
const STAMP = join(ENTRIES.own, "sweep.txt");
/** In the sweep's folder: hashes of the CSV files that it wrote last. */
const CSV_HASHES = join(ENTRIES.own, "csv.txt");
const REMEDY = "Move it, or choose another folder with -w.";

function readHashes(path: string): string[] {
  return statOf(path) ? new TextDecoder().decode(readInput(path)).split("\n") : [];
}

function hashOf(path: string): string | undefined {
  return statOf(path)?.isFile ? sha256(readInput(path)) : undefined;
}

/** A hash of all that decides a run's result. `-t`, `-m`, `--task-timeout` and `--nats` do not. */
export async function identify(options: RunOptions): Promise<string> {
  const { seed, workspace, aggregate = "auto", gpu, python, inline, endRunForAll } = options;
  const print = fingerprint(await planJob(options), { seed, aggregate, workspace });
  return sha256(JSON.stringify([[...print], gpu, python, inline, endRunForAll]));
}

/** How far this very run has come in the workspace. Any other run there counts for nothing. */
export function progressOf(workspace: string, identity: string): "none" | "begun" | "finished" {
  const [stamped, result] = readHashes(join(workspace, STAMP));
  if (stamped !== identity) return "none";
  if (!result) return "begun";
  const path = join(workspace, ENTRIES.result);
  if (result !== hashOf(path)) return "none";
  const files: string[] = Object.values(JSON.parse(Deno.readTextFileSync(path)).files);
  const whole = [ENTRIES.metrics, ...files].every((file) => statOf(join(workspace, file)));
  return whole ? "finished" : "none";
}

export function stamp(workspace: string, identity: string, finished: boolean): void {
  const result = finished ? hashOf(join(workspace, ENTRIES.result)) : "";
  writeAtomic(join(workspace, STAMP), `${identity}\n${result}\n`);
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

  /** Takes the folder. The lock ends with the process, however that ends. */
  lock(): Disposable {
    let file: Deno.FsFile;
    try {
      Deno.mkdirSync(join(this.root, ENTRIES.own), { recursive: true });
      file = Deno.openSync(join(this.root, ENTRIES.own, "lock"), { write: true, create: true });
    } catch (error) {
      throw new InputError(
        `${this.root}: cannot be used: ${reasonOf(error)}. Choose another with -w.`,
      );
    }
    if (file.tryLockSync(true)) return file;
    file.close();
    throw new InputError(`${this.root}: is in use. Wait, or choose another folder with -w.`);
  }

  write(csv: string, report: string): void {
    this.check();
    // The old file's hash stays listed, in case the process ends between these two writes.
    writeAtomic(join(this.root, CSV_HASHES), `${sha256(csv)}\n${hashOf(this.files.csv) ?? ""}`);
    writeAtomic(this.files.csv, csv);
    writeAtomic(this.files.report, report);
  }
}

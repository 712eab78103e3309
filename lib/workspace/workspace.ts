/**
 * The workspace: who may use it, and which of its files are Covey's to replace.
 *
 * Covey writes a few files at the top, and each site's `log.txt` and `simulate_job/`. When a run
 * ends it lists the files there, and the next run deletes those and no others. A run that was killed
 * has no list; its files are moved aside, so that nothing is lost either way.
 */
import { dirname, join } from "node:path";
import { CoveyError, InputError, messageOf, RunError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Log } from "../core/task.ts";
import { makeFolder, reasonOf, RUN_FOLDER, statOf, writeAtomic } from "../formats/files.ts";
import { LOG_FILE } from "./log_writer.ts";

/** `.covey/files.json`. Paths are relative to the workspace, with `/` between folders. */
interface Manifest {
  format: 1;
  status: "running" | "finished" | "failed" | "interrupted";
  /** The user's files that lay among Covey's when the run began. */
  others: string[];
  /** Covey's files when the run ended. */
  files?: string[];
}

const TOP = [
  ENTRIES.link,
  ENTRIES.metrics,
  ENTRIES.rounds,
  ENTRIES.clients,
  ENTRIES.result,
  ENTRIES.report,
];
const MANIFEST = `${ENTRIES.own}/files.json`;
export const CHECKPOINTS = `${ENTRIES.own}/checkpoints`;
/** The names of the sites, which a user's edit of `clients.txt` must not change. */
const SITES = `${ENTRIES.own}/sites.txt`;

function lstatOf(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(path);
  } catch {
    return undefined;
  }
}

export class Workspace {
  readonly #lock: Deno.FsFile;
  #sites: readonly string[] = [];
  #others: string[] = [];

  /** Takes the workspace for this run. The lock ends with the process, however that ends. */
  constructor(readonly root: string) {
    if (statOf(root)?.isDirectory === false) {
      throw new InputError(
        `${root}: is a file, so it cannot be the workspace. Choose a folder with -w.`,
      );
    }
    try {
      Deno.mkdirSync(this.path(ENTRIES.own), { recursive: true });
      this.#lock = Deno.openSync(this.path(ENTRIES.own, "lock"), { write: true, create: true });
    } catch (error) {
      throw new InputError(
        `${root}: cannot be the workspace: ${reasonOf(error)}. Choose another with -w.`,
      );
    }
    if (!this.#lock.tryLockSync(true)) {
      this.#lock.close();
      throw new InputError(
        `${root}: is in use by another run. Wait for it, or choose another workspace with -w.`,
      );
    }
  }

  path(...names: string[]): string {
    return join(this.root, ...names);
  }

  #readManifest(): Manifest | undefined {
    if (!statOf(this.path(MANIFEST))) return undefined;
    let manifest: Manifest;
    try {
      manifest = JSON.parse(Deno.readTextFileSync(this.path(MANIFEST)));
    } catch {
      return { format: 1, status: "running", others: [] };
    }
    if (manifest.format === 1) return manifest;
    throw new InputError(
      `${this.root}: was written by a newer Covey. Upgrade, or choose another workspace with -w.`,
    );
  }

  #writeManifest(status: Manifest["status"], files?: string[]): void {
    const manifest: Manifest = { format: 1, status, others: this.#others, files };
    writeAtomic(this.path(MANIFEST), JSON.stringify(manifest));
  }

  /** The files, links and folders in the places that a run with these sites writes to. */
  #survey(sites: readonly string[]): { files: string[]; folders: string[] } {
    const [files, folders]: string[][] = [[], []];
    const visit = (name: string, isFolder: boolean): void => {
      if (!isFolder) return void files.push(name);
      for (const entry of Deno.readDirSync(this.path(name))) {
        visit(`${name}/${entry.name}`, entry.isDirectory);
      }
      folders.push(name);
    };
    const visitIfThere = (name: string): boolean => {
      const info = lstatOf(this.path(name));
      if (info) visit(name, info.isDirectory);
      return !!info;
    };
    for (const name of TOP) visitIfThere(name);
    const present = new Set([...Deno.readDirSync(this.root)].map((entry) => entry.name));
    for (const site of [ENTRIES.server, ...sites.filter((site) => present.has(site))]) {
      const used = [visitIfThere(`${site}/${LOG_FILE}`), visitIfThere(`${site}/${RUN_FOLDER}`)];
      if (used.includes(true)) folders.push(site);
    }
    return { files, folders };
  }

  /** Refuses to write where a file of someone else's is. */
  #checkClear(
    sites: readonly string[],
    own: Set<string>,
    others: Set<string>,
  ): void {
    const inTheWay = this.#survey(sites).files.find((file) => {
      const tolerated = others.has(file) && file.split("/")[1] === RUN_FOLDER;
      return !own.has(file) && !tolerated;
    }) ?? [...Deno.readDirSync(this.root)]
      .find(({ name, isFile }) => isFile && (name === ENTRIES.server || sites.includes(name)))
      ?.name;
    if (inTheWay === undefined) return;
    const nvflare = statOf(this.path("startup")) && statOf(this.path("local"));
    throw new InputError(
      `${this.path(inTheWay)}: is in the way, and Covey replaces only what it wrote itself. ` +
        (nvflare ? "This looks like NVFlare's workspace. Delete it" : "Move it") +
        ", or choose another workspace with -w.",
    );
  }

  #setAside(files: string[], log: Log): void {
    let number = 1;
    while (lstatOf(this.path(ENTRIES.unfinished, `${number}`))) number++;
    const home = this.path(ENTRIES.unfinished, `${number}`);
    for (const name of [...files, CHECKPOINTS, SITES, MANIFEST]) {
      if (!lstatOf(this.path(name))) continue;
      makeFolder(dirname(join(home, name)));
      Deno.renameSync(this.path(name), join(home, name));
    }
    log.warn(
      `The last run here was unfinished, and has been moved to ${home}. ` +
        "Go on with it by giving that folder to -w with --resume, or delete it.",
    );
  }

  /** Makes room for a run: it keeps the last run's files to go on with it, or else clears them. */
  begin(sites: readonly string[], resuming: boolean, log: Log): void {
    try {
      this.#makeRoom(sites, resuming, log);
    } catch (error) {
      if (error instanceof CoveyError) throw error;
      throw new RunError(
        `Cannot prepare the workspace: ${messageOf(error)}. Choose another with -w.`,
      );
    }
  }

  #makeRoom(sites: readonly string[], resuming: boolean, log: Log): void {
    const old = this.#readManifest();
    const oldSites = old &&
      (statOf(this.path(SITES)) ? Deno.readTextFileSync(this.path(SITES)).split("\n") : []);
    const found = oldSites ? this.#survey(oldSites) : { files: [], folders: [] };
    const listed = new Set(old?.files ?? old?.others);
    const own = new Set(found.files.filter((file) => listed.has(file) === !!old?.files));
    // Files among those of a site that this run lacks stay known, for a later run that has it again.
    const others = new Set([
      ...old?.others.filter((file) => lstatOf(this.path(file))) ?? [],
      ...found.files.filter((file) => !own.has(file)),
    ]);
    this.#checkClear(sites, own, others);

    if (!resuming && old) {
      const files = found.files.filter((file) => own.has(file));
      const resumable = old.status !== "finished" && !!statOf(this.path(CHECKPOINTS));
      if (resumable || (!old.files && files.length > 0)) this.#setAside(files, log);
      else {
        if (statOf(this.path(CHECKPOINTS))) {
          Deno.removeSync(this.path(CHECKPOINTS), { recursive: true });
        }
        for (const file of files) Deno.removeSync(this.path(file));
      }
      for (const folder of found.folders) {
        if (
          lstatOf(this.path(folder))?.isDirectory && Deno.readDirSync(this.path(folder)).next().done
        ) {
          Deno.removeSync(this.path(folder));
        }
      }
    }

    this.#sites = sites;
    this.#others = [...others];
    const names = sites.join("\n");
    writeAtomic(this.path(SITES), names);
    this.#writeManifest("running");
    writeAtomic(this.path(ENTRIES.clients), `${names}\n`);
    for (const stale of [ENTRIES.result, ENTRIES.report]) {
      if (lstatOf(this.path(stale))) Deno.removeSync(this.path(stale));
    }
    makeFolder(this.path(ENTRIES.server, RUN_FOLDER));
    try {
      Deno.symlinkSync(join(ENTRIES.server, RUN_FOLDER), this.path(ENTRIES.link), { type: "dir" });
    } catch {
      // It is there from before a resume, or this system allows no links. It is only a convenience.
    }
  }

  /** Lists what the run wrote, for the next one to clear. */
  end(status: Manifest["status"]): void {
    const others = new Set(this.#others);
    this.#writeManifest(
      status,
      this.#survey(this.#sites).files.filter((file) => !others.has(file)),
    );
  }

  [Symbol.dispose](): void {
    this.#lock.close();
  }
}

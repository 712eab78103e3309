/**
 * The workspace: who may use it, and what becomes of the last run's files.
 *
 * Covey deletes only files that it wrote, that nobody has changed and that the new run does not
 * read. The user's files stay, and a file that may be either's is moved aside.
 */
import { dirname, join } from "node:path";
import { CoveyError, InputError, messageOf, RunError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { listNames } from "../core/suggest.ts";
import type { Log } from "../core/task.ts";
import { freePath, lstatOf, move } from "../formats/entries.ts";
import { makeFolder, RUN_FOLDER, statOf, writeAtomic, writeError } from "../formats/files.ts";
import { WRITTEN_FILES, WrittenFiles } from "../formats/written_files.ts";
import { checkpointFiles } from "./checkpoints.ts";
import {
  type Inventory,
  isInRunFolder,
  isLog,
  isReserved,
  survey,
  takeInventory,
} from "./inventory.ts";
import { lockFolder } from "./lock.ts";
import {
  CHECKPOINTS,
  MANIFEST,
  type Manifest,
  readManifest,
  SITES,
  writeManifest,
} from "./manifest.ts";

/** How a run takes over from the last one. */
export interface Start {
  /** Whether `--resume` was given. */
  askedToResume: boolean;
  /** How many rounds the checkpoint holds, if the run goes on from one. */
  resumedRounds?: number;
  /** Whether the run reads this file of the workspace. */
  isInput(name: string): boolean;
}

const MOST_NAMED = 5;

export class Workspace {
  readonly #lock: Disposable;
  readonly #last?: Manifest;
  /** What the workspace held when it was taken. */
  readonly found: Inventory;
  readonly #folders: string[];
  /** The user's files, which the run leaves alone. */
  #others: string[] = [];
  /** The folder for the files that this run moves aside. It is made with the first of them. */
  #aside = "";

  /** Takes the workspace for a run with these clients. */
  constructor(
    readonly root: string,
    private readonly sites: readonly string[],
    private readonly log: Log,
  ) {
    if (statOf(root)?.isDirectory === false) {
      throw new InputError(
        `${root}: is a file, so it cannot be the workspace. Choose a folder with -w.`,
      );
    }
    using untilReady = new DisposableStack();
    this.#lock = untilReady.use(lockFolder(root, log));
    this.#last = readManifest(root);
    [this.found, this.#folders] = this.#preparing(() => this.#inspect());
    untilReady.move();
  }

  path(...names: string[]): string {
    return join(this.root, ...names);
  }

  #preparing<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (error instanceof CoveyError) throw error;
      throw new RunError(
        `Cannot prepare the workspace: ${messageOf(error)}. Choose another with -w.`,
      );
    }
  }

  #inspect(): [Inventory, folders: string[]] {
    const { root, sites } = this;
    const last = this.#last;
    if (!last) return [{ own: [], unclear: [], others: survey(root, sites).files }, []];
    const oldSites = statOf(this.path(SITES))
      ? Deno.readTextFileSync(this.path(SITES)).split("\n")
      : sites;
    const { files, folders } = survey(root, oldSites);
    const found = takeInventory(root, files, last, WrittenFiles.read(root));
    const [known, judged] = [new Set(oldSites), new Set(files)];
    const ofNewSites = survey(root, sites.filter((site) => !known.has(site))).files;
    found.others = [...found.others, ...ofNewSites.filter((name) => !judged.has(name))];
    return [found, folders];
  }

  /** Refuses a place where a file of someone else's is, if every run must write there. */
  #checkClear(): void {
    const sites = new Set([ENTRIES.server, ...this.sites]);
    const blocks = (name: string): boolean => {
      const [first, ...rest] = name.split("/");
      if (isLog(name)) return sites.has(first);
      // Where Covey has never run, a run folder with files is another program's.
      return isReserved(name) || (isInRunFolder(name) && (!this.#last ||
        (rest.length === 1 && sites.has(first) && !statOf(this.path(name))?.isDirectory)));
    };
    const inTheWay = this.found.others.find(blocks) ??
      [...Deno.readDirSync(this.root)].find(({ name, isFile }) => isFile && sites.has(name))?.name;
    if (inTheWay === undefined) return;
    const nvflare = statOf(this.path("startup")) && statOf(this.path("local"));
    throw new InputError(
      `${this.path(inTheWay)}: is in the way, and Covey replaces only what it wrote itself. ` +
        (nvflare ? "This looks like NVFlare's workspace. Delete it" : "Move it") +
        ", or choose another workspace with -w.",
    );
  }

  /** The first of `parent/1`, `parent/2` and so on that does not exist. */
  #nextFolder(parent: string): string {
    let number = 1;
    while (lstatOf(this.path(parent, `${number}`))) number++;
    return `${parent}/${number}`;
  }

  #move(names: string[], folder: string): void {
    for (const name of names) move(this.path(name), this.path(folder, name));
  }

  #copy(names: string[], folder: string): void {
    for (const name of names.filter((name) => statOf(this.path(name))?.isFile)) {
      Deno.copyFileSync(this.path(name), freePath(this.path(folder, name)));
    }
  }

  #sayMoved(names: string[], folder: string, why: string): void {
    if (names.length === 0) return;
    this.log.warn(`Moved ${listNames(names, MOST_NAMED)} to ${this.path(folder)}. ${why}`);
  }

  #sayReplaced(written?: WrittenFiles): void {
    const why = "The run had to write there, and Covey replaces no input and no file of yours.";
    if (written) this.#sayMoved([...written.moved], written.header.aside, why);
  }

  /** Moves the last run to a folder that is a workspace of its own. */
  #moveLastRun(files: string[], inputs: string[]): void {
    const finished = this.#last?.status === "finished";
    const home = this.#nextFolder(finished ? ENTRIES.aside : ENTRIES.unfinished);
    // The originals stay until the new run replaces them, in case the process ends before that.
    this.#copy([SITES, MANIFEST, WRITTEN_FILES, ...inputs], home);
    this.#move([...checkpointFiles(this.root), ...files], home);
    this.log.warn(
      finished
        ? `The finished run here cannot be continued, and has been moved to ${this.path(home)}.`
        : `The last run here was unfinished, and has been moved to ${this.path(home)}. ` +
          "Go on with it by giving that folder to -w with --resume, or delete it.",
    );
  }

  #removeEmptyFolders(cleared: string[]): void {
    const used = new Set<string>();
    for (let name of cleared) {
      while ((name = dirname(name)) !== "." && !used.has(name)) used.add(name);
    }
    for (const folder of [...this.#folders, CHECKPOINTS]) {
      if (!used.has(folder) && !isInRunFolder(folder) && folder !== CHECKPOINTS) continue;
      used.add(dirname(folder));
      const path = this.path(folder);
      if (lstatOf(path)?.isDirectory && Deno.readDirSync(path).next().done) Deno.removeSync(path);
    }
  }

  /** Clears the last run away. Gives the files that are to be moved aside. */
  #clear(last: Manifest, { askedToResume, isInput }: Start): string[] {
    const { own, unclear } = this.found;
    const inputs = new Set([...own, ...unclear].filter(isInput));
    // An input stays in its place for as long as the run need not write there.
    const staying = new Set([...inputs].filter((name) => !isReserved(name)));
    this.#others = [...this.#others, ...staying];
    const leaving = [...own, ...unclear].filter((name) => !staying.has(name));
    const checkpoints = checkpointFiles(this.root);
    const unfinished = last.files
      ? last.status !== "finished" && checkpoints.length > 0
      : leaving.length > 0;
    if (unfinished || (askedToResume && !own.every(isReserved))) {
      this.#moveLastRun(leaving, [...staying]);
      return [];
    }
    const deleted = new Set(own.filter((name) => !inputs.has(name)));
    for (const name of [...checkpoints, ...deleted]) Deno.removeSync(this.path(name));
    return leaving.filter((name) => !deleted.has(name));
  }

  /** Keeps the last run's files. Gives those that the run may replace, and those to move aside. */
  #keep(last: Manifest, rounds: number): { own: string[]; aside: string[] } {
    const { own, unclear } = this.found;
    const stale: string[] = [ENTRIES.result, ENTRIES.report];
    for (const name of own.filter((name) => stale.includes(name))) Deno.removeSync(this.path(name));
    // A finished model that is ahead of the checkpoint may never be made again.
    const behind = last.status === "finished" && (last.rounds ?? rounds) > rounds;
    return {
      own: own.filter((name) => !stale.includes(name) && (!behind || isReserved(name))),
      aside: unclear.filter(isReserved),
    };
  }

  /** Makes room for a run: it keeps the last run's files to go on with it, or else clears them. */
  begin(start: Start): void {
    this.#preparing(() => {
      this.#checkClear();
      const [last, { resumedRounds }] = [this.#last, start];
      if (!last?.files) this.#sayReplaced(WrittenFiles.read(this.root));
      this.#others = this.found.others;
      const resuming = resumedRounds !== undefined;
      const { own = [], aside = [] } = !last
        ? {}
        : resuming
        ? this.#keep(last, resumedRounds)
        : { aside: this.#clear(last, start) };

      this.#aside = this.#nextFolder(ENTRIES.aside);
      // The run needs the beginning of these two, and cuts off the rest.
      const isNeeded = (name: string): boolean =>
        resuming && (name === ENTRIES.metrics || name === ENTRIES.rounds);
      this.#copy(aside.filter(isNeeded), this.#aside);
      this.#move(aside.filter((name) => !isNeeded(name)), this.#aside);
      this.#sayMoved(
        aside,
        this.#aside,
        "Covey deletes only files that it wrote itself and that have not changed. " +
          "Delete that folder if you do not need it.",
      );
      if (!resuming) this.#removeEmptyFolders([...this.found.own, ...this.found.unclear]);
      this.#open(own);
    });
  }

  #open(own: string[]): void {
    const names = this.sites.join("\n");
    writeAtomic(this.path(WRITTEN_FILES), WrittenFiles.start(this.root, this.#aside, own));
    writeManifest(this.root, { status: "running", others: this.#others, unclear: [] });
    writeAtomic(this.path(SITES), names);
    writeAtomic(this.path(ENTRIES.clients), `${names}\n`);
    makeFolder(this.path(ENTRIES.server, RUN_FOLDER));
    try {
      Deno.symlinkSync(join(ENTRIES.server, RUN_FOLDER), this.path(ENTRIES.link), { type: "dir" });
    } catch {
      // It is there from before a resume, or this system allows no links. It is only a convenience.
    }
  }

  /** Lists what the run wrote, for the next one to clear. */
  end(status: Manifest["status"], rounds: number): void {
    const { root } = this;
    try {
      const written = WrittenFiles.read(root);
      this.#sayReplaced(written);
      const running: Manifest = { format: 1, status: "running", others: this.#others };
      const { own, unclear, others } = takeInventory(
        root,
        survey(root, this.sites).files,
        running,
        written,
      );
      writeManifest(root, { status, others, files: own, unclear, rounds });
      if (written) Deno.removeSync(this.path(WRITTEN_FILES));
    } catch (error) {
      throw error instanceof CoveyError ? error : writeError(this.path(MANIFEST), error);
    }
  }

  [Symbol.dispose](): void {
    this.#lock[Symbol.dispose]();
  }
}

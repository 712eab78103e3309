/** Finds the files in the places that a run writes to, and decides whose each one is. */
import { join } from "node:path";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { lstatOf } from "../formats/entries.ts";
import { RUN_FOLDER, statOf } from "../formats/files.ts";
import type { WrittenFiles } from "../formats/written_files.ts";
import { LOG_FILE } from "./log_writer.ts";
import { isUnchanged, MANIFEST, type Manifest } from "./manifest.ts";

/** Paths are relative to the workspace, with `/` between folders. Links count as files. */
export interface Inventory {
  /** Covey wrote them, and nobody has changed them. Only these are ever deleted. */
  own: string[];
  /** They were changed, or they appeared during a run without Covey writing them. */
  unclear: string[];
  /** The user's. */
  others: string[];
}

const TOP: string[] = [
  ENTRIES.link,
  ENTRIES.metrics,
  ENTRIES.rounds,
  ENTRIES.clients,
  ENTRIES.result,
  ENTRIES.report,
];
/** Covey's link to the server's run folder, and those to the app that a Python script gets. */
const LINK = new RegExp(`^(${ENTRIES.link}|[^/]+/${RUN_FOLDER}/(custom|config))$`);
/** What a kill leaves of a file that was being written. */
const DRAFT = /\/\.[^/]+\.partial$/;
/** The first release listed as its own all that appeared during a run. These certainly were. */
const FIRST_RELEASE_OUTPUT = new RegExp(
  `^[^/]+/${RUN_FOLDER}/(models?|app_server)/(best_)?(server|numpy|FL_global_model)\\.` +
    "(np[yz]|onnx|safetensors|pt)$",
);
/** Copying a workspace gives its files new times, in no particular order. */
const COPYING_MS = 2000;

export function isLog(name: string): boolean {
  return name.slice(name.indexOf("/") + 1) === LOG_FILE && name !== LOG_FILE;
}

/** Whether every run may write to this name, whatever its job. */
export function isReserved(name: string): boolean {
  return TOP.includes(name.split("/")[0]) || isLog(name);
}

export function isInRunFolder(name: string): boolean {
  return name.split("/")[1] === RUN_FOLDER;
}

/** The files and folders at the top and in these sites' folders. Inner folders come first. */
export function survey(
  root: string,
  sites: Iterable<string>,
): { files: string[]; folders: string[] } {
  const [files, folders]: string[][] = [[], []];
  const visit = (name: string, isFolder: boolean): void => {
    if (!isFolder) return void files.push(name);
    let entries: Deno.DirEntry[];
    try {
      entries = [...Deno.readDirSync(join(root, name))];
    } catch {
      return; // It has just been removed, or it is someone else's and cannot be read.
    }
    // The workspace of another run is left to that run.
    if (entries.some((entry) => entry.name === ENTRIES.own)) return;
    for (const entry of entries) visit(`${name}/${entry.name}`, entry.isDirectory);
    folders.push(name);
  };
  const wanted = new Set([ENTRIES.server, ...sites]);
  for (const { name, isDirectory } of [...Deno.readDirSync(root)]) {
    if (TOP.includes(name)) visit(name, isDirectory);
    // A site's folder may be a link to another disk.
    else if (wanted.has(name) && (isDirectory || statOf(join(root, name))?.isDirectory)) {
      visit(name, true);
    }
  }
  return { files, folders };
}

function beginsLike(path: string, pattern: RegExp): boolean {
  if (!lstatOf(path)?.isFile) return false;
  using file = Deno.openSync(path);
  const start = new Uint8Array(16);
  const length = file.readSync(start);
  return !length || pattern.test(new TextDecoder().decode(start));
}

/** Whether it is one of the files that Covey does not list as it writes them. */
function isOwnByName(root: string, name: string): boolean {
  const path = join(root, name);
  if (isLog(name)) return beginsLike(path, /^\d{4}-\d\d-\d\d /);
  if (name === ENTRIES.metrics || name === ENTRIES.rounds) return beginsLike(path, /^\{"/);
  return DRAFT.test(name) || (LINK.test(name) && !!lstatOf(path)?.isSymlink);
}

type Judge = (name: string) => keyof Inventory;

/** For a run that is going or was killed. */
function judgeUnended(root: string, { others, unclear }: Manifest, written?: WrittenFiles): Judge {
  const before = new Set(others);
  return (name) => {
    if (written?.has(name)) return "own";
    if (before.has(name)) return "others";
    if (isOwnByName(root, name)) return "own";
    if (written) return "unclear";
    // The first release kept no list of what it wrote.
    if (!unclear && (name === ENTRIES.clients || FIRST_RELEASE_OUTPUT.test(name))) return "own";
    return isReserved(name) || isInRunFolder(name) ? "unclear" : "others";
  };
}

function judgeEnded(root: string, { files = [], stamps, unclear }: Manifest): Judge {
  const indexOf = new Map(files.map((name, index) => [name, index]));
  const stillUnclear = new Set(unclear);
  const timeOf = (name: string): number => Number(lstatOf(join(root, name))?.mtime);
  const ended = timeOf(MANIFEST);
  return (name) => {
    const index = indexOf.get(name);
    if (index === undefined) return stillUnclear.has(name) ? "unclear" : "others";
    const path = join(root, name);
    if (LINK.test(name)) return lstatOf(path)?.isSymlink ? "own" : "unclear";
    if (stamps) return isUnchanged(path, stamps[index]) ? "own" : "unclear";
    const known = isReserved(name) || FIRST_RELEASE_OUTPUT.test(name);
    return known && timeOf(name) <= ended + COPYING_MS ? "own" : "unclear";
  };
}

export function takeInventory(
  root: string,
  files: string[],
  manifest: Manifest,
  written?: WrittenFiles,
): Inventory {
  const judge = manifest.files ? judgeEnded(root, manifest) : judgeUnended(root, manifest, written);
  const inventory: Inventory = { own: [], unclear: [], others: [] };
  for (const name of files) inventory[judge(name)].push(name);
  return inventory;
}

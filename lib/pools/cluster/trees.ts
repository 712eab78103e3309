/** Folders as plain data. Names from another machine never lead outside the folder they are for. */
import { Buffer } from "node:buffer";
import { dirname, join } from "node:path";
import { CoveyError, messageOf, RunError } from "../../core/errors.ts";
import { makeFolder, statOf, writeAtomic, writeError } from "../../formats/files.ts";

/** A file, or without `bytes` a folder. */
export interface Entry {
  bytes?: Uint8Array;
  executable?: boolean;
}

/** By relative path, with `/` between names. A folder comes before what it holds. */
export type Tree = Map<string, Entry>;

/** How a client changed its run folder. */
export interface Changes {
  written: Tree;
  /** Every entry that is gone. What a folder held comes before the folder. */
  removed: string[];
}

/** The most that one folder may hold to travel, since it is held in memory on its way. */
const [MAX_BYTES, MAX_ENTRIES] = [2 ** 30, 10_000];

/** On Windows these separate names too, or name a device. */
const UNSAFE = Deno.build.os === "windows"
  ? /^[. ]*$|[\\:\0]|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i
  : /^\.{0,2}$|\0/;

/** The path of `name` below `root`. */
export function confine(root: string, name: string): string {
  if (!name.split("/").some((segment) => UNSAFE.test(segment))) return join(root, name);
  throw new RunError(`The file name ${JSON.stringify(name)} would leave its folder.`);
}

/**
 * What is in a folder, or those of its entries that `only` names. `admit` says whether to take each
 * entry; a link that it takes is followed. Pipes and devices are left out.
 */
export function readTree(
  root: string,
  admit: (path: string, isLink: boolean) => boolean,
  only?: string[],
): Tree {
  const found: [name: string, info: Deno.FileInfo][] = [];
  const subject = join(root, ...only ?? []);
  let bytes = 0;
  const list = (path: string): string[] =>
    Array.from(Deno.readDirSync(path), (it) => it.name).sort();
  const visit = (name: string): void => {
    const path = join(root, name);
    const info = admit(path, Deno.lstatSync(path).isSymlink) ? statOf(path) : undefined;
    if (!info?.isFile && !info?.isDirectory) return;
    bytes += info.isFile ? info.size : 0;
    if (found.push([name, info]) > MAX_ENTRIES || bytes > MAX_BYTES) {
      const limit = bytes > MAX_BYTES ? "1 GiB" : `${MAX_ENTRIES} files`;
      throw new RunError(
        `${subject}: holds more than ${limit}, too much to send to another machine. ` +
          `The limit was passed at ${name}. Keep less there.`,
      );
    }
    if (info.isDirectory) { for (const inner of list(path)) visit(`${name}/${inner}`); }
  };
  const read = (name: string, { isFile, mode }: Deno.FileInfo): Entry =>
    isFile
      ? { bytes: Deno.readFileSync(join(root, name)), executable: !!((mode ?? 0) & 0o100) }
      : {};
  try {
    (only ?? list(root)).forEach(visit);
    return new Map(found.map(([name, info]) => [name, read(name, info)]));
  } catch (error) {
    if (error instanceof CoveyError) throw error;
    throw new RunError(`${subject}: cannot be read: ${messageOf(error)}`);
  }
}

export function writeTree(root: string, tree: Tree): void {
  makeFolder(root);
  for (const [name, { bytes, executable }] of tree) {
    const path = confine(root, name);
    if (bytes) writeAtomic(path, bytes);
    else makeFolder(path);
    if (executable && Deno.build.os !== "windows") Deno.chmodSync(path, 0o755);
  }
}

/** Removes a file or a folder with all in it, if it is there. */
export function removeTree(path: string): void {
  try {
    Deno.removeSync(path, { recursive: true });
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw writeError(path, error);
  }
}

export function compareTrees(before: Tree, after: Tree): Changes {
  const isSame = ([name, { bytes, executable }]: [string, Entry]): boolean => {
    const old = before.get(name);
    if (!old?.bytes || !bytes) return !!old && old.bytes === bytes;
    return old.executable === executable && Buffer.compare(old.bytes, bytes) === 0;
  };
  const isKept = (name: string): boolean =>
    after.has(name) && !after.get(name)!.bytes === !before.get(name)!.bytes;
  return {
    written: new Map([...after].filter((entry) => !isSame(entry))),
    removed: [...before.keys()].filter((name) => !isKept(name)).reverse(),
  };
}

/** Refuses a path with a link on its way down from `root`, since that could lead anywhere. */
function refuseLinks(root: string, name: string): void {
  for (let path = confine(root, name); path !== root; path = dirname(path)) {
    if (!statOf(path) || !Deno.lstatSync(path).isSymlink) continue;
    throw new RunError(`${path}: is a link, and no worker may write through one. Remove it.`);
  }
}

/** Keeps a folder that still holds something, since the worker never saw that: a user put it there. */
function removeEntry(path: string): void {
  try {
    Deno.removeSync(path);
  } catch (error) {
    const isGone = error instanceof Deno.errors.NotFound;
    const isInUse = statOf(path)?.isDirectory && [...Deno.readDirSync(path)].length > 0;
    if (!isGone && !isInUse) throw writeError(path, error);
  }
}

export function applyChanges(root: string, { written, removed }: Changes): void {
  for (const name of [...removed, ...written.keys()]) refuseLinks(root, name);
  for (const name of removed) removeEntry(confine(root, name));
  writeTree(root, written);
}

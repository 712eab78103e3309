/** Walks a data folder, and finds the split and the site of everything in it that holds samples. */
import { basename, join } from "node:path";
import { InputError } from "../core/errors.ts";
import { type Format, formatOf, IMAGE_FILE, isIdxFile, looksLikeData } from "./file_kinds.ts";
import { listFolder, type Listing, NPY_FILE, stemOf } from "./file_kinds.ts";
import { pairLabelFiles } from "./label_files.ts";
import { parseSplitName, parseSplitNames, type Split, type SplitName } from "./splits.ts";

/** A file of samples, or a folder whose files are read together. */
export interface Entry {
  format: Format;
  path: string;
  /** For a folder: its IDX files, its `.npy` files or its class folders. */
  names?: string[];
  /** For a table: the file of its labels, if they have one of their own. */
  labels?: { format: Format; path: string };
  /** What its name, or that of a folder above it, says. */
  split?: Split;
  /** The site that it belongs to, if the data turns out to be divided by site. */
  site: string;
  /** Whether the site is the name of a folder. */
  inSiteFolder?: boolean;
  /** Whether it is one of several files that make up a split. */
  shard?: boolean;
}

export interface Scan {
  entries: Entry[];
  /** Files and folders that may hold samples, but are no part of the data set. */
  skipped: string[];
}

interface Context {
  clients: ReadonlySet<string>;
  /** Whether each file in this folder is meant to be a site's. */
  fileEach: boolean;
  split?: Split;
  depth: number;
}

/** Enough for `data/site-1/train/cat/`, below a folder or two that unpacking has added. */
const MOST_DEPTH = 5;
const SHARD = /\d-of-\d|^part[-_.]?\d/i;
/** Tables that describe a data set in the folders beside them. */
const DESCRIPTION = /^(meta_?data|labels?|class(es|_\w+)?|sites?|clients?|summary|manifest)$/i;

const isTraining = ({ split }: Entry): boolean => split === undefined || split === "train";

function fileEntry(
  path: string,
  format: Format,
  name: SplitName,
  context: Context,
): Entry & { last: boolean } {
  const stem = stemOf(path);
  const { split, rest, last, mixed } = name;
  if (mixed && !context.split) {
    throw new InputError(
      `${path}: its name speaks of two splits. End the name with train or test, or name this ` +
        `file in place of its folder.`,
    );
  }
  return {
    format,
    path,
    // A test file stays one even in a training folder.
    split: split === undefined || split === "train" ? context.split ?? split : split,
    site: rest || stem,
    shard: !!context.split || SHARD.test(stem) || format === "cifar" || format === "leaf",
    last,
  };
}

/** Those of a folder's files that make up its data set. */
function chooseFiles(folder: string, files: string[], context: Context): Entry[] {
  const known = files.map((name) => join(folder, name)).flatMap((path) => {
    const format = formatOf(path);
    return format ? { path, format } : [];
  });
  const names = parseSplitNames(known.map(({ path }) => stemOf(path)));
  const all = known.map(({ path, format }, i) => fileEntry(path, format, names[i], context));
  // Beside a plain table or an archive, other formats are often copies or documentation.
  const plain = all.filter(({ path }) => /\.(npz|csv|tsv)$/i.test(path));
  const stems = new Set(plain.map(({ path }) => stemOf(path)));
  const hasPlainTraining = plain.some(isTraining);
  const originals = all.filter(({ path, split, site }) =>
    !hasPlainTraining || /\.(npz|csv|tsv)$/i.test(path) ||
    (!stems.has(stemOf(path)) && (split || context.fileEach || context.clients.has(site)))
  );
  const found = pairLabelFiles(originals);
  if (context.fileEach || context.split) return found;

  const named = found.filter(({ split }) => split === "train");
  const exact = named.filter(({ last }) => last);
  const train = exact.length === 1
    ? exact
    : exact.length === 0 && named.length > 0
    ? named
    : found.filter(isTraining);
  const sites = new Set(train.map(({ site }) => site));
  // Beside `test.csv`, a file such as `test_predictions.csv` is something else.
  const settled = new Set(found.filter(({ last }) => last).map(({ split }) => split));
  const others = found.filter((entry) =>
    !isTraining(entry) && (entry.last || sites.has(entry.site) || !settled.has(entry.split))
  );
  return [...train, ...others];
}

function ownEntries(folder: string, { files, folders }: Listing, context: Context): Entry[] {
  const together = (format: Format, path: string, names: string[]): Entry[] =>
    names.length > 0 ? [{ format, path, names, split: context.split, site: basename(path) }] : [];
  const idx = together("idx", folder, files.filter(isIdxFile));
  if (idx.length > 0) return idx;
  // torchvision downloads into a folder `raw`.
  if (folders.includes("raw")) {
    const raw = join(folder, "raw");
    const downloaded = together("idx", raw, listFolder(raw).files.filter(isIdxFile));
    if (downloaded.length > 0) return downloaded;
  }
  const entries = chooseFiles(folder, files, context);
  const arrays = files.filter((name) => NPY_FILE.test(name));
  // Features and labels take two files.
  if (entries.some(isTraining) || arrays.length < 2) return entries;
  return [...together("npy", folder, arrays), ...entries];
}

/** Whether a folder holds the images of one class. Tiny ImageNet has them in `images/`. */
function isClassFolder(folder: string): boolean {
  const { files, folders } = listFolder(folder);
  if (folders.join() === "images") return isClassFolder(join(folder, "images"));
  return files.some((name) => IMAGE_FILE.test(name));
}

function mayHoldSamples(folder: string, name: string): boolean {
  return looksLikeData(name) || formatOf(join(folder, name)) !== undefined;
}

function holdsData(folder: string, depth = 2): boolean {
  try {
    const { files, folders } = listFolder(folder);
    return files.some((name) => IMAGE_FILE.test(name) || mayHoldSamples(folder, name)) ||
      (depth > 1 && folders.some((name) => holdsData(join(folder, name), depth - 1)));
  } catch {
    // A folder that cannot be opened, such as lost+found, is not the user's data.
    return false;
  }
}

/** Scans subfolders. Those not named for a split are sites, unless there is only one. */
function scanFolders(parent: string, names: string[], context: Context): Scan[] {
  if (context.depth >= MOST_DEPTH) return [];
  const parsed = parseSplitNames(names.map((name) => name.normalize()))
    .map((it, i) => ({ ...it, name: names[i] }));
  const candidates = parsed.filter(({ name }) => holdsData(join(parent, name), MOST_DEPTH));
  const isTrainingFolder = ({ split }: { split?: Split }): boolean => !split || split === "train";
  const several = candidates.filter(isTrainingFolder).length > 1;
  const found = candidates.map((folder) => {
    const isSite = (several && folder.rest !== "") || context.clients.has(folder.rest);
    const scan = scanFolder(join(parent, folder.name), {
      ...context,
      fileEach: context.fileEach && !isSite,
      split: isTrainingFolder(folder) ? context.split ?? folder.split : folder.split,
      depth: context.depth + 1,
    });
    return { ...folder, scan };
  }).filter(({ scan }) => scan.entries.length > 0);
  // Beside `train/`, a folder such as `all_data/` or `raw/` is not a site.
  const hasTrain = found.some(({ split, rest }) => split === "train" && rest === "");
  const kept = found.filter(({ split }) => split || !hasTrain);
  const divided = kept.filter(isTrainingFolder).length > 1;
  return kept.map(({ scan, rest }) => {
    if (rest === "" || !(divided || context.clients.has(rest))) return scan;
    const entries = scan.entries.map((entry) => ({ ...entry, site: rest, inSiteFolder: true }));
    return { ...scan, entries };
  });
}

function classEntries(folder: string, folders: string[], { split }: Context): Entry[] {
  const withImages = folders.filter((name) =>
    holdsData(join(folder, name)) && isClassFolder(join(folder, name))
  );
  // A train is also a vehicle, and a class of CIFAR-100.
  const names = withImages.filter((name) => {
    const { split, rest } = parseSplitName(name);
    return !split || split === "train" || !/^(images?|imgs?|data|set|\d*)$/i.test(rest);
  });
  if (!names.some((name) => name !== "images" && (split || !parseSplitName(name).split))) return [];
  return [{ format: "images", path: folder, names, split, site: basename(folder) }];
}

function scanFolder(folder: string, context: Context): Scan {
  const listing = listFolder(folder);
  const { files, folders } = listing;
  let own = ownEntries(folder, listing, context);
  const mine = own.filter((entry) => isTraining(entry) || entry.split === context.split);
  const foldersFirst = mine.every(({ path }) => DESCRIPTION.test(stemOf(path))) ||
    (mine.every(({ split, format }) => !split && format !== "idx") &&
      folders.some((name) => context.clients.has(name) || /^train(ing)?$/i.test(name)));
  let below = foldersFirst ? scanFolders(folder, folders, context) : [];
  if (foldersFirst && below.length === 0) {
    below = classEntries(folder, folders, context).map((it) => ({ entries: [it], skipped: [] }));
  }
  if (below.some(({ entries }) => entries.some((it) => context.split || isTraining(it)))) {
    own = own.filter((entry) => !mine.includes(entry));
  } else if (!foldersFirst) {
    const tests = folders.filter((name) => (parseSplitName(name).split ?? "train") !== "train");
    below = own.every(isTraining) ? scanFolders(folder, tests, context) : [];
  }

  const entries = [...own, ...below.flatMap((scan) => scan.entries)];
  const used = new Set(entries.flatMap(({ path, names, labels }) => {
    const paths = names?.map((name) => join(path, name)) ?? [path, labels?.path ?? []].flat();
    return paths.map((inner) => inner.slice(join(folder, "x").length - 1).split(/[/\\]/)[0]);
  }));
  const skipped = [
    ...files.filter((name) => !used.has(name) && mayHoldSamples(folder, name)),
    ...folders.filter((name) => !used.has(name) && holdsData(join(folder, name))),
  ].map((name) => join(folder, name));
  return { entries, skipped: [...skipped, ...below.flatMap((scan) => scan.skipped)] };
}

export function scan(folder: string, clients: readonly string[], fileEach: boolean): Scan {
  return scanFolder(folder, { clients: new Set(clients), fileEach, depth: 0 });
}

/** Decides from a path which files make up a data set, and what each is used for. */
import { basename, dirname, join, relative } from "node:path";
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { statOf } from "../formats/files.ts";
import { adviceFor, formatOf, FORMATS, IMAGE_FILE, isIdxFile } from "./file_kinds.ts";
import { isPlainText, listFolder, NPY_FILE, stemOf } from "./file_kinds.ts";
import type { Scheme } from "./partition.ts";
import { type Entry, scan } from "./scan.ts";
import { type DataLog, logChoice, type Source, validationHint } from "./source.ts";
import { parseSplitName, roleOf, type TestSplit } from "./splits.ts";

export interface Layout {
  /** Training files first. */
  sources: Source[];
  /** The sites, if each client is to hold the files of one. */
  sites?: string[];
}

interface Request {
  path: string;
  clients: readonly string[];
  testSplit?: TestSplit;
  missingHint?: string;
  log: DataLog;
}

/** Says so if the file or the folder that was named holds test samples, or has them beside it. */
function warnOfSplit({ path, log }: Request): void {
  const { split, rest } = parseSplitName(stemOf(path));
  const folder = dirname(path);
  if (split === "train") {
    const { files, folders } = listFolder(folder);
    const tests = [...files, ...folders].filter((name) => {
      const other = parseSplitName(stemOf(name));
      return other.split === "test" && other.rest === rest &&
        (folders.includes(name) || formatOf(join(folder, name)));
    });
    if (tests.length === 0) return;
    log.warn(`${path}: ${listNames(tests)} beside it is not used. To test on it, name ${folder}.`);
  } else if (split) {
    logChoice(
      log,
      `${path}: is named as ${split} data, but the clients train on it. To test on it, name ` +
        `the folder that holds it and the training data.`,
    );
  }
}

function locateFile(request: Request): Layout {
  const { path } = request;
  const name = basename(path);
  const set = isIdxFile(name) ? "an IDX set" : NPY_FILE.test(name) && "a set of arrays";
  if (set) {
    throw new InputError(`${path}: is one file of ${set}. Name its folder, ${dirname(path)}.`);
  }
  if (IMAGE_FILE.test(name)) {
    throw new InputError(`${path}: is one image. Name a folder with a subfolder for each class.`);
  }
  const format = formatOf(path) ?? (/\.txt\.gz$/i.test(name) ? "csv" : undefined);
  const advice = format ? undefined : adviceFor(name);
  if (advice) throw new InputError(`${path}: ${advice}`);
  warnOfSplit(request);
  return { sources: [{ format: format ?? "csv", path, role: "train", site: stemOf(path) }] };
}

function refuseEmpty({ path, missingHint }: Request, skipped: string[]): never {
  const { files } = listFolder(path);
  const below = skipped.filter((it) => statOf(it)?.isDirectory);
  const names = [...files, ...below.flatMap((folder) => listFolder(folder).files)];
  const advice = names.some((name) => IMAGE_FILE.test(name))
    ? "Put the images of each class in a subfolder with its name, such as train/cat."
    : names.some(isPlainText)
    ? "If these are tables, give them the extension .csv."
    : names.map(adviceFor).filter(Boolean).sort()[0];
  const seen = listNames(skipped.map((it) => relative(path, it)));
  throw new InputError(
    `${path}: holds no data${seen && ` that Covey reads, only ${seen}`}. ` +
      `${seen ? advice ?? missingHint ?? FORMATS : missingHint ?? advice ?? FORMATS}`,
  );
}

/** The sites of the training files, if the clients are to hold one each. */
function sitesOf(train: Entry[], request: Request, { kind }: Scheme): string[] | undefined {
  const { path, clients, log } = request;
  const list = (entries: Entry[]): string =>
    listNames(entries.map((it) => relative(path, it.path)));
  const bySite = Map.groupBy(train, ({ site }) => site);
  for (const twins of bySite.values()) {
    if (twins.length > 1 && !twins.every((it) => it.shard || it.inSiteFolder)) {
      throw new InputError(`${path}: ${list(twins)} name one site. Keep one.`);
    }
  }
  const sites = [...bySite.keys()];
  const inFolders = train.every(({ inSiteFolder }) => inSiteFolder);
  if (!inFolders && train.every(({ format }) => format === "leaf")) return undefined;
  if (kind === "files") return train.some((it) => it.names && !it.inSiteFolder) ? undefined : sites;
  if (sites.length === 1) return inFolders && kind === "auto" ? sites : undefined;
  const matched = sites.length === clients.length && clients.every((it) => bySite.has(it));
  if (matched && (kind === "iid" || kind === "auto")) {
    const what = inFolders ? "folder" : "file";
    logChoice(
      log,
      `${path}: its ${what}s have the clients' names, so each client holds its own ${what}.`,
    );
    return sites;
  }
  if (inFolders && kind === "auto") return sites;
  if (inFolders) {
    logChoice(
      log,
      `${path}: the folders ${listNames(sites)} are pooled, and shared out anew. For a folder ` +
        `per site, use --set partition=files.`,
    );
  } else if (!train.every(({ shard }) => shard)) {
    throw new InputError(
      `${path}: holds several data files: ${list(train)}. For a file per site, use ` +
        `--set partition=files with -n ${sites.length}. Otherwise name one file, or move them ` +
        `into a subfolder called train.`,
    );
  }
}

function locateFolder(request: Request, scheme: Scheme): Layout {
  const { path, clients, testSplit, log } = request;
  const { entries, skipped } = scan(path, clients, scheme.kind === "files");
  if (entries.length === 0) refuseEmpty(request, skipped);
  const [train, test, idle] = ["train", "test", undefined].map((role) =>
    entries.filter(({ split }) => roleOf(split, testSplit) === role)
  );
  const list = (paths: string[]): string => listNames(paths.map((it) => relative(path, it) || "."));
  if (train.length === 0) {
    throw new InputError(
      `${path}: holds only ${list(entries.map((it) => it.path))}. Add train.csv or train.npz.`,
    );
  }
  if (entries.every(({ split }) => !split) && !parseSplitName(stemOf(path)).rest) {
    warnOfSplit(request);
  }
  const unused = [
    ...skipped,
    ...idle.flatMap(({ path, labels }) => labels ? [path, labels.path] : path),
  ].sort();
  if (unused.length > 0) {
    const hint = validationHint(idle.map(({ split }) => split), testSplit);
    log.warn(`${path}: these files are not used: ${list(unused)}.${hint}`);
  }
  const sources = [
    ...train.map((entry): Source => ({ ...entry, role: "train" })),
    ...test.map((entry): Source => ({ ...entry, role: "test" })),
  ];
  return { sources, sites: sitesOf(train, request, scheme) };
}

export function locate(request: Request, scheme: Scheme): Layout {
  const { path, missingHint } = request;
  const info = statOf(path);
  if (!info) {
    throw new InputError(`${path}: no such file or folder. ${missingHint ?? "Check the path."}`);
  }
  const layout = info.isDirectory ? locateFolder(request, scheme) : locateFile(request);
  const [{ format }] = layout.sources;
  if (scheme.kind === "files" && !layout.sites && format !== "leaf") {
    throw new InputError(
      `${path}: partition=files needs a folder with a file or a subfolder for each site, such ` +
        `as site-1.csv or site-1/train.npz. Name one, or choose another partition.`,
    );
  }
  const columnless = { idx: "IDX files", cifar: "CIFAR's batches", images: "image files" };
  if (scheme.kind === "column" && format in columnless) {
    throw new InputError(
      `${path}: ${columnless[format as keyof typeof columnless]} have no columns. ` +
        `Choose another partition.`,
    );
  }
  return layout;
}

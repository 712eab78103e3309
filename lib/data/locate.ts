/** Decides from a path which files make up a data set. */
import { basename, dirname, extname, join } from "node:path";
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import type { Log } from "../core/task.ts";
import { reasonOf, statOf } from "../formats/files.ts";
import type { Scheme } from "./partition.ts";

export type Layout =
  | { kind: "idx"; folder: string; names: string[] }
  | { kind: "pooled" | "sites"; train: string[]; test: string[] };

interface Request {
  path: string;
  clients: readonly string[];
  missingHint?: string;
  log: Pick<Log, "warn">;
}

const IDX_FILE = /(images|labels)[-_.](idx\d|ubyte)/i;
const SAMPLE_FILE = /\.(npz|csv|tsv)$/i;
const TRAIN = /(^|[-_. ])train(ing)?$/i;
const TEST = /(^|[-_. ])test(ing)?$/i;
const VALIDATION = /(^|[-_. ])val(id|idation)?$/i;
const OTHER_FORMAT =
  /\.(xlsx?|xlsm|ods|numbers|parquet|feather|arrow|npy|pth?|pkl|pickle|h5|hdf5|mat|jsonl?|gz|zip|onnx)$/i;
const FORMATS = "Covey reads .npz files, CSV or TSV tables, and folders of these or of IDX files.";

function stemOf(path: string): string {
  return basename(path, extname(path)).normalize();
}

/** The site whose samples a file holds: `site-1` for `site-1.csv` and for `site-1_train.csv`. */
export function siteOf(path: string): string {
  return stemOf(path).replace(TRAIN, "") || stemOf(path);
}

/** The files of a folder, without hidden ones and the locks that Excel leaves. */
function filesIn(folder: string): string[] {
  try {
    return [...Deno.readDirSync(folder)]
      .filter(({ name, isDirectory }) => !isDirectory && !/^(\.|~\$)/.test(name))
      .map(({ name }) => name)
      .sort();
  } catch (error) {
    throw new InputError(`${folder}: cannot be read: ${reasonOf(error)}.`);
  }
}

function locateFile(path: string): Layout {
  if (IDX_FILE.test(basename(path))) {
    throw new InputError(`${path}: is one file of an IDX set. Name its folder, ${dirname(path)}.`);
  }
  if (OTHER_FORMAT.test(path)) {
    throw new InputError(`${path}: ${FORMATS} Unpack it, or save it as one of them.`);
  }
  return { kind: "pooled", train: [path], test: [] };
}

function locateIdx(path: string): Layout | undefined {
  // torchvision downloads into a folder `raw`.
  for (const folder of [path, join(path, "raw")]) {
    const names = statOf(folder)?.isDirectory ? filesIn(folder) : [];
    const found = names.filter((name) => IDX_FILE.test(name) && !SAMPLE_FILE.test(name));
    if (found.length > 0) return { kind: "idx", folder, names: found };
  }
}

function locateSamples(files: string[], { path, clients, log }: Request, scheme: Scheme): Layout {
  const called = (pattern: RegExp): string[] => files.filter((file) => pattern.test(stemOf(file)));
  const [named, test] = [called(TRAIN), called(TEST)];
  const reserved = new Set([...test, ...called(VALIDATION)]);
  const rest = files.filter((file) => !reserved.has(file));
  const train = named.length === 1 && scheme.kind !== "files" ? named : rest;
  const list = (paths: string[]): string => listNames(paths.map((file) => basename(file)));
  if (train.length === 0) {
    throw new InputError(`${path}: holds only ${list(files)}. Add train.csv or train.npz.`);
  }
  const used = new Set([...train, ...test]);
  const unused = files.filter((file) => !used.has(file));
  if (unused.length > 0) log.warn(`${path}: these files are not used: ${list(unused)}.`);
  const sites = new Map<string, string>();
  for (const file of train) {
    const twin = sites.get(siteOf(file));
    if (twin) throw new InputError(`${path}: ${list([twin, file])} name one site. Keep one.`);
    sites.set(siteOf(file), file);
  }
  if (scheme.kind === "files") return { kind: "sites", train, test };
  if (train.length === 1) return { kind: "pooled", train, test };
  const matched = sites.size === clients.length && clients.every((client) => sites.has(client));
  if (scheme.kind === "iid" && matched) return { kind: "sites", train, test };
  throw new InputError(
    `${path}: holds several data files: ${list(train)}. For a file per site, use ` +
      `--set partition=files with -n ${train.length}. Otherwise name one file, or join them.`,
  );
}

export function locate(request: Request, scheme: Scheme): Layout {
  const { path, missingHint } = request;
  const info = statOf(path);
  if (!info) {
    throw new InputError(`${path}: no such file or folder. ${missingHint ?? "Check the path."}`);
  }
  let layout = info.isDirectory ? locateIdx(path) : locateFile(path);
  if (!layout) {
    const files = filesIn(path).filter((name) => SAMPLE_FILE.test(name));
    if (files.length === 0) {
      throw new InputError(`${path}: holds no data. ${missingHint ?? FORMATS}`);
    }
    layout = locateSamples(files.map((name) => join(path, name)), request, scheme);
  }
  if (scheme.kind === "files" && layout.kind !== "sites") {
    throw new InputError(
      `${path}: partition=files needs a folder with a file for each site, such as site-1.csv or ` +
        `site-1.npz. Name one, or choose another partition.`,
    );
  }
  if (scheme.kind === "column" && layout.kind === "idx") {
    throw new InputError(`${path}: IDX files have no columns. Choose another partition.`);
  }
  return layout;
}

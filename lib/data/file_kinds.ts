/** Lists a folder, and tells by their names which files hold samples. */
import { basename, join } from "node:path";
import { InputError } from "../core/errors.ts";
import { fileSource } from "../formats/byte_source.ts";
import { reasonOf, statOf } from "../formats/files.ts";

/** `idx`, `npy` and `images` are read from a folder, and the others from one file. */
export type Format =
  | "npz"
  | "csv"
  | "xlsx"
  | "parquet"
  | "leaf"
  | "cifar"
  | "idx"
  | "npy"
  | "images";

export const FORMATS = "Covey reads .npz files, CSV, Excel (.xlsx) and Parquet tables, LEAF's " +
  "JSON, and folders of these or of .npy files, IDX files, CIFAR's binary batches or images.";

export const IMAGE_FILE = /\.(png|jpe?g)$/i;
export const NPY_FILE = /\.npy$/i;

/** UCI's sets come as `adult.data` and `adult.test`. */
const EXTENSIONS: [Format, RegExp][] = [
  ["npz", /\.npz$/i],
  ["csv", /\.(csv|tsv|data|train|test)(\.gz)?$/i],
  ["xlsx", /\.xls[xm]$/i],
  ["parquet", /\.(parquet|pq)$/i],
];

const PICKLE = /\.(pkl|pickle|pth?|joblib)$|^(data_batch_\d|test_batch)$/i;
const UNREAD =
  /\.(xls|ods|numbers|feather|arrow|h5|hdf5|mat|jsonl|tfrecords?|arff|gz|tgz|bz2|xz|zip|tar|bmp|gif|tiff?|webp|ppm|pgm|dcm|nii)$/i;

/** Hidden entries, the locks that Excel leaves, and folders that tools make. */
const IGNORED = /^(\.|~\$)|^(__MACOSX|__pycache__|node_modules|(simulator|sweep)_workspace)$/;

/** A label byte or two, and 32 × 32 pixels in three colours. */
export const CIFAR_RECORD = { ten: 3073, hundred: 3074 };

export function isIdxFile(name: string): boolean {
  return /(images|labels)[-_.](idx\d|ubyte)/i.test(name) && !/\.(npz|csv|tsv)$/i.test(name);
}

/** One of LEAF's keys near the start tells its files from other JSON in a data folder. */
function isLeafFile(path: string): boolean {
  const source = fileSource(path, Infinity);
  const start = String.fromCharCode(...source.read(0, 400)).replaceAll("\0", "");
  return /[{,]\s*"(users|user_data|num_samples|hierarchies)"\s*:\s*[[{]/.test(start);
}

/** The format of a file that holds samples by itself. */
export function formatOf(path: string): Format | undefined {
  const name = basename(path);
  if (/^(data_batch_\d+|test_batch)\.bin$/.test(name)) return "cifar";
  if (/^(train|test)\.bin$/.test(name) && statOf(path)!.size % CIFAR_RECORD.hundred === 0) {
    return "cifar";
  }
  if (/\.json$/i.test(name)) return isLeafFile(path) ? "leaf" : undefined;
  return EXTENSIONS.find(([, pattern]) => pattern.test(name))?.[0];
}

/** Such a file may be a table, but as often it lists the images of a split. */
export function isPlainText(name: string): boolean {
  return /(train|test|val).*\.(txt|dat)$|\.(tra|trn|tes|tst)$/i.test(name);
}

/** Whether a file may hold samples, in whatever format. Such a file is named if it is not used. */
export function looksLikeData(name: string): boolean {
  const patterns = [...EXTENSIONS.map(([, pattern]) => pattern), NPY_FILE, PICKLE, UNREAD];
  return patterns.some((pattern) => pattern.test(name)) || isIdxFile(name) ||
    isPlainText(name) || /(train|test|val).*\.(json|bin)$/i.test(name);
}

/** What to do about a file in a format that Covey does not read, if it is one. */
export function adviceFor(name: string): string | undefined {
  if (PICKLE.test(name)) {
    return "A pickle can run any code, so Covey never opens one. " +
      (name.includes("_batch")
        ? "Download CIFAR's binary version."
        : "Save the samples with numpy.savez, or as a CSV or Parquet table.");
  }
  if (UNREAD.test(name) || /\.(onnx|json)$/i.test(name)) {
    return `${FORMATS} Unpack it, or save it as one of them.`;
  }
}

/** The name without its extension. That of `adult.test` is its split, and stays. */
export function stemOf(path: string): string {
  return basename(path).replace(/\.gz$/i, "").replace(/\.(?!train$|test$)[^.]*$/i, "").normalize();
}

export interface Listing {
  files: string[];
  folders: string[];
}

/** The names in a folder, sorted. Links count as what they point to. */
export function listFolder(folder: string): Listing {
  const listing: Listing = { files: [], folders: [] };
  let entries: Deno.DirEntry[];
  try {
    entries = [...Deno.readDirSync(folder)];
  } catch (error) {
    throw new InputError(`${folder}: cannot be read: ${reasonOf(error)}.`);
  }
  for (const { name, isDirectory, isSymlink } of entries) {
    if (IGNORED.test(name)) continue;
    const isFolder = isSymlink ? statOf(join(folder, name))?.isDirectory : isDirectory;
    listing[isFolder ? "folders" : "files"].push(name);
  }
  listing.files.sort();
  listing.folders.sort();
  return listing;
}

/** Models on disk, in the format that the file's extension names. */
import { extname } from "node:path";
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import type { Weights } from "../../core/tensor.ts";
import { readInput, writeAtomic } from "../files.ts";
import { encodeNpy, parseNpy } from "./npy.ts";

/** The name of the one tensor in a `.npy` file. */
export const NUMPY_KEY = "numpy_key";

interface Format {
  parse(bytes: Uint8Array, path: string): Weights;
  encode(weights: Weights, path: string): Iterable<Uint8Array>;
}

const NPY: Format = {
  parse: (bytes, path) => ({ [NUMPY_KEY]: parseNpy(bytes, path) }),
  encode(weights, path) {
    const names = Object.keys(weights);
    if (names.length === 1) return encodeNpy(weights[names[0]]);
    throw new InputError(
      `${path}: a .npy file holds one tensor, and the model has ${names.length} ` +
        `(${listNames(names)}). Use a name that ends in .npz or .safetensors.`,
    );
  },
};

const PYTORCH_EXTENSIONS = [".pt", ".pth", ".ckpt", ".bin", ".tar"];
const PICKLE_EXTENSIONS = [".pkl", ".pickle", ".joblib"];
const PICKLE_REMEDY = "a PyTorch or pickle file. If torch.save wrote it, give it a name that " +
  'ends in .pt. Otherwise convert it in Python, with numpy.savez("model.npz", **arrays).';

async function formatOf(path: string, more = ""): Promise<Format> {
  const extension = extname(path).toLowerCase();
  if (extension === ".npy") return NPY;
  if (extension === ".npz") {
    const npz: typeof import("./npz.ts") = await import(import.meta.resolve("./npz.ts"));
    return { parse: npz.parseNpz, encode: npz.encodeNpz };
  }
  if (extension === ".safetensors") {
    const safetensors: typeof import("./safetensors.ts") = await import(
      import.meta.resolve("./safetensors.ts")
    );
    return { parse: safetensors.parseSafetensors, encode: safetensors.encodeSafetensors };
  }
  throw new InputError(`${path}: a model file must end in .npy, .npz or .safetensors${more}.`);
}

async function parserOf(path: string): Promise<Format["parse"]> {
  if (!PYTORCH_EXTENSIONS.includes(extname(path).toLowerCase())) {
    return (await formatOf(path, ", or in .pt if torch.save wrote it")).parse;
  }
  const { parsePt }: typeof import("./pt.ts") = await import(import.meta.resolve("./pt.ts"));
  return parsePt;
}

/** What a file that failed to parse is instead, if its first bytes tell. */
function trueNature(bytes: Uint8Array, path: string): string | undefined {
  const head = String.fromCharCode(...bytes.subarray(0, 512));
  const zip = head.startsWith("PK\x03\x04");
  if (head.startsWith("version https://git-lfs")) return "a Git LFS pointer. Run git lfs pull.";
  let actual: string | undefined;
  if (head.startsWith("\x93NUMPY")) actual = ".npy";
  else if (head.startsWith("\0\0\0\0{", 4)) actual = ".safetensors";
  else if (zip ? head.includes("/data.pkl") : bytes[0] === 0x80) {
    return PYTORCH_EXTENSIONS.includes(extname(path).toLowerCase()) ? undefined : PICKLE_REMEDY;
  } else if (zip && head.includes(".npy")) actual = ".npz";
  if (actual && actual !== extname(path).toLowerCase()) {
    return `a ${actual} file. Give it a name that ends in ${actual}.`;
  }
}

/**
 * The tensors in a `.npz`, `.safetensors` or PyTorch file, or the one in a `.npy` file, which gets
 * the name `numpy_key`.
 *
 * @example
 * ```ts
 * const weights = await readWeights("simulator_workspace/server/simulate_job/models/server.npz");
 * for (const [name, { shape }] of Object.entries(weights)) console.log(name, shape);
 * ```
 *
 * @throws {InputError} if the file is missing, damaged or of another format.
 */
export async function readWeights(path: string): Promise<Weights> {
  if (PICKLE_EXTENSIONS.includes(extname(path).toLowerCase())) {
    throw new InputError(`${path}: is ${PICKLE_REMEDY}`);
  }
  const parse = await parserOf(path);
  const bytes = readInput(path);
  try {
    return parse(bytes, path);
  } catch (error) {
    const nature = trueNature(bytes, path);
    throw nature ? new InputError(`${path}: is ${nature}`) : error;
  }
}

/** Stores a result of the run, which the next run replaces. */
export async function writeWeights(path: string, weights: Weights): Promise<void> {
  writeAtomic(path, (await formatOf(path)).encode(weights, path));
}

/** Replaces the file in one step. `.npy` takes exactly one tensor, and does not keep its name. */
export async function writeUsersWeights(path: string, weights: Weights): Promise<void> {
  writeAtomic(path, (await formatOf(path)).encode(weights, path), { forUser: true });
}

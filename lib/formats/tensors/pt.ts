/**
 * Reads the state dict in a file of `torch.save`, without Python. Such a file has a pickle whose
 * tensors are views of storages: members of a ZIP archive or, before PyTorch 1.6, the file's end.
 */
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import {
  ARRAY_CLASSES,
  type DType,
  elementCount,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";
import { readZip } from "../zip.ts";
import { copyStrided, MAX_DIMENSIONS } from "./npy.ts";
import { Call, Global, Persistent, readPickle } from "./pickle.ts";
import { isCounts, readTensor } from "./safetensors.ts";

/** PyTorch has no storage class for the wider unsigned types, which came later. */
export const STORAGES: Partial<Record<DType, string>> = {
  float16: "Half",
  float32: "Float",
  float64: "Double",
  int8: "Char",
  int16: "Short",
  int32: "Int",
  int64: "Long",
  uint8: "Byte",
  bool: "Bool",
};

/** Where a training checkpoint usually has the model, beside its optimizer and counters. */
const MODEL_KEYS = ["model", "state_dict", "model_state_dict", "model_state", "net", "module"];
const MOST_NESTING = 4;
/** A view may repeat its storage's elements, so the file's size does not limit that of its tensors. */
const MOST_BYTES = 4 * 2 ** 30;
const MOST_GROWTH = 100;
const SMALL_BYTES = 2 ** 24;
const OLD_FORMAT = "\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19";
const REMEDY = "Save it with torch.save(model.state_dict(), path).";

type StoredType = DType | "bfloat16";

/** A file's pickle, and the bytes of each of its storages. */
interface Content {
  root: unknown;
  storage(key: unknown): Uint8Array | undefined;
}

/** From `torch.FloatStorage` or `torch.uint16`. */
function typeNamed(global: unknown): StoredType | undefined {
  const name = global instanceof Global ? global.name.split(".").at(-1) : "";
  if (name === "BFloat16Storage") return "bfloat16";
  return (Object.keys(ARRAY_CLASSES) as DType[])
    .find((dtype) => name === dtype || name === `${STORAGES[dtype]}Storage`);
}

function itemSize(type: StoredType): number {
  return type === "bfloat16" ? 2 : ARRAY_CLASSES[type].BYTES_PER_ELEMENT;
}

function openArchive(bytes: Uint8Array, path: string): Content {
  const members = new Map(readZip(bytes, path).map((it) => [it.name.replace(/^[^/]*\//, ""), it]));
  const pickle = members.get("data.pkl");
  if (!pickle || members.has("constants.pkl")) {
    throw new InputError(`${path}: is ${pickle ? "TorchScript" : "no PyTorch file"}. ${REMEDY}`);
  }
  if (new TextDecoder().decode(members.get("byteorder")?.read()) === "big") {
    throw new InputError(
      `${path}: is big-endian. Load it in PyTorch, and save it on this machine.`,
    );
  }
  const read = new Map<string, Uint8Array | undefined>();
  return {
    root: readPickle(pickle.read(), path).value,
    storage(key) {
      const name = `data/${typeof key === "string" && key}`;
      if (!read.has(name)) read.set(name, members.get(name)?.read());
      return read.get(name);
    },
  };
}

/** Five pickles, the last with the storages' keys, and then each storage's length and elements. */
function openOldFormat(bytes: Uint8Array, path: string): Content {
  let at = 0;
  const types = new Map<unknown, StoredType | undefined>();
  const [, , , root, keys] = Array.from({ length: 5 }, () => {
    const { value, end, references } = readPickle(bytes, path, at);
    for (const { id } of references) if (Array.isArray(id)) types.set(id[2], typeNamed(id[1]));
    at = end;
    return value;
  });
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const storages = new Map<unknown, Uint8Array>();
  for (const key of Array.isArray(keys) ? keys : []) {
    const type = types.get(key);
    if (!type || at + 8 > bytes.length) break;
    const length = Number(view.getBigUint64(at, true)) * itemSize(type);
    storages.set(key, bytes.subarray(at + 8, at += 8 + length));
  }
  return { root, storage: (key) => storages.get(key) };
}

/** The call that rebuilds a tensor, also from within a `Parameter`. */
function tensorCall(value: unknown): Call | undefined {
  const isParameter = value instanceof Call && /^torch\._utils\._rebuild_param/.test(value.name);
  const call = isParameter ? value.args[0] : value;
  return call instanceof Call && /^torch\._\w+\._rebuild_/.test(call.name) ? call : undefined;
}

function entriesOf(value: unknown): [string, unknown][] {
  const items = value instanceof Call ? value.items : value instanceof Map ? value : [];
  return [...items].filter((entry): entry is [string, unknown] => typeof entry[0] === "string");
}

function findStateDict(root: unknown, path: string): [string, Call][] {
  const tensorsIn = (value: unknown): [string, Call][] =>
    entriesOf(value).filter(([, it]) => tensorCall(it)).map(([key, it]) => [key, tensorCall(it)!]);
  let value = root;
  for (let depth = 0; depth < MOST_NESTING; depth++) {
    const entries = new Map(entriesOf(value));
    const key = MODEL_KEYS.find((it) => entriesOf(entries.get(it)).length > 0);
    const inner = key ? [key] : [...entries.keys()].filter((it) => {
      return !it.endsWith("_extra_state") && tensorsIn(entries.get(it)).length > 0;
    });
    if (inner.length > 1) {
      throw new InputError(`${path}: holds several state dicts: ${listNames(inner)}. ${REMEDY}`);
    }
    if (inner.length === 0) break;
    value = entries.get(inner[0]);
  }
  const tensors = tensorsIn(value);
  if (tensors.length > 0) return tensors;
  const isObject = value instanceof Call && !tensorCall(value) && value.items.size === 0;
  const content = isObject
    ? `a whole ${(value as Call).name.slice(0, 100)}, which only running its code would open`
    : "no state dict";
  throw new InputError(`${path}: holds ${content}. ${REMEDY}`);
}

/** The elements of a view, last axis fastest. Strides count bytes. */
function gather(source: Uint8Array, shape: number[], strides: number[], size: number): Uint8Array {
  const length = elementCount(shape) * size;
  const isDense = shape.every((count, axis) =>
    count === 1 || strides[axis] === size * elementCount(shape.slice(axis + 1))
  );
  if (isDense) return source.subarray(0, length);
  const target = new Uint8Array(length);
  copyStrided(source, shape, strides, size, target);
  return target;
}

/** The tensors of the state dict, each on a buffer of its own. bfloat16 becomes float32. */
export function parsePt(bytes: Uint8Array, path: string): Weights {
  const head = String.fromCharCode(...bytes.subarray(0, OLD_FORMAT.length));
  if (head !== OLD_FORMAT && !head.startsWith("PK")) {
    throw new InputError(`${path}: is no PyTorch file. ${REMEDY}`);
  }
  const { root, storage } = (head === OLD_FORMAT ? openOldFormat : openArchive)(bytes, path);
  const most = Math.min(MOST_BYTES, Math.max(SMALL_BYTES, MOST_GROWTH * bytes.length));
  let total = 0;

  const read = (name: string, { name: callee, args }: Call): Tensor => {
    const refusal = (problem: string, remedy = "Copy or save the file again"): InputError =>
      new InputError(`${path}: the tensor "${name}" ${problem}. ${remedy}.`);
    const [reference, offset, shape, strides] = args;
    const id = reference instanceof Persistent && Array.isArray(reference.id) ? reference.id : [];
    const dtype = typeNamed(callee.endsWith("_v3") ? args[6] : id[1]);
    if (!/\._rebuild_tensor(_v[23])?$/.test(callee) || !dtype) {
      throw refusal("is not a dense tensor of real numbers", "Convert it to float32");
    }
    const start = [offset];
    if (
      !isCounts(start) || !isCounts(shape) || !isCounts(strides) ||
      shape.length !== strides.length || shape.length > MAX_DIMENSIONS
    ) throw refusal("has a damaged shape");
    const [size, count, source] = [itemSize(dtype), elementCount(shape), storage(id[2])];
    const last = shape.reduce((sum, length, axis) => sum + (length - 1) * strides[axis], start[0]);
    if (!source || (count > 0 && (last + 1) * size > source.length)) {
      throw refusal("has elements that the file lacks");
    }
    if (!((total += count * size) <= most)) {
      throw refusal(`takes the tensors over the limit of ${most} bytes`, "Save it contiguous()");
    }
    const steps = strides.map((stride) => stride * size);
    return readTensor(
      { dtype, shape },
      gather(source.subarray(start[0] * size), shape, steps, size),
    );
  };
  return Object.fromEntries(findStateDict(root, path).map(([name, it]) => [name, read(name, it)]));
}

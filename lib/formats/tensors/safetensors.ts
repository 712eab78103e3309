/**
 * The `.safetensors` format (https://github.com/huggingface/safetensors): the length of a JSON
 * header in eight bytes, the header, then little-endian tensors with no gaps between them.
 */
import { InputError } from "../../core/errors.ts";
import {
  ARRAY_CLASSES,
  bytesOf,
  type DType,
  elementCount,
  formatShape,
  type Tensor,
  type Weights,
  zeros,
} from "../../core/tensor.ts";
import { isRecord } from "../config/value.ts";
import { MAX_DIMENSIONS, normalizeBools } from "./npy.ts";

/** Room for about 100,000 tensors. */
const MAX_HEADER_BYTES = 16 * 2 ** 20;
const METADATA = "__metadata__";

const CODES: Record<DType, string> = {
  float16: "F16",
  float32: "F32",
  float64: "F64",
  int8: "I8",
  int16: "I16",
  int32: "I32",
  int64: "I64",
  uint8: "U8",
  uint16: "U16",
  uint32: "U32",
  uint64: "U64",
  bool: "BOOL",
};

interface Entry {
  name: string;
  dtype: DType | "bfloat16";
  shape: number[];
  begin: number;
  end: number;
}

function refusal(path: string, problem: string): InputError {
  return new InputError(`${path}: ${problem}. Save it again with safetensors' save_file.`);
}

export function isCounts(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((item) => Number.isSafeInteger(item) && item >= 0);
}

function readEntry(name: string, info: unknown, path: string): Entry {
  const { dtype: code, shape, data_offsets: offsets } = isRecord(info) ? info : {};
  if (typeof code !== "string" || !isCounts(shape) || !isCounts(offsets) || offsets.length !== 2) {
    throw refusal(path, `the tensor "${name}" lacks a valid dtype, shape or data_offsets`);
  }
  if (shape.length > MAX_DIMENSIONS) {
    throw refusal(path, `the tensor "${name}" has more than ${MAX_DIMENSIONS} dimensions`);
  }
  const dtype = code === "BF16"
    ? "bfloat16"
    : (Object.keys(CODES) as DType[]).find((known) => CODES[known] === code);
  if (!dtype) {
    throw new InputError(
      `${path}: the tensor "${name}" has the unsupported type ${code}. Convert it to float32.`,
    );
  }
  const [begin, end] = offsets;
  const itemSize = dtype === "bfloat16" ? 2 : ARRAY_CLASSES[dtype].BYTES_PER_ELEMENT;
  const needed = elementCount(shape) * itemSize;
  if (needed !== end - begin) {
    throw refusal(
      path,
      `the tensor "${name}" has ${end - begin} bytes, but ${code} of shape ${formatShape(shape)} ` +
        `takes ${needed}`,
    );
  }
  return { name, dtype, shape, begin, end };
}

/** A tensor from its little-endian elements. */
export function readTensor(
  { dtype, shape }: Pick<Entry, "dtype" | "shape">,
  bytes: Uint8Array,
): Tensor {
  const tensor = zeros(dtype === "bfloat16" ? "float32" : dtype, shape);
  const target = bytesOf(tensor.data);
  if (dtype === "bfloat16") {
    // A bfloat16 is the upper half of a float32.
    for (let i = 0; i < bytes.length; i += 2) {
      target[2 * i + 2] = bytes[i];
      target[2 * i + 3] = bytes[i + 1];
    }
  } else target.set(bytes);
  normalizeBools(tensor);
  return tensor;
}

/** The tensors, each on a buffer of its own. BF16 becomes float32, which holds it exactly. */
export function parseSafetensors(bytes: Uint8Array, path: string): Weights {
  if (bytes[8] !== "{".charCodeAt(0)) throw refusal(path, "is not a .safetensors file");
  const length = Number(new DataView(bytes.buffer, bytes.byteOffset).getBigUint64(0, true));
  if (length > MAX_HEADER_BYTES) {
    throw refusal(path, `claims a header of ${length} bytes, and the limit is ${MAX_HEADER_BYTES}`);
  }
  if (8 + length > bytes.length) throw refusal(path, "is truncated within its header");
  let header: Record<string, unknown>;
  try {
    const decoder = new TextDecoder("utf-8", { fatal: true });
    header = JSON.parse(decoder.decode(bytes.subarray(8, 8 + length)));
  } catch {
    throw refusal(path, "has a damaged header");
  }
  const entries = Object.keys(header).filter((name) => name !== METADATA)
    .map((name) => readEntry(name, header[name], path));

  let needed = 0;
  for (const entry of entries.toSorted((a, b) => a.begin - b.begin || a.end - b.end)) {
    if (entry.begin !== needed) {
      throw refusal(path, `the tensor "${entry.name}" does not start where the one before ends`);
    }
    needed = entry.end;
  }
  const data = bytes.subarray(8 + length);
  if (needed !== data.length) {
    const problem = needed > data.length ? "is truncated" : "is longer than its header says";
    throw refusal(path, `${problem}: its tensors take ${needed} bytes, but it has ${data.length}`);
  }
  return Object.fromEntries(
    entries.map((entry) => [entry.name, readTensor(entry, data.subarray(entry.begin, entry.end))]),
  );
}

/** The file, as chunks that share the tensors' memory. */
export function encodeSafetensors(weights: Weights): Uint8Array[] {
  if (Object.hasOwn(weights, METADATA)) {
    throw new InputError(`The name "${METADATA}" is reserved in .safetensors. Rename the tensor.`);
  }
  // The widest elements go first, so that every tensor is aligned for readers that map the file.
  const stored = Object.entries(weights)
    .sort(([, a], [, b]) => b.data.BYTES_PER_ELEMENT - a.data.BYTES_PER_ELEMENT);
  let end = 0;
  const offsets = new Map(stored.map(([name, { data }]) => [name, [end, end += data.byteLength]]));
  const entries = Object.entries(weights).map(([name, { dtype, shape }]) => {
    return [name, { dtype: CODES[dtype], shape, data_offsets: offsets.get(name) }];
  });
  const json = new TextEncoder().encode(JSON.stringify(Object.fromEntries(entries)));
  const header = new Uint8Array(8 + 8 * Math.ceil(json.length / 8)).fill(" ".charCodeAt(0));
  new DataView(header.buffer).setBigUint64(0, BigInt(header.length - 8), true);
  header.set(json, 8);
  return [header, ...stored.map(([, { data }]) => bytesOf(data))];
}

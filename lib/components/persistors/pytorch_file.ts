/**
 * Files for `torch.load`, written without Python: a ZIP archive of a pickle and one member for each
 * tensor's bytes. The pickle keeps to what `weights_only=True` allows.
 */
import {
  ARRAY_CLASSES,
  bytesOf,
  type DType,
  elementCount,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";
import { RunError } from "../../core/errors.ts";
import { readInput } from "../../formats/files.ts";
import { STORAGES } from "../../formats/tensors/pt.ts";
import { readZip, writeZip } from "../../formats/zip.ts";

/** What may stand beside the model. The numbers are counts. */
export type Notes = { [key: string]: string | number | Notes };

/** The names, dtypes and shapes of a file's tensors, in order. */
export type Layout = [name: string, dtype: DType, shape: number[]][];

const FOLDER = "archive";
const encoder = new TextEncoder();

/** Pickle's protocol 2, as text with one character for each byte. Opcodes are in `pickletools`. */
type Pickle = string;

function littleEndian(value: number, width: number): Pickle {
  return String.fromCharCode(...Array.from({ length: width }, (_, i) => value / 256 ** i & 255));
}

function integer(value: number): Pickle {
  return value < 2 ** 31 ? `J${littleEndian(value, 4)}` : `\x8a\x08${littleEndian(value, 8)}`;
}

function text(value: string): Pickle {
  const bytes = Array.from(encoder.encode(value), (byte) => String.fromCharCode(byte));
  return `X${littleEndian(bytes.length, 4)}${bytes.join("")}`;
}

const named = (module: string, name: string): Pickle => `c${module}\n${name}\n`;
const tuple = (...items: Pickle[]): Pickle => `(${items.join("")}t`;
const call = (callee: Pickle, ...args: Pickle[]): Pickle => `${callee}${tuple(...args)}R`;
const FALSE: Pickle = "\x89";
const DICT: Pickle = "}";
const ORDERED_DICT: Pickle = call(named("collections", "OrderedDict"));

function filled(dict: Pickle, entries: [string, Pickle][]): Pickle {
  return `${dict}(${entries.map(([key, value]) => text(key) + value).join("")}u`;
}

function pickleNotes(notes: Notes): [string, Pickle][] {
  return Object.entries(notes).map(([key, value]) => {
    if (typeof value === "object") return [key, filled(DICT, pickleNotes(value))];
    return [key, typeof value === "string" ? text(value) : integer(value)];
  });
}

function pickleTensor({ dtype, shape, data }: Tensor, member: number): Pickle {
  const kind = STORAGES[dtype];
  const storage = tuple(
    text("storage"),
    kind ? named("torch", `${kind}Storage`) : named("torch.storage", "UntypedStorage"),
    text(`${member}`),
    text("cpu"),
    integer(kind ? data.length : data.byteLength),
  );
  const strides = shape.map((_, axis) => elementCount(shape.slice(axis + 1).map((n) => n || 1)));
  return call(
    named("torch._utils", kind ? "_rebuild_tensor_v2" : "_rebuild_tensor_v3"),
    `${storage}Q`,
    integer(0),
    tuple(...shape.map(integer)),
    tuple(...strides.map(integer)),
    FALSE, // requires_grad
    ORDERED_DICT, // backward hooks
    ...kind ? [] : [named("torch", dtype)],
  );
}

/** A state dict. With `notes`, a dict of those and of the state dict under `model`. */
export function encodeTorchFile(weights: Weights, notes?: Notes): Iterable<Uint8Array> {
  const tensors = Object.entries(weights);
  const state = filled(ORDERED_DICT, tensors.map(([name, it], i) => [name, pickleTensor(it, i)]));
  const whole = notes ? filled(ORDERED_DICT, [["model", state], ...pickleNotes(notes)]) : state;
  const members: [string, Uint8Array][] = [
    ["data.pkl", Uint8Array.from(`\x80\x02${whole}.`, (byte) => byte.charCodeAt(0))],
    ["byteorder", encoder.encode("little")],
    ...tensors.map(([, { data }], i): [string, Uint8Array] => [`data/${i}`, bytesOf(data)]),
    ["version", encoder.encode("3\n")],
  ];
  return writeZip(members.map(([name, bytes]) => [`${FOLDER}/${name}`, [bytes]]));
}

export function layoutOf(weights: Weights): Layout {
  return Object.entries(weights).map(([name, { dtype, shape }]) => [name, dtype, [...shape]]);
}

/** Reads back a file that `encodeTorchFile` made. Its layout stands in for the pickle. */
export function readTorchFile(path: string, layout: Layout): Weights {
  const members = new Map(readZip(readInput(path), path).map((member) => [member.name, member]));
  return Object.fromEntries(layout.map(([name, dtype, shape], i) => {
    const data = new ARRAY_CLASSES[dtype](elementCount(shape));
    const member = members.get(`${FOLDER}/data/${i}`);
    if (member?.size !== data.byteLength) {
      throw new RunError(
        `${path}: is no longer the file that this run saved. Start the run afresh.`,
      );
    }
    bytesOf(data).set(member.read());
    return [name, { dtype, shape: [...shape], data }];
  }));
}

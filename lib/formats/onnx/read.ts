import { dirname, isAbsolute, join, normalize } from "node:path";
import { CoveyError, InputError } from "../../core/errors.ts";
import {
  ARRAY_CLASSES,
  bytesOf,
  type DType,
  elementCount,
  formatShape,
  isBig,
  type Tensor,
  zeros,
} from "../../core/tensor.ts";
import { BinaryReader, WireType } from "../../deps/protobuf.ts";
import { readInput, statOf } from "../files.ts";
import {
  type Attribute,
  ATTRIBUTE_TYPES,
  FIELDS,
  type Graph,
  type Metadata,
  type Node,
  type OnnxModel,
  TYPE_CODES,
  type Untouched,
  type ValueInfo,
} from "./model.ts";

/** Protocol Buffers' own limit. It also bounds all tensors together, since exports hold them. */
const MAX_BYTES = 2 ** 31 - 1;
const MAX_NESTING = 16;

/** The `TensorProto.DataType` of strings. */
const STRING_TYPE = 8;

const utf8 = new TextDecoder();

/** One protobuf message, split into its fields. */
class Message {
  readonly #fields: { number: number; value: Uint8Array; whole: Uint8Array }[] = [];

  constructor(bytes: Uint8Array) {
    for (const reader = new BinaryReader(bytes); reader.pos < reader.len;) {
      const start = reader.pos;
      const [number, wire] = reader.tag();
      if (wire === WireType.StartGroup) throw new RangeError("ONNX has no groups");
      const value = wire === WireType.LengthDelimited ? reader.bytes() : reader.skip(wire);
      this.#fields.push({ number, value, whole: bytes.subarray(start, reader.pos) });
    }
  }

  all(number: number): Uint8Array[] {
    return this.#fields.filter((field) => field.number === number).map((field) => field.value);
  }

  except(numbers: number[]): Untouched {
    return this.#fields.filter((field) => !numbers.includes(field.number)).map((f) => f.whole);
  }

  /** A repeated scalar field, packed or not. */
  scalars<T>(number: number, read: (reader: BinaryReader) => T): T[] {
    const values: T[] = [];
    for (const bytes of this.all(number)) {
      for (const reader = new BinaryReader(bytes); reader.pos < reader.len;) {
        values.push(read(reader));
      }
    }
    return values;
  }

  /** Integers beyond 2^53 only ever mean "to the end", so they are held at that size. */
  ints(number: number): number[] {
    const most = Number.MAX_SAFE_INTEGER;
    return this.scalars(
      number,
      (reader) => Math.max(-most, Math.min(most, Number(reader.int64()))),
    );
  }

  int(number: number): number {
    return this.ints(number).at(-1) ?? 0;
  }

  floats(number: number): number[] {
    return this.scalars(number, (reader) => reader.float());
  }

  strings(number: number): string[] {
    return this.all(number).map((bytes) => utf8.decode(bytes));
  }

  string(number: number): string {
    return this.strings(number).at(-1) ?? "";
  }

  messages(number: number): Message[] {
    return this.all(number).map((bytes) => new Message(bytes));
  }

  message(number: number): Message | undefined {
    return this.messages(number).at(-1);
  }

  entries(number: number): Metadata {
    const { key, value } = FIELDS.entry;
    return new Map(this.messages(number).map((entry) => [entry.string(key), entry.string(value)]));
  }
}

/** The file being read. */
interface Source {
  path: string;
  /** External data files, each read once. */
  files: Map<string, Uint8Array>;
  tensorBytes: number;
}

function dtypeOf(code: number): DType | undefined {
  return (Object.keys(TYPE_CODES) as DType[]).find((dtype) => TYPE_CODES[dtype] === code);
}

function externalBytes(entries: Metadata, size: number, source: Source): Uint8Array {
  const location = entries.get("location") ?? "";
  if (isAbsolute(location) || normalize(location).split(/[\\/]/)[0] === "..") {
    throw new InputError(
      `${source.path}: its weights are said to be in "${location}", outside the model's folder. ` +
        "Export the model again, with its data file beside it.",
    );
  }
  const path = join(dirname(source.path), location);
  if (!statOf(path)) {
    throw new InputError(
      `${source.path}: its weights are in ${path}, which is missing. ` +
        "Copy that file too, or export with external_data=False.",
    );
  }
  const file = source.files.get(path) ?? readInput(path, MAX_BYTES);
  source.files.set(path, file);
  const offset = Number(entries.get("offset") ?? 0);
  const end = offset + Number(entries.get("length") ?? size);
  if (!(offset >= 0 && end <= file.length)) {
    throw new InputError(
      `${path}: has ${file.length} bytes, but ${source.path} needs bytes ${offset} to ${end}. ` +
        "Copy both files from the same export.",
    );
  }
  return file.subarray(offset, end);
}

/** Elements that are stored as a list of numbers, as little-endian bytes. */
function listedBytes(message: Message, dtype: DType): Uint8Array {
  const field = FIELDS.tensor;
  const values: (number | bigint | string)[] = dtype === "float32"
    ? message.floats(field.floats)
    : dtype === "float64"
    ? message.scalars(field.doubles, (reader) => reader.double())
    : [field.int32s, field.int64s, field.uint64s].flatMap((number) =>
      message.scalars(number, (reader) => reader.int64())
    );
  // A float16 is listed as its bits.
  const { data } = zeros(dtype === "float16" ? "uint16" : dtype, [values.length]);
  values.forEach((value, i) => data[i] = isBig(data) ? BigInt(value) : Number(value));
  return bytesOf(data);
}

function readTensor(message: Message, source: Source): Tensor {
  const field = FIELDS.tensor;
  const what = `${source.path}: the tensor "${message.string(field.name)}"`;
  const dtype = dtypeOf(message.int(field.type));
  if (!dtype) {
    throw new InputError(
      `${what} has ONNX's type ${message.int(field.type)}, which Covey does not read. ` +
        "Export the model in float32.",
    );
  }
  const shape = message.ints(field.dims);
  const size = elementCount(shape) * ARRAY_CLASSES[dtype].BYTES_PER_ELEMENT;
  if ((source.tensorBytes += size) > MAX_BYTES) {
    throw new InputError(`${what} takes the model over the limit of 2 GiB. Use a smaller model.`);
  }
  const bytes = message.int(field.location) === 1
    ? externalBytes(message.entries(field.external), size, source)
    : message.all(field.raw).at(-1) ?? listedBytes(message, dtype);
  if (bytes.length !== size || shape.some((length) => length < 0)) {
    throw new InputError(
      `${what} is ${dtype} ${formatShape(shape)} but has ${bytes.length} bytes. ` +
        "The file is damaged: export it again.",
    );
  }
  const tensor = zeros(dtype, shape);
  bytesOf(tensor.data).set(bytes);
  return tensor;
}

function readValue(message: Message): ValueInfo {
  const type = message.message(FIELDS.value.type)?.message(FIELDS.type.tensor);
  const dims = type?.message(FIELDS.tensorType.shape)?.messages(FIELDS.shape.dim);
  const dtype = type && dtypeOf(type.int(FIELDS.tensorType.element));
  return {
    name: message.string(FIELDS.value.name),
    dtype,
    otherType: dtype ? undefined : message.all(FIELDS.value.type).at(-1),
    shape: dims?.map((dim) => dim.ints(FIELDS.dim.value)[0] ?? dim.string(FIELDS.dim.param)),
    metadata: message.entries(FIELDS.value.metadata),
  };
}

function readAttribute(message: Message, source: Source, depth: number): Attribute {
  const field = FIELDS.attribute;
  switch (message.int(field.type)) {
    case ATTRIBUTE_TYPES.f:
      return { float: message.floats(field.f)[0] ?? 0 };
    case ATTRIBUTE_TYPES.i:
      return message.int(field.i);
    case ATTRIBUTE_TYPES.s:
      return message.string(field.s);
    case ATTRIBUTE_TYPES.t:
      return { tensor: readTensor(new Message(message.all(field.t)[0]), source) };
    case ATTRIBUTE_TYPES.g:
      return { graph: readGraph(new Message(message.all(field.g)[0]), source, depth + 1) };
    case ATTRIBUTE_TYPES.floats:
      return { floats: message.floats(field.floats) };
    case ATTRIBUTE_TYPES.ints:
      return message.ints(field.ints);
    case ATTRIBUTE_TYPES.strings:
      return { strings: message.strings(field.strings) };
    default:
      return { untouched: message.except([field.name]) };
  }
}

function readNode(message: Message, source: Source, depth: number): Node {
  const field = FIELDS.node;
  return {
    op: message.string(field.op),
    domain: ownDomain(message.string(field.domain)),
    name: message.string(field.name),
    inputs: message.strings(field.input),
    outputs: message.strings(field.output),
    attributes: Object.fromEntries(
      message.messages(field.attribute).map((attribute) => [
        attribute.string(FIELDS.attribute.name),
        readAttribute(attribute, source, depth),
      ]),
    ),
    metadata: message.entries(field.metadata),
  };
}

/** ONNX's own domain has two spellings. */
function ownDomain(domain: string): string {
  return domain === "ai.onnx" ? "" : domain;
}

function readGraph(message: Message, source: Source, depth: number): Graph {
  if (depth > MAX_NESTING) {
    throw new InputError(`${source.path}: nests graphs deeper than the limit of ${MAX_NESTING}.`);
  }
  const field = FIELDS.graph;
  const [initializers, texts] = [new Map<string, Tensor>(), new Map<string, Uint8Array>()];
  for (const bytes of message.all(field.initializer)) {
    const tensor = new Message(bytes);
    const name = tensor.string(FIELDS.tensor.name);
    if (tensor.int(FIELDS.tensor.type) === STRING_TYPE) texts.set(name, bytes);
    else initializers.set(name, readTensor(tensor, source));
  }
  return {
    name: message.string(field.name),
    nodes: message.messages(field.node).map((node) => readNode(node, source, depth)),
    initializers,
    texts,
    inputs: message.messages(field.input).map(readValue),
    outputs: message.messages(field.output).map(readValue),
    values: message.messages(field.value).map(readValue),
    metadata: message.entries(field.metadata),
  };
}

function notOnnx(bytes: Uint8Array, path: string): InputError {
  const start = utf8.decode(bytes.subarray(0, 40));
  const remedy = start.startsWith("PK")
    ? "It is a zip archive, such as torch.save writes: export the model with torch.onnx.export."
    : start.startsWith("version https://git-lfs")
    ? "It is a Git LFS pointer: run git lfs pull."
    : "Name a whole file that torch.onnx.export wrote.";
  return new InputError(`${path}: is not an ONNX model, or is cut short. ${remedy}`);
}

/** Decodes a model. `path` names it in errors, and external data is looked for beside it. */
export function decodeOnnx(bytes: Uint8Array, path: string): OnnxModel {
  const field = FIELDS.model;
  try {
    const message = new Message(bytes);
    const graph = message.message(field.graph);
    const opsets = new Map(
      message.messages(field.opset).map((opset) => [
        ownDomain(opset.string(FIELDS.opset.domain)),
        opset.int(FIELDS.opset.version),
      ]),
    );
    if (!graph || !opsets.has("")) throw notOnnx(bytes, path);
    if (message.all(field.functions).length > 0) {
      throw new InputError(
        `${path}: defines local functions. Export without export_modules_as_functions, ` +
          "or expand them with onnx.inliner.inline_local_functions.",
      );
    }
    return {
      irVersion: message.int(field.irVersion),
      opsets,
      graph: readGraph(graph, { path, files: new Map(), tensorBytes: 0 }, 0),
      producer: message.string(field.producer),
      metadata: message.entries(field.metadata),
      untouched: message.except(Object.values(field)),
    };
  } catch (error) {
    throw error instanceof CoveyError ? error : notOnnx(bytes, path);
  }
}

/** Reads a user's `.onnx` file and its external data. */
export function readOnnx(path: string): OnnxModel {
  return decodeOnnx(readInput(path, MAX_BYTES), path);
}

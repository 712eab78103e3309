import { bytesOf, type Tensor } from "../../core/tensor.ts";
import { BinaryWriter, WireType } from "../../deps/protobuf.ts";
import {
  type Attribute,
  ATTRIBUTE_TYPES,
  FIELDS,
  type Graph,
  type Metadata,
  type Node,
  type OnnxModel,
  TYPE_CODES,
  type ValueInfo,
} from "./model.ts";

/**
 * Writes whole fields, tag and value together. It keeps pieces until the end, since the library
 * would copy a tensor once for each message around it.
 */
class Writer {
  readonly #pieces: Uint8Array[] = [];
  #length = 0;
  /** Fields that follow the last piece. */
  #recent?: BinaryWriter;

  #tag(number: number, wire: WireType): BinaryWriter {
    return (this.#recent ??= new BinaryWriter()).tag(number, wire);
  }

  /** Ends the current piece, and returns the length of all that is written. */
  #flush(): number {
    const recent = this.#recent?.finish();
    this.#recent = undefined;
    if (recent) this.raw(recent);
    return this.#length;
  }

  raw(bytes: Uint8Array): void {
    this.#length = this.#flush() + bytes.length;
    this.#pieces.push(bytes);
  }

  integer(number: number, value: number): void {
    this.#tag(number, WireType.Varint).int64(value);
  }

  real(number: number, value: number): void {
    this.#tag(number, WireType.Bit32).float(value);
  }

  text(number: number, value: string): void {
    this.#tag(number, WireType.LengthDelimited).string(value);
  }

  encoded(number: number, bytes: Uint8Array): void {
    this.#tag(number, WireType.LengthDelimited).uint32(bytes.length);
    this.raw(bytes);
  }

  nested(number: number, writeFields: () => void): void {
    const start = this.#flush();
    const place = this.#pieces.push(new Uint8Array()) - 1;
    writeFields();
    const header = new BinaryWriter().tag(number, WireType.LengthDelimited)
      .uint32(this.#flush() - start).finish();
    this.#pieces[place] = header;
    this.#length += header.length;
  }

  finish(): Uint8Array<ArrayBuffer> {
    const bytes = new Uint8Array(this.#flush());
    let end = 0;
    for (const piece of this.#pieces) {
      bytes.set(piece, end);
      end += piece.length;
    }
    return bytes;
  }

  entries(number: number, metadata: Metadata | undefined): void {
    for (const [key, value] of metadata ?? []) {
      this.nested(number, () => {
        this.text(FIELDS.entry.key, key);
        this.text(FIELDS.entry.value, value);
      });
    }
  }
}

function writeTensor(out: Writer, name: string, { dtype, shape, data }: Tensor): void {
  const field = FIELDS.tensor;
  for (const length of shape) out.integer(field.dims, length);
  out.integer(field.type, TYPE_CODES[dtype]);
  out.text(field.name, name);
  out.encoded(field.raw, bytesOf(data));
}

function writeShape(out: Writer, shape: (number | string)[]): void {
  for (const dim of shape) {
    out.nested(FIELDS.shape.dim, () => {
      if (typeof dim === "number") out.integer(FIELDS.dim.value, dim);
      else if (dim !== "") out.text(FIELDS.dim.param, dim);
    });
  }
}

function writeValue(out: Writer, { name, dtype, shape, otherType, metadata }: ValueInfo): void {
  out.text(FIELDS.value.name, name);
  if (dtype) {
    out.nested(FIELDS.value.type, () =>
      out.nested(FIELDS.type.tensor, () => {
        out.integer(FIELDS.tensorType.element, TYPE_CODES[dtype]);
        if (shape) out.nested(FIELDS.tensorType.shape, () => writeShape(out, shape));
      }));
  } else if (otherType) out.encoded(FIELDS.value.type, otherType);
  out.entries(FIELDS.value.metadata, metadata);
}

function writeAttribute(out: Writer, name: string, value: Attribute): void {
  const field = FIELDS.attribute;
  const typed = (type: keyof typeof ATTRIBUTE_TYPES): number => {
    out.integer(field.type, ATTRIBUTE_TYPES[type]);
    return field[type];
  };
  out.text(field.name, name);
  if (typeof value === "number") out.integer(typed("i"), value);
  else if (typeof value === "string") out.text(typed("s"), value);
  else if (Array.isArray(value)) {
    const number = typed("ints");
    for (const item of value) out.integer(number, item);
  } else if ("floats" in value) {
    const number = typed("floats");
    for (const item of value.floats) out.real(number, item);
  } else if ("strings" in value) {
    const number = typed("strings");
    for (const item of value.strings) out.text(number, item);
  } else if ("float" in value) out.real(typed("f"), value.float);
  else if ("tensor" in value) out.nested(typed("t"), () => writeTensor(out, "", value.tensor));
  else if ("graph" in value) out.nested(typed("g"), () => writeGraph(out, value.graph));
  else for (const bytes of value.untouched) out.raw(bytes);
}

function writeNode(out: Writer, node: Node): void {
  const field = FIELDS.node;
  for (const name of node.inputs) out.text(field.input, name);
  for (const name of node.outputs) out.text(field.output, name);
  out.text(field.name, node.name);
  out.text(field.op, node.op);
  for (const [name, value] of Object.entries(node.attributes)) {
    out.nested(field.attribute, () => writeAttribute(out, name, value));
  }
  if (node.domain) out.text(field.domain, node.domain);
  out.entries(field.metadata, node.metadata);
}

function writeGraph(out: Writer, graph: Graph): void {
  const field = FIELDS.graph;
  for (const node of graph.nodes) out.nested(field.node, () => writeNode(out, node));
  out.text(field.name, graph.name || "graph");
  for (const [name, tensor] of graph.initializers) {
    out.nested(field.initializer, () => writeTensor(out, name, tensor));
  }
  for (const bytes of graph.texts?.values() ?? []) out.encoded(field.initializer, bytes);
  for (const value of graph.inputs) out.nested(field.input, () => writeValue(out, value));
  for (const value of graph.outputs) out.nested(field.output, () => writeValue(out, value));
  for (const value of graph.values ?? []) out.nested(field.value, () => writeValue(out, value));
  out.entries(field.metadata, graph.metadata);
}

/** A self-contained `.onnx` file. */
export function encodeOnnx(model: OnnxModel): Uint8Array<ArrayBuffer> {
  const field = FIELDS.model;
  const out = new Writer();
  out.integer(field.irVersion, model.irVersion);
  if (model.producer) out.text(field.producer, model.producer);
  for (const bytes of model.untouched ?? []) out.raw(bytes);
  out.nested(field.graph, () => writeGraph(out, model.graph));
  for (const [domain, version] of model.opsets) {
    out.nested(field.opset, () => {
      out.text(FIELDS.opset.domain, domain);
      out.integer(FIELDS.opset.version, version);
    });
  }
  out.entries(field.metadata, model.metadata);
  return out.finish();
}

/** An ONNX model in memory: the parts of `onnx.proto` that training needs. */
import type { DType, Tensor } from "../../core/tensor.ts";

/** Encoded fields that are not interpreted here, and are written back as they came. */
export type Untouched = Uint8Array[];

/** `metadata_props`. */
export type Metadata = Map<string, string>;

/** A number is an integer attribute, and a list of numbers a list of integers. */
export type Attribute =
  | number
  | number[]
  | string
  | { float: number }
  | { floats: number[] }
  | { strings: string[] }
  | { tensor: Tensor }
  | { graph: Graph }
  | { untouched: Untouched };

export interface Node {
  op: string;
  /** Empty or absent for ONNX's own operators. */
  domain?: string;
  name: string;
  /** An optional input that is left out has the empty name. */
  inputs: string[];
  outputs: string[];
  attributes: Record<string, Attribute>;
  metadata?: Metadata;
}

/** What a graph declares of a value. */
export interface ValueInfo {
  name: string;
  dtype?: DType;
  /** A string names a free dimension, and may be empty. */
  shape?: (number | string)[];
  /** Its type, if it is no tensor of numbers. */
  otherType?: Uint8Array;
  metadata?: Metadata;
}

export interface Graph {
  name?: string;
  /** Each comes after the nodes that it reads from. */
  nodes: Node[];
  initializers: Map<string, Tensor>;
  /** Initializers of strings, such as a classifier's labels, as they were encoded. */
  texts?: Map<string, Uint8Array>;
  inputs: ValueInfo[];
  outputs: ValueInfo[];
  /** `value_info`. */
  values?: ValueInfo[];
  metadata?: Metadata;
}

export interface OnnxModel {
  irVersion: number;
  /** Versions by domain. ONNX's own domain is the empty string. */
  opsets: Map<string, number>;
  graph: Graph;
  producer?: string;
  metadata?: Metadata;
  untouched?: Untouched;
}

/** `TensorProto.DataType`. */
export const TYPE_CODES: Record<DType, number> = {
  float32: 1,
  uint8: 2,
  int8: 3,
  uint16: 4,
  int16: 5,
  int32: 6,
  int64: 7,
  bool: 9,
  float16: 10,
  float64: 11,
  uint32: 12,
  uint64: 13,
};

/** The field numbers of each message. */
export const FIELDS = {
  model: { irVersion: 1, producer: 2, graph: 7, opset: 8, metadata: 14, functions: 25 },
  opset: { domain: 1, version: 2 },
  entry: { key: 1, value: 2 },
  graph: { node: 1, name: 2, initializer: 5, input: 11, output: 12, value: 13, metadata: 16 },
  node: { input: 1, output: 2, name: 3, op: 4, attribute: 5, domain: 7, metadata: 9 },
  attribute: { name: 1, f: 2, i: 3, s: 4, t: 5, g: 6, floats: 7, ints: 8, strings: 9, type: 20 },
  tensor: {
    dims: 1,
    type: 2,
    floats: 4,
    int32s: 5,
    int64s: 7,
    name: 8,
    raw: 9,
    doubles: 10,
    uint64s: 11,
    external: 13,
    location: 14,
  },
  value: { name: 1, type: 2, metadata: 4 },
  type: { tensor: 1 },
  tensorType: { element: 1, shape: 2 },
  shape: { dim: 1 },
  dim: { value: 1, param: 2 },
} as const;

/** `AttributeProto.AttributeType`. */
export const ATTRIBUTE_TYPES = {
  f: 1,
  i: 2,
  s: 3,
  t: 4,
  g: 5,
  floats: 6,
  ints: 7,
  strings: 8,
} as const;

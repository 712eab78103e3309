import { RunError } from "./errors.ts";

/** Element types, under NumPy's names. */
export type DType =
  | "float16"
  | "float32"
  | "float64"
  | "int8"
  | "int16"
  | "int32"
  | "int64"
  | "uint8"
  | "uint16"
  | "uint32"
  | "uint64"
  | "bool";

/** The arrays that hold plain numbers. `bool` is a `Uint8Array` of zeros and ones. */
export type NumberArray =
  | Float16Array
  | Float32Array
  | Float64Array
  | Int8Array
  | Int16Array
  | Int32Array
  | Uint8Array
  | Uint16Array
  | Uint32Array;

/** The array behind a tensor. */
export type TypedArray = NumberArray | BigInt64Array | BigUint64Array;

/** An n-dimensional array in row-major order. A scalar has the shape `[]` and one element. */
export interface Tensor {
  /** The element type, which `data` must match. */
  dtype: DType;
  /** The length of each dimension. */
  shape: number[];
  /** The elements. */
  data: TypedArray;
}

/** A model: tensors by name. */
export type Weights = Record<string, Tensor>;

interface ArrayClass {
  new (length: number): TypedArray;
  new (buffer: ArrayBufferLike, byteOffset: number, length: number): TypedArray;
  readonly BYTES_PER_ELEMENT: number;
  readonly name: string;
}

export const ARRAY_CLASSES: Record<DType, ArrayClass> = {
  float16: Float16Array,
  float32: Float32Array,
  float64: Float64Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  bool: Uint8Array,
};

export function elementCount(shape: readonly number[]): number {
  let count = 1;
  for (const length of shape) count *= length;
  return count;
}

export function sameShape(a: readonly number[], b: readonly number[]): boolean {
  return a.length === b.length && a.every((length, axis) => length === b[axis]);
}

/** `[3, 4]`, for messages. */
export function formatShape(shape: readonly (number | string)[]): string {
  return `[${shape.join(", ")}]`;
}

/** Whether the elements are floating-point numbers. */
export function isFloat(
  tensor: Tensor,
): tensor is Tensor & { data: Float16Array | Float32Array | Float64Array } {
  return tensor.dtype === "float32" || tensor.dtype === "float64" || tensor.dtype === "float16";
}

/** Whether the elements are `bigint`s. */
export function isBig(data: TypedArray): data is BigInt64Array | BigUint64Array {
  return data instanceof BigInt64Array || data instanceof BigUint64Array;
}

export function zeros(dtype: DType, shape: readonly number[]): Tensor {
  return { dtype, shape: [...shape], data: new ARRAY_CLASSES[dtype](elementCount(shape)) };
}

/** The bytes of an array, sharing its memory. */
export function bytesOf(data: ArrayBufferView): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** The elements as numbers: the tensor's own array, or a float64 copy of 64-bit integers. */
export function numbersOf({ data }: Tensor): NumberArray {
  return isBig(data) ? Float64Array.from<bigint>(data, Number) : data;
}

/** Rounds to the nearest integer, and a tie to the even one, as `numpy.rint` does. */
export function rint(x: number): number {
  const rounded = Math.round(x);
  return rounded - x === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

/** A new tensor of finite `values`. Integer types are rounded and held within their range. */
export function fromNumbers(
  values: ArrayLike<number>,
  dtype: DType,
  shape: readonly number[],
): Tensor {
  const tensor = zeros(dtype, shape);
  const { data } = tensor;
  if (isFloat(tensor)) {
    tensor.data.set(values);
    return tensor;
  }
  const bits = BigInt(dtype === "bool" ? 1 : 8 * data.BYTES_PER_ELEMENT);
  const low = dtype.startsWith("int") ? -(1n << (bits - 1n)) : 0n;
  const high = low + (1n << bits) - 1n;
  const [least, most] = [Number(low), Number(high)];
  for (let i = 0; i < data.length; i++) {
    const value = Math.max(least, Math.min(most, rint(values[i])));
    if (isBig(data)) data[i] = value === most ? high : BigInt(value);
    else data[i] = value;
  }
  return tensor;
}

/**
 * A tensor from nested lists of numbers, or from one number.
 *
 * @example
 * ```ts
 * tensor([[1, 2, 3], [4, 5, 6]], "int32").shape; // [2, 3]
 * ```
 *
 * @throws {TypeError} if the lists hold anything but numbers, or differ in length.
 */
export function tensor(values: number | readonly unknown[], dtype: DType = "float32"): Tensor {
  const shape: number[] = [];
  for (let level: unknown = values; Array.isArray(level); level = level[0]) {
    shape.push(level.length);
  }
  const flat: number[] = [];
  const collect = (level: unknown, axis: number): void => {
    if (axis === shape.length && typeof level === "number") flat.push(level);
    else if (Array.isArray(level) && level.length === shape[axis]) {
      for (const item of level) collect(item, axis + 1);
    } else throw new TypeError(`expected lists of numbers that form a ${formatShape(shape)} array`);
  };
  collect(values, 0);
  return fromNumbers(flat, dtype, shape);
}

export function cloneTensor({ dtype, shape, data }: Tensor): Tensor {
  return { dtype, shape: shape.slice(), data: data.slice() };
}

/** New weights with `change` applied to each tensor. */
export function mapWeights(
  weights: Weights,
  change: (tensor: Tensor, name: string) => Tensor,
): Weights {
  const mapped: Weights = {};
  for (const name in weights) mapped[name] = change(weights[name], name);
  return mapped;
}

export function cloneWeights(weights: Weights): Weights {
  return mapWeights(weights, cloneTensor);
}

/** The bytes held by every typed array in `value`: weights, or metadata that carries tensors. */
export function byteSize(value: unknown): number {
  if (typeof value !== "object" || value === null) return 0;
  if (ArrayBuffer.isView(value)) return value.byteLength;
  let bytes = 0;
  for (const key in value) {
    if (key !== "shape") bytes += byteSize((value as Record<string, unknown>)[key]);
  }
  return bytes;
}

/** Only in NaN and infinity is the exponent all ones, so that adding 1 to it sets the sign bit. */
function isAllFinite({ buffer, byteOffset, length }: Float32Array): boolean {
  const bits = new Int32Array(buffer, byteOffset, length);
  const carry = (i: number): number => (bits[i] & 0x7f800000) + 0x00800000 | 0;
  let carries = 0, i = 0;
  for (; i + 4 <= length; i += 4) carries |= carry(i) | carry(i + 1) | carry(i + 2) | carry(i + 3);
  for (; i < length; i++) carries |= carry(i);
  return carries >= 0;
}

/** The index of the first NaN or infinity, or -1. */
export function firstNonFinite(tensor: Tensor): number {
  if (!isFloat(tensor)) return -1;
  const { data } = tensor;
  if (data instanceof Float32Array && data.length > 0 && isAllFinite(data)) return -1;
  for (let i = 0; i < data.length; i++) if (data[i] - data[i] !== 0) return i;
  return -1;
}

function tensorProblem(value: unknown): string | undefined {
  const { dtype, shape, data } = (value ?? {}) as Partial<Tensor>;
  if (dtype === undefined || !Array.isArray(shape)) return "is not a { dtype, shape, data } object";
  if (!Object.hasOwn(ARRAY_CLASSES, dtype)) {
    return `has the dtype "${dtype}"; use one of ${Object.keys(ARRAY_CLASSES).join(", ")}`;
  }
  if (!(data instanceof ARRAY_CLASSES[dtype])) {
    return `is ${dtype}, so its data must be a ${ARRAY_CLASSES[dtype].name}`;
  }
  if (data.buffer instanceof ArrayBuffer && data.buffer.detached) {
    return "belongs to a task that has ended; keep a copy (data.slice()) or put it in ctx.state";
  }
  const whole = shape.every((length) => Number.isSafeInteger(length) && length >= 0);
  if (!whole || elementCount(shape) !== data.length) {
    return `has the shape ${formatShape(shape)} but ${data.length} elements`;
  }
}

/** Vets weights that come from users' code. `source` names it in the error. */
export function assertWeights(value: unknown, source: string): asserts value is Weights {
  const prototype = typeof value === "object" && value !== null && Object.getPrototypeOf(value);
  if (prototype !== Object.prototype && prototype !== null) {
    throw new RunError(`${source} must be an object of tensors by name`);
  }
  for (const name in value as Weights) {
    const problem = tensorProblem((value as Weights)[name]);
    if (problem) throw new RunError(`${source}: the tensor "${name}" ${problem}`);
  }
}

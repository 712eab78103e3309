/** Checks stored features against the model's inputs. */
import { InputError } from "../core/errors.ts";
import { ARRAY_CLASSES, type DType, elementCount, formatShape } from "../core/tensor.ts";
import { type NumberArray, numbersOf, sameShape, type Tensor } from "../core/tensor.ts";
import { MOST_CHANNELS } from "./augment.ts";
import type { Described, Features, Field } from "./source.ts";

type Pattern = readonly (number | null)[];

/** `[3, any]`, for messages. */
export function formatPattern(pattern: Pattern): string {
  return formatShape(pattern.map((length) => length ?? "any"));
}

function matches(shape: readonly number[], pattern: Pattern): boolean {
  return sameShape(shape, pattern.map((length, axis) => length ?? shape[axis]));
}

function squeeze<T>(shape: readonly T[]): T[] {
  return shape.filter((length) => length !== 1);
}

/**
 * The shape of `pattern` under which the same elements can be read without doubt: the two differ
 * only by dimensions of length 1, or one of them is flat.
 */
export function fitShape(shape: readonly number[], pattern: Pattern): number[] | undefined {
  if (matches(shape, pattern)) return [...shape];
  const [count, lengths] = [elementCount(shape), squeeze(shape)];
  if (matches(lengths, squeeze(pattern))) {
    let axis = 0;
    return pattern.map((length) => length === 1 ? 1 : lengths[axis++]);
  }
  const fixed = pattern.filter((length) => length !== null);
  if (pattern.length - fixed.length > 1 || count % elementCount(fixed) !== 0) return undefined;
  const fitted = pattern.map((length) => length ?? count / elementCount(fixed));
  const plain = lengths.length <= 1 || squeeze(fitted).length <= 1 ||
    sameShape(lengths, squeeze(fitted));
  return plain && elementCount(fitted) === count ? fitted : undefined;
}

interface Fit {
  shape: number[];
  /** If the channels must move: the rows of the matrix that a stored sample is transposed as. */
  height?: number;
}

/** The fit of a sample whose channels are at the other end, if that is all that is wrong. */
function moveChannels(shape: number[], pattern: Pattern): (Fit & { last: boolean }) | undefined {
  if (shape.length < 2) return undefined;
  const moves = [
    { last: true, shape: [...shape.slice(-1), ...shape.slice(0, -1)] },
    { last: false, shape: [...shape.slice(1), shape[0]] },
  ].filter((move) => matches(move.shape, pattern));
  const channelsOf = ({ last }: { last: boolean }): number => shape.at(last ? -1 : 0)!;
  const images = moves.filter((move) => shape.length > 2 && channelsOf(move) <= MOST_CHANNELS);
  if (images.length !== 1) return moves[0];
  const [move] = images;
  return { ...move, height: move.last ? elementCount(shape.slice(0, -1)) : shape[0] };
}

export function fitSample({ shape: [, ...shape], name, note }: Features, pattern: Pattern): Fit {
  const fitted = elementCount(shape) > 0 ? fitShape(shape, pattern) : undefined;
  if (fitted) return { shape: fitted };
  const moved = elementCount(shape) > 0 ? moveChannels(shape, pattern) : undefined;
  if (moved?.height) return moved;
  const remedy = !moved
    ? "Save the data in that shape, or export a model for this data."
    : moved.last
    ? "If the data has channels last, save numpy.moveaxis(x, -1, 1)."
    : "If the data has channels first, save numpy.moveaxis(x, 1, -1).";
  throw new InputError(
    `${name}: a sample has the shape ${formatShape(shape)}, but the model takes ` +
      `${formatPattern(pattern)}. ${note ? `${note} ` : ""}${remedy}`,
  );
}

/** The numbers that a model's input of this type can be given. Wide integers are ids. */
const RANGES: Record<DType, [least: number, most: number]> = {
  float16: [-65504, 65504],
  float32: [-3.4028235e38, 3.4028235e38],
  float64: [-Number.MAX_VALUE, Number.MAX_VALUE],
  int8: [-128, 127],
  int16: [-32768, 32767],
  int32: [0, 2 ** 31 - 1],
  int64: [0, Number.MAX_SAFE_INTEGER],
  uint8: [0, 255],
  uint16: [0, 65535],
  uint32: [0, 2 ** 32 - 1],
  uint64: [0, Number.MAX_SAFE_INTEGER],
  bool: [0, 1],
};

export function isFloatType(dtype: DType): boolean {
  return dtype.startsWith("float");
}

/** The index of the first value that `dtype` cannot hold, or -1. With `gaps`, a float takes NaN. */
export function unfitIndex(data: NumberArray, dtype: DType, gaps = false): number {
  const whole = !isFloatType(dtype);
  const [least, most] = RANGES[dtype];
  if (data instanceof Uint8Array && most >= 255) return -1;
  for (let i = 0; i < data.length; i++) {
    const value = data[i];
    if (value >= least && value <= most && (!whole || Number.isInteger(value))) continue;
    if (whole || !gaps || !Number.isNaN(value)) return i;
  }
  return -1;
}

export function refuseValue(place: string, value: number, dtype: DType, isFeature = false): never {
  const setting = isFeature && Number.isNaN(value)
    ? ` --set missing=drop${isFloatType(dtype) ? " or --set missing=mean" : ""} does that for NaN.`
    : "";
  const problem = !Number.isFinite(value)
    ? `Replace missing and infinite values, or remove their samples.${setting}`
    : !isFloatType(dtype)
    ? `The model takes ${dtype}: whole numbers, such as token ids, from ` +
      `${RANGES[dtype].join(" to ")}. Store such numbers, or export a model with a float input.`
    : `That is beyond the range of ${dtype}. Scale the data.`;
  throw new InputError(`${place} is ${value}. ${problem}`);
}

/** Refuses the first element that `dtype` cannot hold. */
export function checkValues({ values, place }: Field<Tensor>, dtype: DType): void {
  const data = numbersOf(values);
  const at = unfitIndex(data, dtype);
  if (at >= 0) refuseValue(place(at), data[at], dtype);
}

/**
 * The type to keep features in: the stored one if all files agree on it, it is no larger than the
 * model's, and `batches` can convert it without making a `bigint`.
 */
export function storageType(stored: DType[], input: DType): DType {
  const [first] = stored;
  const [size, most] = [first, input].map((dtype) => ARRAY_CLASSES[dtype].BYTES_PER_ELEMENT);
  const convertible = !first.endsWith("int64") && (isFloatType(input) || !isFloatType(first));
  return stored.every((dtype) => dtype === first) && convertible && size <= most ? first : input;
}

/** Refuses files whose samples differ in shape, which a free dimension would let through. */
export function checkAlike(fields: Described[], tensors: { shape: number[] }[]): void {
  const shapes = tensors.map(({ shape }) => shape.slice(1));
  const odd = shapes.findIndex((shape) => !sameShape(shape, shapes[0]));
  if (odd < 0) return;
  throw new InputError(
    `${fields[odd].name}: a sample has the shape ${formatShape(shapes[odd])}, but in ` +
      `${fields[0].name} it has ${formatShape(shapes[0])}. Pad or cut them to one shape.`,
  );
}

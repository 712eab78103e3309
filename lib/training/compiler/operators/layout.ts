/** Operators that read shapes, or rearrange, cut and join their inputs. */
import { elementCount, numbersOf } from "../../../core/tensor.ts";
import { fromFront, intsOf, range } from "../../graph.ts";
import { broadcastShape, constant, type Emitter, scalar, type Value, valueOf } from "../emitter.ts";
import { bestOrder, f } from "../formula.ts";
import { allocate, constantView, offsetsOf, slice, type View } from "../view.ts";
import type { Operator, Operators } from "./operator.ts";

function integers(values: number[]): Value {
  return constant(values, [values.length], true);
}

export function sliceOf(
  e: Emitter,
  x: Value,
  axis: number,
  start: number,
  count: number,
  step = 1,
) {
  return e.move(x, x.shape.with(axis, count), (view) => slice(view, axis, start, count, step));
}

export function concatenate(e: Emitter, parts: Value[], axis: number): Value {
  if (parts.length === 1) return parts[0];
  const [{ whole, shape }] = parts;
  const joined = shape.with(axis, parts.reduce((sum, part) => sum + part.shape[axis], 0));
  const known = whole && parts.map((part) => e.known(part));
  const isKnown = known && known.every(Boolean);
  const longest = parts.reduce((a, b) => b.shape[axis] > a.shape[axis] ? b : a);
  const target = isKnown
    ? constantView(new Float64Array(elementCount(joined)), joined)
    : allocate(joined, bestOrder(e.formula(longest), shape.length));
  let start = 0;
  parts.forEach((part, i) => {
    const place = slice(target, axis, start, part.shape[axis]);
    start += part.shape[axis];
    if (isKnown) offsetsOf(place).forEach((at, k) => target.block.data![at] = known[i]![k]);
    else e.store(place, part);
  });
  return valueOf(target, whole);
}

/** `x` with `before` and `after` elements added along each axis, or cut off if they are negative. */
export function pad(e: Emitter, x: Value, before: number[], after: number[], fill: Value): Value {
  const cut = x.shape.reduce((value, length, axis) => {
    const [front, back] = [before, after].map((side) => Math.max(-side[axis], 0));
    return front + back > 0 ? sliceOf(e, value, axis, front, length - front - back) : value;
  }, x);
  if (![...before, ...after].some((length) => length > 0)) return cut;
  const shape = x.shape.map((length, axis) => length + before[axis] + after[axis]);
  const target = allocate(shape, bestOrder(e.formula(cut), shape.length));
  e.store(target, fill);
  const inside = (view: View, length: number, axis: number) =>
    slice(view, axis, Math.max(before[axis], 0), length);
  e.store(cut.shape.reduce(inside, target), cut);
  return valueOf(target, x.whole);
}

const Reshape: Operator = ({ e, x, int, setting }) => {
  const given = setting(1)!.map((n, axis) => n === 0 && !int("allowzero", 0) ? x.shape[axis] : n);
  const rest = elementCount(x.shape) / elementCount(given.filter((length) => length >= 0));
  return e.reshape(x, given.map((length) => length < 0 ? Math.floor(rest) : length));
};

const Slice: Operator = ({ e, x, setting }) => {
  const [starts, ends] = [setting(1)!, setting(2)!];
  return (setting(3) ?? range(0, starts.length)).reduce((value, given, i) => {
    const axis = fromFront(given, x.shape.length);
    const [length, step] = [x.shape[axis], setting(4)?.[i] ?? 1];
    const within = (at: number, least: number) =>
      Math.max(least, Math.min(fromFront(at, length), step > 0 ? length : length - 1));
    const [start, end] = [within(starts[i], 0), within(ends[i], step > 0 ? 0 : -1)];
    const count = Math.max(0, Math.ceil((end - start) / step));
    return sliceOf(e, value, axis, start, count, count > 1 ? step : 1);
  }, x);
};

const Split: Operator = ({ e, node, x, axis, setting }) => {
  const [along, count] = [axis(0), node.outputs.length];
  const even = Math.ceil(x.shape[along] / count);
  const lengths = setting(1) ??
    range(0, count).map((i) => Math.min(even, x.shape[along] - i * even));
  let end = 0;
  return lengths.map((length) => sliceOf(e, x, along, (end += length) - length, length));
};

const Pad: Operator = ({ e, node, x, inputs, setting, refuse }) => {
  const { mode = "constant" } = node.attributes;
  if (mode !== "constant") refuse(`in the mode ${mode}`);
  const [pads, rank] = [setting(1)!, x.shape.length];
  const axes = setting(3)?.map((axis) => fromFront(axis, rank)) ?? range(0, rank);
  const [before, after] = [0, axes.length].map((side) =>
    range(0, rank).map((axis) => axes.includes(axis) ? pads[side + axes.indexOf(axis)] : 0)
  );
  return pad(e, x, before, after, inputs[2] ? e.reshape(inputs[2], []) : scalar(0));
};

const Tile: Operator = ({ e, x, setting }) => {
  const repeats = setting(1)!;
  const spaced = e.reshape(x, x.shape.flatMap((length) => [1, length]));
  const tiles = e.expand(spaced, x.shape.flatMap((length, axis) => [repeats[axis], length]));
  return e.reshape(tiles, x.shape.map((length, axis) => repeats[axis] * length));
};

const Trilu: Operator = ({ e, x, int, setting }) => {
  const [rows, columns] = x.shape.slice(-2);
  const [shift] = setting(1) ?? [0];
  const row = constant(range(shift, rows + shift), [rows, 1], true);
  const column = integers(range(0, columns));
  const kept = e.map(f.atMost, int("upper", 1) ? [row, column] : [column, row], true);
  return e.map((keep, a) => f.select(keep, a, 0), [kept, x], x.whole);
};

const ConstantOfShape: Operator = ({ e, node, setting }) => {
  const { value } = node.attributes;
  const given = typeof value === "object" && "tensor" in value ? value.tensor : undefined;
  const fill = given ? constant(numbersOf(given), [], given.dtype !== "float32") : scalar(0);
  return e.expand(fill, setting(0)!);
};

export const LAYOUT: Operators = {
  Shape: ({ x, int }) => integers(x.shape.slice(int("start", 0), int("end", Infinity))),
  Size: ({ x }) => constant([elementCount(x.shape)], [], true),
  Range: ({ x, setting }) => {
    const [[start], [end], [step]] = [setting(0)!, setting(1)!, setting(2)!];
    const count = Math.max(0, Math.ceil((end - start) / step));
    return constant(range(0, count).map((i) => start + i * step), [count], x.whole);
  },
  ConstantOfShape,
  Reshape,
  Flatten: ({ e, x, axis }) =>
    e.reshape(x, [x.shape.slice(0, axis(1)), x.shape.slice(axis(1))].map(elementCount)),
  Squeeze: ({ e, x, setting }) => {
    const axes = setting(1)?.map((axis) => fromFront(axis, x.shape.length));
    return e.reshape(x, x.shape.filter((n, axis) => axes?.length ? !axes.includes(axis) : n !== 1));
  },
  Unsqueeze: ({ e, x, setting }) => {
    const given = setting(1)!;
    const axes = given.map((axis) => fromFront(axis, x.shape.length + given.length));
    const widen = (shape: number[], axis: number) => shape.toSpliced(axis, 0, 1);
    return e.reshape(x, axes.sort((a, b) => a - b).reduce(widen, x.shape));
  },
  Transpose: ({ e, node, x }) =>
    e.transpose(x, intsOf(node, "perm") ?? range(0, x.shape.length).reverse()),
  Expand: ({ e, x, setting }) => e.expand(x, broadcastShape([x.shape, setting(1)!])),
  Concat: ({ e, inputs, axis }) => concatenate(e, inputs, axis(0)),
  Slice,
  Split,
  Pad,
  Tile,
  Trilu,
};

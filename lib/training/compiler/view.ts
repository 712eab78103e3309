/** Tensors as strides over a block of memory, so that most changes of shape move nothing. */
import { elementCount, type NumberArray } from "../../core/tensor.ts";
import { range } from "../graph.ts";

/** A run of float32 elements. It gets an address only when the whole step is known. */
export interface Block {
  size: number;
  /** The elements of a constant. */
  data?: NumberArray;
  /** The address in bytes of a block that lasts from step to step. */
  address?: number;
}

/** Offsets and strides count elements. A stride of 0 repeats an element along its axis. */
export interface View {
  block: Block;
  offset: number;
  shape: number[];
  strides: number[];
}

/** A view of a new block. `order` lists the axes from the outermost in memory to the innermost. */
export function allocate(shape: number[], order = range(0, shape.length)): View {
  const strides = shape.map(() => 0);
  let size = 1;
  for (const axis of order.toReversed()) {
    strides[axis] = size;
    size *= shape[axis];
  }
  return { block: { size }, offset: 0, shape, strides };
}

export function constantView(data: NumberArray, shape: number[]): View {
  return { ...allocate(shape), block: { size: data.length, data } };
}

/** The order in memory of a view's axes. Those along which it does not move come first. */
export function orderOf({ shape, strides }: View): number[] {
  const reach = (axis: number) => shape[axis] > 1 && Math.abs(strides[axis]) || Number.MAX_VALUE;
  return range(0, shape.length).sort((a, b) => reach(b) - reach(a));
}

/** `order` with `axis` moved to the innermost place. */
export function withInnermost(order: number[], axis: number): number[] {
  return [...order.filter((other) => other !== axis), axis];
}

/** Whether neighbours along the axis are neighbours in memory. */
export function isContiguous({ shape, strides }: View, axis: number): boolean {
  return shape[axis] === 1 || strides[axis] === 1;
}

/** How many different elements a view reads. */
export function distinctCount({ shape, strides }: View): number {
  return shape.reduce((count, length, axis) => strides[axis] === 0 ? count : count * length, 1);
}

/** Whether two views of one shape place their elements alike, each in its own block. */
export function sameLayout(a: View, b: View): boolean {
  return a.offset === b.offset &&
    a.shape.every((length, axis) => length === 1 || a.strides[axis] === b.strides[axis]);
}

export function permute(view: View, perm: number[]): View {
  const pick = (values: number[]) => perm.map((axis) => values[axis]);
  return { ...view, shape: pick(view.shape), strides: pick(view.strides) };
}

export function broadcast(view: View, shape: number[]): View {
  const extra = shape.length - view.shape.length;
  const strides = shape.map((_, axis) =>
    axis < extra || view.shape[axis - extra] === 1 ? 0 : view.strides[axis - extra]
  );
  return { ...view, shape, strides };
}

export function slice(view: View, axis: number, start: number, count: number, step = 1): View {
  return {
    block: view.block,
    offset: view.offset + start * view.strides[axis],
    shape: view.shape.with(axis, count),
    strides: view.strides.with(axis, view.strides[axis] * step),
  };
}

/** One entry along an axis, without that axis. */
export function entry(view: View, axis: number, index: number): View {
  const { block, offset, shape, strides } = slice(view, axis, index, 1);
  return { block, offset, shape: shape.toSpliced(axis, 1), strides: strides.toSpliced(axis, 1) };
}

/** The same elements in another shape, or `undefined` if no strides give that. */
export function reshape(view: View, shape: number[]): View | undefined {
  const strides = shape.map(() => 0);
  if (elementCount(shape) === 0) return { ...view, shape, strides };
  const axes = range(0, view.shape.length).filter((axis) => view.shape[axis] > 1);
  // From the back, old axes are joined into a run, and new axes are cut from it.
  let [run, stride] = [1, 0];
  for (let axis = shape.length - 1; axis >= 0; axis--) {
    while (run % shape[axis] !== 0) {
      const old = axes.pop()!;
      if (run === 1) stride = view.strides[old];
      else if (view.strides[old] !== stride * run) return undefined;
      run *= view.shape[old];
    }
    strides[axis] = stride;
    stride *= shape[axis];
    run /= shape[axis];
  }
  return { ...view, shape, strides };
}

/** Where each element lies in the block, in row-major order. */
export function offsetsOf({ offset, shape, strides }: Omit<View, "block">): Int32Array {
  const offsets = new Int32Array(elementCount(shape)).fill(offset, 0, 1);
  let filled = 1;
  for (let axis = shape.length - 1; axis >= 0 && offsets.length > 0; axis--) {
    const [end, stride] = [filled * shape[axis], strides[axis]];
    for (let i = filled; i < end; i++) offsets[i] = offsets[i - filled] + stride;
    filled = end;
  }
  return offsets;
}

/** Whether every element lies within the block. */
export function isWithinBlock({ block, offset, shape, strides }: View): boolean {
  let [first, last] = [offset, offset];
  shape.forEach((length, axis) => {
    first += Math.min(0, (length - 1) * strides[axis]);
    last += Math.max(0, (length - 1) * strides[axis]);
  });
  return first >= 0 && last < block.size;
}

/** Views of one shape with their axes in `order`, and joined wherever all of them allow it. */
export function joinAxes(views: View[], order: number[]): View[] {
  const shape: number[] = [];
  const strides = views.map((): number[] => []);
  for (const axis of order) {
    const length = views[0].shape[axis];
    if (length === 1) continue;
    const joins = views.every((view, i) => strides[i].at(-1) === view.strides[axis] * length);
    if (joins) shape[shape.length - 1] *= length;
    else shape.push(length);
    views.forEach((view, i) => strides[i][shape.length - 1] = view.strides[axis]);
  }
  return views.map(({ block, offset }, i) => ({ block, offset, shape, strides: strides[i] }));
}

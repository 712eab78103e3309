import { elementCount } from "../core/tensor.ts";

/** `null` is a length that grows with the batch. */
export type Shape = (number | null)[];

/** The batch sizes at which shapes are measured. Neither is 1, which broadcasts and squeezes. */
export const PROBE_SIZES = [2, 3] as const;

/** The shape of each value of a graph at the two `PROBE_SIZES`. */
export type Shapes = Map<string, [number[], number[]]>;

export function shapeIn(shapes: Shapes, name: string): Shape {
  const [first, second] = shapes.get(name)!;
  return first.map((length, axis) => length === second[axis] ? length : null);
}

/** How many elements a value has in a batch of any size. */
export function counterFor(shapes: Shapes, name: string): (batchSize: number) => number {
  const [first, second] = shapes.get(name)!.map(elementCount);
  return (batchSize) => first + (second - first) * (batchSize - PROBE_SIZES[0]);
}

export function isFixed(shape: Shape): shape is number[] {
  return !shape.includes(null);
}

/** The constant that makes `Reshape` give this shape, if there is one. */
export function targetOf(shape: Shape): number[] | undefined {
  const inferable = shape.filter((length) => length === null).length <= 1 && !shape.includes(0);
  return inferable ? shape.map((length) => length ?? -1) : undefined;
}

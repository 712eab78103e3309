/** Arrays as JSON and Parquet hold them: lists of lists of numbers. */
import type { NumberArray } from "../core/tensor.ts";

const MOST_DIMENSIONS = 8;

/** The shape that the first list on each level shows. */
export function shapeOf(value: unknown): number[] {
  const shape: number[] = [];
  for (; Array.isArray(value) && shape.length < MOST_DIMENSIONS; value = value[0]) {
    shape.push(value.length);
  }
  return shape;
}

/** Writes the numbers to `target[at]` onwards, with NaN for null. Gives false for another shape. */
export function flattenInto(
  target: NumberArray,
  at: number,
  value: unknown,
  shape: readonly number[],
): boolean {
  const visit = (item: unknown, axis: number): boolean => {
    if (axis < shape.length) {
      if (!Array.isArray(item) || item.length !== shape[axis]) return false;
      for (const inner of item) if (!visit(inner, axis + 1)) return false;
      return true;
    }
    if (typeof item === "string" || (typeof item === "object" && item !== null)) return false;
    target[at++] = Number(item ?? NaN);
    return true;
  };
  return visit(value, 0);
}

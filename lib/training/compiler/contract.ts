/** Sums of products, which matrix products and convolutions both come down to. */
import { elementCount } from "../../core/tensor.ts";
import { range } from "../graph.ts";
import type { Emitter } from "./emitter.ts";
import { f } from "./formula.ts";
import { broadcast, joinAxes, type View } from "./view.ts";

/** The elements in the widest vector. Choices never follow the processor, so that bytes do not. */
export const LANES = 16;

/** The target of a sum, without the axes that are summed. */
function withoutSummedAxes(target: View): View {
  return { ...target, shape: target.shape.map((n, axis) => target.strides[axis] === 0 ? 1 : n) };
}

/**
 * target = scale · Σ a · b, for three views of one shape, summed along the axes on which the
 * target's stride is 0. It is a `Product` where the strides allow, and otherwise a plain loop.
 */
export function contract(
  e: Emitter,
  target: View,
  [a, b]: View[],
  scale: View,
  accumulate: boolean,
): void {
  const isEmpty = elementCount(target.shape) === 0;
  const columns = target.strides.findIndex((stride, i) => stride === 1 && target.shape[i] > 1);
  const [left, right] = a.strides[columns] === 0 ? [a, b] : [b, a];
  if (!isEmpty && left.strides[columns] === 0 && right.strides[columns] === 1) {
    const reach = (axis: number) =>
      Math.abs(target.strides[axis]) ||
      Math.abs(left.strides[axis]) + Math.abs(right.strides[axis]);
    const others = range(0, target.shape.length).filter((axis) => axis !== columns)
      .sort((i, j) => reach(j) - reach(i));
    const [summed, kept] = [true, false].map((wanted) =>
      others.filter((axis) => (target.strides[axis] === 0) === wanted)
    );
    const views = joinAxes([target, left, right], [...summed, ...kept, columns]);
    e.instructions.push(
      { kind: "product", target: views[0], left: views[1], right: views[2], scale, accumulate },
    );
    return;
  }
  if (!accumulate) e.loop(withoutSummedAxes(target), 0);
  const term = f.mul(a, b);
  const unscaled = scale.block.data?.[scale.offset] === 1;
  e.loop(target, unscaled ? term : f.mul(term, broadcast(scale, target.shape)), "add");
}

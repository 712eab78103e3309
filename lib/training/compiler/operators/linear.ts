/** Matrix products. */
import { elementCount } from "../../../core/tensor.ts";
import { range } from "../../graph.ts";
import { contract, LANES } from "../contract.ts";
import {
  broadcastShape,
  type Emitter,
  type PendingProduct,
  scalar,
  type Value,
  valueOf,
} from "../emitter.ts";
import { broadcast, isContiguous, reshape, type View } from "../view.ts";
import type { Operator, Operators } from "./operator.ts";

/** Transposing an element takes about as long as this many multiplications of vectors. */
const TRANSPOSE_COST = 2;

/** The product of `[..., rows, depth]` and `[..., depth, columns]`. */
export function multiply(e: Emitter, a: Value, b: Value): Value {
  const [left, right] = [e.view(a), e.view(b)];
  const [[rows, depth], columns] = [a.shape.slice(-2), b.shape.at(-1)!];
  const stack = broadcastShape([a.shape.slice(0, -2), b.shape.slice(0, -2)]);
  const [rowAxis, columnAxis] = [stack.length, stack.length + 1];
  const [alongRows, alongColumns] = [left.shape.length - 2, right.shape.length - 1];

  // Vectors run along the columns or along the rows, whichever wastes and transposes less.
  const cost = (operand: View, axis: number, others: number) =>
    elementCount(stack) * others * depth * Math.ceil(operand.shape[axis] / LANES) +
    (isContiguous(operand, axis) ? 0 : TRANSPOSE_COST * elementCount(operand.shape));
  const byRows = columns === 1 || cost(left, alongRows, columns) < cost(right, alongColumns, rows);

  const write: PendingProduct["write"] = (target, scale, accumulate) => {
    const turned = columns === 1 || !isContiguous(target, columnAxis);
    const operands = turned
      ? [e.view(valueOf(left), alongRows), right]
      : [left, e.view(valueOf(right), alongColumns)];
    // Each is spread over [..., rows, depth, columns].
    const spread = (view: View, missing: number) =>
      broadcast(
        reshape(view, view.shape.toSpliced(view.shape.length - missing, 0, 1))!,
        [...stack, rows, depth, columns],
      );
    const factors = [spread(operands[0], 0), spread(operands[1], 2)];
    contract(e, spread(target, 1), factors, scale, accumulate);
  };
  const innermost = byRows ? [columnAxis, rowAxis] : [rowAxis, columnAxis];
  const order = [...range(0, stack.length), ...innermost];
  const source = { order, innermost, scale: scalar(1), write };
  return { shape: [...stack, rows, columns], whole: false, source };
}

const Gemm: Operator = ({ e, inputs: [a, b, c], int, float }) => {
  const turn = (value: Value, name: string) => int(name, 0) ? e.transpose(value, [1, 0]) : value;
  const times = (value: Value, name: string) =>
    float(name, 1) === 1 ? value : e.mul(value, scalar(float(name, 1)));
  const product = times(multiply(e, turn(a, "transA"), turn(b, "transB")), "alpha");
  return c ? e.add(product, times(c, "beta")) : product;
};

/** As NumPy's `matmul`. */
export function matMul(e: Emitter, a: Value, b: Value): Value {
  if (b.shape.length === 1) {
    return e.reshape(matMul(e, a, e.reshape(b, [...b.shape, 1])), a.shape.slice(0, -1));
  }
  if (a.shape.length > 1 && b.shape.length > 2) return multiply(e, a, b);
  // All leading axes of `a` are rows of one product.
  const lead = a.shape.slice(0, -1);
  const product = multiply(e, e.reshape(a, [elementCount(lead), a.shape.at(-1)!]), b);
  return e.reshape(product, [...b.shape.slice(0, -2), ...lead, b.shape.at(-1)!]);
}

export const LINEAR: Operators = {
  Gemm,
  MatMul: ({ e, x, inputs: [, b], refuse }) => x.whole ? refuse("on integers") : matMul(e, x, b),
};

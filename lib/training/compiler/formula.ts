/** What a loop computes for each element, as a tree whose leaves are views and numbers. */
import { elementCount, rint } from "../../core/tensor.ts";
import { distinctCount, offsetsOf, orderOf, type View } from "./view.ts";
import { range } from "../graph.ts";

/** Functions that a kernel calls in JavaScript's `Math`, one element at a time. */
export const SCALAR_FUNCTIONS = [
  ...["log", "log1p", "pow", "sin", "cos", "tan", "asin", "acos", "atan"] as const,
  ...["sinh", "cosh", "asinh", "acosh", "atanh"] as const,
];

export type ScalarFunction = typeof SCALAR_FUNCTIONS[number];

/** The meaning of each other operation. A comparison gives 1 or 0. */
const MEANINGS = {
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => a / b,
  // These two keep a NaN only in their first argument.
  min: (a, b) => b < a ? b : a,
  max: (a, b) => a < b ? b : a,
  less: (a, b) => Number(a < b),
  atMost: (a, b) => Number(a <= b),
  equal: (a, b) => Number(a === b),
  select: (condition, a, b) => condition !== 0 ? a : b,
  neg: (a) => -a,
  abs: Math.abs,
  sqrt: Math.sqrt,
  floor: Math.floor,
  ceil: Math.ceil,
  trunc: Math.trunc,
  round: rint,
  exp: Math.exp,
  tanh: Math.tanh,
} satisfies Record<string, (...args: number[]) => number>;

export type Operation = keyof typeof MEANINGS | ScalarFunction;

export type Formula<Leaf = View> = number | Leaf | { op: Operation; args: Formula<Leaf>[] };

/** A function that builds each operation, such as `f.add(a, 1)`. */
export const f = Object.fromEntries(
  [...Object.keys(MEANINGS), ...SCALAR_FUNCTIONS].map((op) => [op, (...args: Formula[]) => ({
    op,
    args,
  })]),
) as Record<Operation, (...args: Formula[]) => Formula>;

export function isView(formula: Formula): formula is View {
  return typeof formula === "object" && "block" in formula;
}

export function mapViews<Leaf>(formula: Formula, change: (view: View) => Leaf): Formula<Leaf> {
  if (typeof formula === "number") return formula;
  if (isView(formula)) return change(formula);
  return { op: formula.op, args: formula.args.map((arg) => mapViews(arg, change)) };
}

export function viewsIn(formula: Formula): View[] {
  if (typeof formula === "number") return [];
  return isView(formula) ? [formula] : formula.args.flatMap(viewsIn);
}

/** Roughly how many additions take as long as the formula. */
export function costOf(formula: Formula): number {
  if (typeof formula === "number" || isView(formula)) return 0;
  const slow = !Object.hasOwn(MEANINGS, formula.op) || ["exp", "tanh"].includes(formula.op);
  return formula.args.reduce((sum: number, arg) => sum + costOf(arg), slow ? 10 : 1);
}

/** The first of the views that read the most elements. */
export function largestOf(views: View[]): View | undefined {
  return views.reduce<View | undefined>(
    (best, view) => !best || distinctCount(view) > distinctCount(best) ? view : best,
    undefined,
  );
}

/** The order of axes in which a formula is quickest to compute. */
export function bestOrder(formula: Formula, rank: number): number[] {
  const largest = largestOf(viewsIn(formula));
  return largest ? orderOf(largest) : range(0, rank);
}

export function isConstant(formula: Formula): boolean {
  return viewsIn(formula).every(({ block }) => block.data);
}

/** The elements of a constant formula in row-major order. `round` is applied after each operation. */
export function evaluate(
  formula: Formula,
  shape: number[],
  round = (value: number) => value,
): Float64Array {
  const result = new Float64Array(elementCount(shape));
  if (typeof formula === "number") return result.fill(formula);
  if (isView(formula)) {
    const offsets = offsetsOf(formula);
    return result.map((_, i) => formula.block.data![offsets[i]]);
  }
  const functions: Record<Operation, (...args: number[]) => number> = Object.assign(
    Object.create(Math),
    MEANINGS,
  );
  const args = formula.args.map((arg) => evaluate(arg, shape, round));
  return result.map((_, i) => round(functions[formula.op](...args.map((values) => values[i]))));
}

/**
 * Turns operations on tensors into instructions. A result is computed only when something needs it
 * in memory, so a chain of elementwise operations becomes one loop, and a product that is scaled
 * and added to a tensor is written straight into that tensor.
 */
import { elementCount, sameShape } from "../../core/tensor.ts";
import { range } from "../graph.ts";
import {
  bestOrder,
  costOf,
  evaluate,
  f,
  type Formula,
  isConstant,
  isView,
  mapViews,
  viewsIn,
} from "./formula.ts";
import { type Combine, type Instruction, STARTS, Unsupported } from "./instructions.ts";
import {
  allocate,
  type Block,
  broadcast,
  constantView,
  distinctCount,
  isContiguous,
  permute,
  reshape,
  sameLayout,
  type View,
  withInnermost,
} from "./view.ts";

/** A product that has not been given a place yet. */
export interface PendingProduct {
  /** The order in memory that suits it best. */
  order: number[];
  /** It is quick for any target that is contiguous along one of these axes. */
  innermost: number[];
  scale: Value;
  write(target: View, scale: View, accumulate: boolean): void;
}

/** A tensor of the step. Its `source` becomes a view once it has been computed. */
export interface Value {
  shape: number[];
  /** Whether its type is an integer or boolean. In memory it is float32 all the same. */
  whole: boolean;
  source: Formula | PendingProduct;
}

/** Larger constants are computed by the step, so that a tensor of zeros takes no memory. */
const MOST_FOLDED = 1024;

/** A formula that costs no more than this is computed again by each reader. */
const MOST_REPEATED_COST = 3;

/** A formula that costs more than this is computed, so that kernels stay small. */
const MOST_FUSED_COST = 40;

/** A long sum is taken in parts of at least this many terms, which keeps rounding errors small. */
const LEAST_PARTIAL_SUM = 256;

export function isPending(source: Value["source"]): source is PendingProduct {
  return typeof source === "object" && "write" in source;
}

export function valueOf(view: View, whole = false): Value {
  return { shape: view.shape, whole, source: view };
}

export function constant(values: ArrayLike<number>, shape: number[], whole = false): Value {
  return valueOf(constantView(Float64Array.from(values), shape), whole);
}

export function scalar(value: number): Value {
  return constant([value], []);
}

export function broadcastShape(shapes: number[][]): number[] {
  const rank = Math.max(...shapes.map(({ length }) => length));
  return range(-rank, 0).map((axis) => {
    const lengths = new Set(shapes.map((shape) => shape.at(axis) ?? 1));
    lengths.delete(1);
    if (lengths.size > 1) throw new Unsupported("shapes that do not broadcast");
    return [...lengths][0] ?? 1;
  });
}

export class Emitter {
  readonly instructions: Instruction[] = [];
  /** The copies that `copyOnce` has made of each block. */
  readonly #copies = new Map<Block, Map<string, View>>();

  /** Writes a formula into a target of the same shape. */
  loop(target: View, formula: Formula, combine?: Combine): void {
    if (elementCount(target.shape) === 0) return;
    this.instructions.push({ kind: "loop", target, formula, combine });
  }

  /** Writes a value into a target that it broadcasts to. */
  store(target: View, value: Value): void {
    this.loop(target, mapViews(this.formula(value), (view) => broadcast(view, target.shape)));
  }

  formula(value: Value): Formula {
    const { source } = value;
    if (!isPending(source)) return source;
    const target = allocate(value.shape, source.order);
    source.write(target, this.view(source.scale), false);
    return value.source = target;
  }

  /** The value in memory. With `innermost`, it is contiguous along that axis. */
  view(value: Value, innermost?: number): View {
    const formula = this.formula(value);
    const there = isView(formula);
    if (there && (innermost === undefined || isContiguous(formula, innermost))) return formula;
    const best = bestOrder(formula, value.shape.length);
    return this.arranged(value, innermost === undefined ? best : withInnermost(best, innermost));
  }

  /** The value in memory, with no gaps and its axes in `order`. */
  arranged(value: Value, order = range(0, value.shape.length)): View {
    const [formula, target] = [this.formula(value), allocate(value.shape, order)];
    const write = () => (this.loop(target, formula), target);
    if (!isView(formula)) return value.source = write();
    if (sameLayout({ ...formula, offset: 0 }, target)) return formula;
    return this.copyOnce(formula, `${order}`, write);
  }

  /** Calls `copy` only the first time that this `form` of the view is asked for. */
  copyOnce(view: View, form: string, copy: () => View): View {
    const copies = this.#copies.get(view.block) ?? new Map<string, View>();
    const key = `${view.offset} ${view.shape} ${view.strides} ${form}`;
    this.#copies.set(view.block, copies.set(key, copies.get(key) ?? copy()));
    return copies.get(key)!;
  }

  /** Prepares a value for several readers: computes it, unless each can do that as cheaply. */
  share(value: Value): Value {
    const formula = this.formula(value);
    const size = elementCount(value.shape);
    const large = viewsIn(formula).filter((view) => distinctCount(view) === size);
    if (large.length > 1 || costOf(formula) > MOST_REPEATED_COST) this.view(value);
    return value;
  }

  /** The elements of a value, if they are known before the step runs. */
  known({ source, shape, whole }: Value): Float64Array | undefined {
    if (isPending(source) || !isConstant(source)) return undefined;
    return evaluate(source, shape, whole ? undefined : Math.fround);
  }

  /** An elementwise function of values that broadcast against each other. */
  map(build: (...args: Formula[]) => Formula, operands: Value[], whole = false): Value {
    const shape = broadcastShape(operands.map((operand) => operand.shape));
    const size = elementCount(shape);
    const args = operands.map((operand) => this.#spread(operand, shape));
    const value = { shape, whole, source: build(...args) };
    const known = (whole || size <= MOST_FOLDED) && this.known(value);
    if (known) return constant(known, shape, whole);
    if (costOf(value.source) > MOST_FUSED_COST) this.view(value);
    return value;
  }

  /** A formula is computed before it is broadcast, so that it is computed once for each element. */
  #spread(value: Value, shape: number[]): Formula {
    let formula = this.formula(value);
    const grows = elementCount(value.shape) < elementCount(shape);
    if (grows && costOf(formula) > 0) formula = this.view(value);
    return mapViews(formula, (view) => broadcast(view, shape));
  }

  expand(value: Value, shape: number[]): Value {
    return { shape, whole: value.whole, source: this.#spread(value, shape) };
  }

  /** Applies a change of view, such as a slice, to a value that then has `shape`. */
  move(value: Value, shape: number[], change: (view: View) => View): Value {
    return { shape, whole: value.whole, source: mapViews(this.formula(value), change) };
  }

  transpose(value: Value, perm: number[]): Value {
    const { source } = value;
    const shape = perm.map((axis) => value.shape[axis]);
    if (!isPending(source)) return this.move(value, shape, (view) => permute(view, perm));
    const moved = (axes: number[]) => axes.map((axis) => perm.indexOf(axis));
    const back = moved(range(0, perm.length));
    const write: PendingProduct["write"] = (target, ...rest) =>
      source.write(permute(target, back), ...rest);
    const [order, innermost] = [moved(source.order), moved(source.innermost)];
    return { shape, whole: false, source: { ...source, order, innermost, write } };
  }

  reshape(value: Value, shape: number[]): Value {
    if (sameShape(value.shape, shape)) return value;
    if (elementCount(shape) !== elementCount(value.shape)) {
      throw new Unsupported("a reshape to another size");
    }
    if (viewsIn(this.formula(value)).every((view) => reshape(view, shape))) {
      return this.move(value, shape, (view) => reshape(view, shape)!);
    }
    const known = value.whole && this.known(value);
    if (known) return constant(known, shape, true);
    return valueOf(reshape(this.arranged(value), shape)!, value.whole);
  }

  mul(a: Value, b: Value): Value {
    for (const [product, factor] of [[a, b], [b, a]]) {
      if (!isPending(product.source) || factor.shape.length > 0) continue;
      const scale = this.mul(product.source.scale, factor);
      return { ...product, source: { ...product.source, scale } };
    }
    return this.map(f.mul, [a, b], a.whole);
  }

  add(a: Value, b: Value): Value {
    for (const [{ source, shape }, addend] of [[a, b], [b, a]]) {
      if (!isPending(source) || !sameShape(shape, addend.shape)) continue;
      const target = allocate(shape, bestOrder(this.formula(addend), shape.length));
      if (!source.innermost.some((axis) => isContiguous(target, axis))) continue;
      const scale = this.view(source.scale);
      this.store(target, addend);
      source.write(target, scale, true);
      return valueOf(target);
    }
    return this.map(f.add, [a, b], a.whole);
  }

  /** Combines the elements along `axes`, which stay in the shape with the length 1. */
  reduce(value: Value, axes: number[], combine: Combine): Value {
    const formula = this.formula(value);
    const order = bestOrder(formula, value.shape.length);
    const later = order.filter((axis) => axes.includes(axis) && value.shape[axis] !== 1);
    if (later.length === 0) return value;
    const terms = (part: number[]) => elementCount(part.map((axis) => value.shape[axis]));
    const now: number[] = [];
    while (later.length > 0 && (terms(now) < LEAST_PARTIAL_SUM || terms(later) < 8)) {
      now.push(later.pop()!);
    }
    const target = allocate(value.shape.map((n, axis) => now.includes(axis) ? 1 : n), order);
    this.loop(target, STARTS[combine]);
    this.loop(broadcast(target, value.shape), formula, combine);
    return this.reduce(valueOf(target, value.whole), later, combine);
  }

  mean(value: Value, axes: number[]): Value {
    const count = elementCount(axes.map((axis) => value.shape[axis]));
    return this.map(f.div, [this.reduce(value, axes, "add"), scalar(count)]);
  }
}

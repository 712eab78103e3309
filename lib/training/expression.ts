/** Tensor arithmetic that is recorded as a graph, so that it can be differentiated. */
import { elementCount, formatShape, type Tensor } from "../core/tensor.ts";
import type { Attribute } from "../formats/onnx/model.ts";
import { DETACHED } from "./autodiff/backward.ts";
import type { Builder, Operand } from "./builder.ts";
import { fromFront, range } from "./graph.ts";
import { PROBE_SIZES, shapeIn, type Shapes, targetOf } from "./shapes.ts";

/** Where the operations of expressions are written. */
export interface Recording {
  g: Builder;
  shapes: Shapes;
  /** Gives the name under which a float32 tensor enters the graph. */
  feed(tensor: Tensor): string;
}

/** A norm below this counts as this, as in PyTorch's `cosine_similarity`. */
const LEAST_NORM = 1e-8;

function broadcast(a: number[], b: number[]): number[] | undefined {
  const rank = Math.max(a.length, b.length);
  const pairs = range(-rank, 0).map((axis) => [a.at(axis) ?? 1, b.at(axis) ?? 1]);
  const fit = pairs.every(([m, n]) => m === n || m === 1 || n === 1);
  return fit ? pairs.map(([m, n]) => m === 1 ? n : m) : undefined;
}

/**
 * A float32 tensor that a training step will compute. Methods give new expressions, and broadcast
 * as in PyTorch. A negative axis counts from the end.
 */
export class Expression {
  readonly #recording: Recording;
  readonly #name: string;

  /** Only Covey makes one this way. Start from what a loss's function is given. */
  constructor(recording: Recording, name: string) {
    this.#recording = recording;
    this.#name = name;
  }

  /** The value that stands for an expression in the graph. Throws if it belongs to another. */
  static nameIn(recording: Recording, value: unknown, what: string): string {
    if (!(value instanceof Expression)) {
      const hint = typeof value === "object" && value !== null && "data" in value
        ? "a tensor. Pass it through constant()"
        : value instanceof Promise
        ? "a promise. Make the function synchronous"
        : typeof value;
      throw new TypeError(`${what} must be an expression, but it is ${hint}.`);
    }
    if (value.#recording === recording) return value.#name;
    throw new TypeError(`${what} was made in an earlier call. Build it anew each time.`);
  }

  /** Joins expressions of one shape along a new last axis. */
  static stack(recording: Recording, parts: Expression[]): Expression {
    if (parts.length === 0) throw new RangeError("stack needs at least one expression.");
    for (const part of parts) Expression.nameIn(recording, part, "Each part of a stack");
    const [first, ...rest] = parts.map((part) => part.unsqueeze(-1));
    return first.#apply("Concat", rest, (...shapes) => {
      const equal = shapes.every((shape) => `${shape}` === `${shapes[0]}`);
      return equal ? shapes[0].with(-1, parts.length) : undefined;
    }, { axis: -1 });
  }

  /** The length of each axis. `null` is one that grows with the batch. */
  get shape(): (number | null)[] {
    return shapeIn(this.#recording.shapes, this.#name);
  }

  /** `shapeOf` gets the shapes of this and the other expressions, and refuses with `undefined`. */
  #apply(
    op: string,
    others: (Expression | number)[],
    shapeOf: (...shapes: number[][]) => number[] | undefined = (shape) => shape,
    attributes?: Record<string, Attribute>,
    settings: Operand[] = [],
  ): Expression {
    const { g, shapes } = this.#recording;
    const names = [this.#name, ...others.map((other) => this.#operand(other))];
    const [first, second] = PROBE_SIZES.map((_, i) =>
      shapeOf(...names.map((name) => shapes.get(name)![i]))
    );
    if (!first || !second) {
      const given = names.map((name) => formatShape(shapeIn(shapes, name).map((n) => n ?? "N")));
      throw new RangeError(`${op} cannot take ${given.join(" and ")}, where N is the batch.`);
    }
    const name = g.op(op, [...names, ...settings], attributes);
    shapes.set(name, [first, second]);
    return new Expression(this.#recording, name);
  }

  #operand(value: Expression | number): string {
    if (typeof value !== "number") return Expression.nameIn(this.#recording, value, "An operand");
    if (Number.isNaN(value)) throw new RangeError("An operand is NaN.");
    return this.#recording.feed({ dtype: "float32", shape: [], data: Float32Array.of(value) });
  }

  #axis(axis: number, rank = this.shape.length): number {
    if (Number.isInteger(axis) && axis >= -rank && axis < rank) return fromFront(axis, rank);
    throw new RangeError(`There is no axis ${axis} among ${rank}.`);
  }

  #reduce(op: string, axis: number | number[] | undefined): Expression {
    const axes = [axis ?? range(0, this.shape.length)].flat().map((each) => this.#axis(each));
    if (axes.length === 0) return this;
    const rest = (shape: number[]) => shape.filter((_, each) => !axes.includes(each));
    return this.#apply(op, [], rest, { keepdims: 0 }, [axes]);
  }

  #reshape(shapeOf: (shape: number[]) => number[]): Expression {
    const [first, second] = this.#recording.shapes.get(this.#name)!.map(shapeOf);
    const target = targetOf(first.map((length, axis) => length === second[axis] ? length : null));
    return this.#apply("Reshape", [], (shape) => target && shapeOf(shape), {}, [target ?? []]);
  }

  /** The sum, element by element. */
  add(other: Expression | number): Expression {
    return this.#apply("Add", [other], broadcast);
  }

  /** The difference, element by element. */
  sub(other: Expression | number): Expression {
    return this.#apply("Sub", [other], broadcast);
  }

  /** The product, element by element. */
  mul(other: Expression | number): Expression {
    return this.#apply("Mul", [other], broadcast);
  }

  /** The quotient, element by element. */
  div(other: Expression | number): Expression {
    return this.#apply("Div", [other], broadcast);
  }

  /** Each element to this power. */
  pow(exponent: Expression | number): Expression {
    return this.#apply("Pow", [exponent], broadcast);
  }

  /** The larger of the two, element by element. */
  maximum(other: Expression | number): Expression {
    return this.#apply("Max", [other], broadcast);
  }

  /** The smaller of the two, element by element. */
  minimum(other: Expression | number): Expression {
    return this.#apply("Min", [other], broadcast);
  }

  /** −x. */
  neg(): Expression {
    return this.#apply("Neg", []);
  }

  /** |x|. */
  abs(): Expression {
    return this.#apply("Abs", []);
  }

  /** x². */
  square(): Expression {
    return this.mul(this);
  }

  /** √x. */
  sqrt(): Expression {
    return this.#apply("Sqrt", []);
  }

  /** eˣ. */
  exp(): Expression {
    return this.#apply("Exp", []);
  }

  /** The natural logarithm. */
  log(): Expression {
    return this.#apply("Log", []);
  }

  /** max(x, 0). */
  relu(): Expression {
    return this.#apply("Relu", []);
  }

  /** 1 / (1 + e⁻ˣ). */
  sigmoid(): Expression {
    return this.#apply("Sigmoid", []);
  }

  /** log(1 + eˣ), which does not overflow. */
  softplus(): Expression {
    return this.#apply("Softplus", []);
  }

  /** The hyperbolic tangent. */
  tanh(): Expression {
    return this.#apply("Tanh", []);
  }

  /** Probabilities along an axis, by default the last. */
  softmax(axis = -1): Expression {
    return this.#apply("Softmax", [], undefined, { axis: this.#axis(axis) });
  }

  /** The logarithm of `softmax`, which does not underflow. */
  logSoftmax(axis = -1): Expression {
    return this.#apply("LogSoftmax", [], undefined, { axis: this.#axis(axis) });
  }

  /** Over these axes, which are dropped, or over all. */
  sum(axis?: number | number[]): Expression {
    return this.#reduce("ReduceSum", axis);
  }

  /** Over these axes, which are dropped, or over all. */
  mean(axis?: number | number[]): Expression {
    return this.#reduce("ReduceMean", axis);
  }

  /** Over these axes, which are dropped, or over all. */
  max(axis?: number | number[]): Expression {
    return this.#reduce("ReduceMax", axis);
  }

  /** The Euclidean norm over these axes, which are dropped, or over all. */
  norm(axis?: number | number[]): Expression {
    return this.#reduce("ReduceL2", axis);
  }

  /** The cosine of the angle with `other`, along the last axis. */
  cosine(other: Expression): Expression {
    const products = this.mul(other).sum(-1);
    return products.div(this.norm(-1).maximum(LEAST_NORM).mul(other.norm(-1).maximum(LEAST_NORM)));
  }

  /** The matrix product over the last two axes. */
  matmul(other: Expression): Expression {
    return this.#apply("MatMul", [other], (a, b) => {
      const stack = broadcast(a.slice(0, -2), b.slice(0, -2));
      const fit = a.length > 1 && b.length > 1 && a.at(-1) === b.at(-2);
      return fit && stack ? [...stack, a.at(-2)!, b.at(-1)!] : undefined;
    });
  }

  /** Swaps two axes, by default the last two. */
  transpose(first = -2, second = -1): Expression {
    const [a, b] = [this.#axis(first), this.#axis(second)];
    const perm = range(0, this.shape.length).with(a, b).with(b, a);
    return this.#apply("Transpose", [], (shape) => perm.map((axis) => shape[axis]), { perm });
  }

  /** Inserts an axis of length 1. */
  unsqueeze(axis: number): Expression {
    const place = this.#axis(axis, this.shape.length + 1);
    return this.#apply("Unsqueeze", [], (shape) => shape.toSpliced(place, 0, 1), {}, [[place]]);
  }

  /** Joins the axes from `start` on. By default, that gives one row for each sample. */
  flatten(start = 1): Expression {
    const kept = this.#axis(start, this.shape.length + 1);
    return this.#reshape((shape) => [...shape.slice(0, kept), elementCount(shape.slice(kept))]);
  }

  /** The same value, through which no gradient flows. */
  detach(): Expression {
    return this.#apply("Identity", [], undefined, { [DETACHED]: 1 });
  }
}

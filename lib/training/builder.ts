import { fromNumbers, type Tensor } from "../core/tensor.ts";
import { type Attribute, type Graph, type Node, TYPE_CODES } from "../formats/onnx/model.ts";
import { prune } from "./graph.ts";

/** A value's name, or a constant: a number is a float32 scalar, and a list an int64 vector. */
export type Operand = string | number | number[] | Tensor;

type Attributes = Record<string, Attribute>;

/** Writes a graph node by node. Methods return the name of the value that they compute. */
export class Builder {
  readonly #nodes: Node[] = [];
  readonly #producers = new Map<string, Node>();
  readonly #constants: Map<string, Tensor>;
  readonly #literals = new Map<string, string>();
  #count = 0;

  /** New names start with `label`, which no earlier pass over `base` may have used. */
  constructor(readonly label: string, readonly base: Graph) {
    this.#constants = new Map(base.initializers);
  }

  /** A name that nothing has yet. */
  fresh(): string {
    return `covey/${this.label}/${this.#count++}`;
  }

  push(node: Node): void {
    this.#nodes.push(node);
    for (const name of node.outputs) this.#producers.set(name, node);
  }

  producer(name: string): Node | undefined {
    return this.#producers.get(name);
  }

  /** Adds a constant, and returns its name. */
  define(tensor: Tensor, name = this.fresh()): string {
    this.#constants.set(name, tensor);
    return name;
  }

  nameOf(operand: Operand): string {
    if (typeof operand === "string") return operand;
    if (typeof operand === "object" && "data" in operand) return this.define(operand);
    const key = Array.isArray(operand) ? `[${operand}]` : `${operand}`;
    const name = this.#literals.get(key) ?? this.define(
      Array.isArray(operand)
        ? fromNumbers(operand, "int64", [operand.length])
        : fromNumbers([operand], "float32", []),
    );
    this.#literals.set(key, name);
    return name;
  }

  /** Adds a node with these outputs. */
  assign(outputs: string[], op: string, inputs: Operand[], attributes: Attributes = {}): string[] {
    const names = inputs.map((input) => this.nameOf(input));
    this.push({ op, name: this.fresh(), inputs: names, outputs, attributes });
    return outputs;
  }

  op(op: string, inputs: Operand[], attributes?: Attributes): string {
    return this.assign([this.fresh()], op, inputs, attributes)[0];
  }

  add(a: Operand, b: Operand): string {
    return this.op("Add", [a, b]);
  }

  sub(a: Operand, b: Operand): string {
    return this.op("Sub", [a, b]);
  }

  mul(a: Operand, b: Operand): string {
    return b === 1 ? this.nameOf(a) : this.op("Mul", [a, b]);
  }

  div(a: Operand, b: Operand): string {
    return this.op("Div", [a, b]);
  }

  float(x: Operand): string {
    return this.op("Cast", [x], { to: TYPE_CODES.float32 });
  }

  /** 1 where the comparison holds, else 0. Multiplying by it is many times faster than `Where`. */
  mask(comparison: string, a: Operand, b: Operand): string {
    return this.float(this.op(comparison, [a, b]));
  }

  reshape(x: Operand, shape: Operand): string {
    return this.op("Reshape", [x, shape]);
  }

  transpose(x: Operand, perm: number[]): string {
    const unchanged = perm.every((axis, i) => axis === i);
    return unchanged ? this.nameOf(x) : this.op("Transpose", [x], { perm });
  }

  /** No axes means none, where ONNX means all. */
  reduce(op: string, x: string, axes: number[], keepdims = true): string {
    return axes.length === 0 ? x : this.op(op, [x, axes], { keepdims: Number(keepdims) });
  }

  /** `base` with the new nodes in place of its own, and only what the outputs need. */
  finish(changes: Partial<Graph> = {}): Graph {
    return prune({ ...this.base, nodes: this.#nodes, initializers: this.#constants, ...changes });
  }
}

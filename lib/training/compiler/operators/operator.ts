import type { Graph, Node } from "../../../formats/onnx/model.ts";
import { floatOf, fromFront, intOf } from "../../graph.ts";
import type { Emitter, Value } from "../emitter.ts";
import { Unsupported } from "../instructions.ts";

/** Gives the outputs of a node. */
export type Operator = (call: Call) => Value | Value[];

export type Operators = Record<string, Operator>;

/** A node as its operator sees it. The functions are bound, so that they can be destructured. */
export class Call {
  /** The first input. */
  readonly x: Value;

  /** An input that is left out is `undefined`. `run` gives the outputs of one of the node's graphs. */
  constructor(
    readonly e: Emitter,
    readonly node: Node,
    readonly inputs: Value[],
    readonly run: (graph: Graph, inputs: Value[]) => Value[],
  ) {
    this.x = inputs[0];
  }

  int = (name: string, fallback: number): number => intOf(this.node, name, fallback);

  float = (name: string, fallback: number): number => floatOf(this.node, name, fallback);

  /** The attribute `axis`, counted from the front of `x`. */
  axis = (fallback: number): number => fromFront(this.int("axis", fallback), this.x.shape.length);

  /** Ends the compilation, for a form of the operator that is not covered. */
  refuse = (form: string): never => {
    throw new Unsupported(`${this.node.op} ${form}`);
  };

  /** The elements of an input that must not depend on the data, unless the input is left out. */
  setting = (slot: number): number[] | undefined => {
    if (!this.inputs[slot]) return undefined;
    return [...this.e.known(this.inputs[slot]) ?? this.refuse("with a setting that is computed")];
  };
}

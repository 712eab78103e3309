import { InputError } from "../../../core/errors.ts";
import type { Node } from "../../../formats/onnx/model.ts";
import type { Builder } from "../../builder.ts";
import { constantOf, describe, floatOf, fromFront, intOf, range } from "../../graph.ts";
import { isFixed, type Shape, shapeIn, type Shapes, targetOf } from "../../shapes.ts";

/**
 * Gives the gradient of the loss with respect to each input of a node, in the inputs' order and
 * shapes. It may compute all of them: those that nothing needs are dropped from the graph.
 */
export type Rule = (site: Site) => (string | undefined)[];

export type Rules = Record<string, Rule>;

/** A node as its rule sees it. The functions are bound, so that a rule can destructure them. */
export class Site {
  /** The first input, and the first output. */
  readonly x: string;
  readonly y: string;
  readonly inputs: string[];
  /** The gradient with respect to `y`. */
  readonly dy: string;

  /** `gradients` has one entry for each output, empty if the loss does not depend on it. */
  constructor(
    readonly g: Builder,
    readonly node: Node,
    readonly gradients: string[],
    private readonly shapes: Shapes,
  ) {
    this.inputs = node.inputs;
    [this.x, this.y, this.dy] = [node.inputs[0], node.outputs[0], gradients[0]];
  }

  /** The shape of a value of the forward graph. */
  shape = (name: string): Shape => shapeIn(this.shapes, name);

  rank = (name: string): number => this.shape(name).length;

  int = (name: string, fallback: number): number => intOf(this.node, name, fallback);

  float = (name: string, fallback: number): number => floatOf(this.node, name, fallback);

  /** The attribute `axis`, counted from the front of `x`. */
  axis = (fallback: number): number => fromFront(this.int("axis", fallback), this.rank(this.x));

  /** Ends the derivation, for a form of the operator that the rule does not cover. */
  refuse = (form: string): never => {
    throw new InputError(`${describe(this.node)} has no gradient rule ${form}`);
  };

  /** The elements of a constant input, or `undefined` if the input is left out. */
  setting = (slot: number): number[] | undefined => {
    if (!this.inputs[slot]) return undefined;
    return constantOf(this.g.base, this.inputs[slot]) ??
      this.refuse(`for an input ${slot} that is not constant`);
  };

  /** The lengths of a value's axes from `start` on, which must not depend on the batch. */
  lengths = (name: string, start = 0, end?: number): number[] => {
    const shape = this.shape(name).slice(start, end);
    return isFixed(shape) ? shape : this.refuse("along the batch axis");
  };

  /** A value's shape, as a value. */
  shapeOf = (name: string): string => {
    const shape = this.shape(name);
    return isFixed(shape) ? this.g.nameOf(shape) : this.g.op("Shape", [name]);
  };

  reshapeLike = (value: string, name: string): string =>
    this.g.reshape(value, targetOf(this.shape(name)) ?? this.shapeOf(name));

  /** Sums a gradient of the shape `from` over the axes along which `name` was broadcast. */
  unbroadcast = (gradient: string, name: string, from = this.shape(this.y)): string => {
    const shape = this.shape(name);
    const extra = from.length - shape.length;
    const axes = range(0, from.length).filter((axis) =>
      from[axis] !== 1 && (axis < extra || shape[axis - extra] === 1)
    );
    const sum = this.g.reduce("ReduceSum", gradient, axes);
    return extra === 0 ? sum : this.reshapeLike(sum, name);
  };
}

/** The rule of an elementwise function of one input, from its derivative. */
export function pointwise(derivative: (site: Site) => string): Rule {
  return (site) => [site.g.mul(site.dy, derivative(site))];
}

/** The order of axes that moves `count` of them, from `start` on, to the front. */
export function toFront(rank: number, start: number, count = 1): number[] {
  return [...range(start, start + count), ...range(0, start), ...range(start + count, rank)];
}

export function invert(perm: number[]): number[] {
  return perm.map((_, axis) => perm.indexOf(axis));
}

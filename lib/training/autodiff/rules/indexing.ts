/** Operators that pick or assign elements. */
import { tensor } from "../../../core/tensor.ts";
import { TYPE_CODES } from "../../../formats/onnx/model.ts";
import { fromFront, HINTS, range } from "../../graph.ts";
import { invert, type Rule, type Rules, type Site, toFront } from "./rule.ts";

/**
 * `pads` for all axes, from those for `axes`. ONNX Runtime's optimizer fails on a `Pad` that lists
 * its axes and follows a `Transpose`.
 */
export function padsOfAllAxes(pads: number[], axes: number[], rank: number): number[] {
  const places = range(0, rank).map((axis) => axes.indexOf(axis));
  return [0, axes.length].flatMap((side) => places.map((i) => i < 0 ? 0 : pads[side + i]));
}

/** The length of an axis of `x`, as a vector of one element. */
function lengthOf({ g, x, shape }: Site, axis: number): string {
  const length = shape(x)[axis];
  return length === null ? g.op("Shape", [x], { start: axis, end: axis + 1 }) : g.nameOf([length]);
}

/** 0, 1, 2, ... along an axis of `x`. */
function positions(site: Site, axis: number): string {
  const { g } = site;
  const end = g.op("Squeeze", [lengthOf(site, axis)]);
  return g.op("Range", [tensor(0, "int64"), end, tensor(1, "int64")]);
}

/** The gradient of a `Gather` from an axis of `x`, with indices of the rank `depth`. */
function ungather(site: Site, gradient: string, axis: number, indices: string, depth = 1): string {
  const { g, x, rank } = site;
  const rows = g.transpose(gradient, toFront(rank(x) - 1 + depth, axis, depth));
  const shape = [lengthOf(site, axis), g.op("Shape", [rows], { start: depth })];
  const blank = g.op("ConstantOfShape", [g.op("Concat", shape, { axis: 0 })]);
  const targets = g.op("Unsqueeze", [g.op("Cast", [indices], { to: TYPE_CODES.int64 }), [-1]]);
  const sums = g.op("ScatterND", [blank, targets, rows], { reduction: "add" });
  return g.transpose(sums, invert(toFront(rank(x), axis)));
}

const Gather: Rule = (site) => {
  const { g, inputs: [, indices], dy, rank, int, axis } = site;
  const padding = int(HINTS.paddingRow, -1);
  const isPadding = g.mask("Equal", g.float(g.op("Unsqueeze", [indices, [-1]])), padding);
  const kept = padding < 0 ? dy : g.mul(dy, g.sub(1, isPadding));
  return [ungather(site, kept, axis(0), indices, rank(indices))];
};

const Slice: Rule = (site) => {
  const { g, inputs, x, y, dy, shape, rank, int, setting, shapeOf } = site;
  if (int(HINTS.copies, 0)) return [g.op("Expand", [dy, shapeOf(x)])];
  const axes = setting(3)?.map((axis) => fromFront(axis, rank(x))) ??
    range(0, shape(inputs[1])[0]!);
  const steps = setting(4) ?? axes.map(() => 1);
  return [axes.reduce((gradient, axis, i) => {
    const [whole, part] = [shape(x)[axis], shape(y)[axis]];
    if (steps[i] === 1 && whole !== null && part !== null) {
      const start = Math.max(0, Math.min(fromFront(setting(1)![i], whole), whole));
      return g.op("Pad", [gradient, padsOfAllAxes([start, whole - start - part], [axis], rank(x))]);
    }
    const [start, end] = [1, 2].map((slot) =>
      g.op("Gather", [g.op("Cast", [inputs[slot]], { to: TYPE_CODES.int64 }), [i]])
    );
    const taken = g.op("Slice", [positions(site, axis), start, end, [0], [steps[i]]]);
    return ungather(site, gradient, axis, taken);
  }, dy)];
};

const Pad: Rule = (site) => {
  const { g, node, x, dy, rank, setting } = site;
  const { mode = "constant" } = node.attributes;
  const axes = setting(3)?.map((axis) => fromFront(axis, rank(x))) ?? range(0, rank(x));
  const pads = setting(1)!;
  if (mode === "constant") {
    return [g.op("Pad", [dy, padsOfAllAxes(pads.map((pad) => -pad), axes, rank(x))])];
  }
  return [axes.reduce((gradient, axis, i) => {
    const ends = [pads[i], pads[i + axes.length]];
    if (ends[0] === 0 && ends[1] === 0) return gradient;
    return ungather(site, gradient, axis, g.op("Pad", [positions(site, axis), ends], { mode }));
  }, dy)];
};

/** Assignment to part of a tensor. The elements that it overwrites get no gradient. */
function scatter(gather: string): Rule {
  return ({ g, node, inputs: [, indices, updates], dy, shapeOf, refuse }) => {
    const { reduction = "none", ...attributes } = node.attributes;
    if (reduction !== "none" && reduction !== "add") refuse(`for the reduction ${reduction}`);
    const blank = g.op("ConstantOfShape", [shapeOf(updates)]);
    const dx = reduction === "add" ? dy : g.op(node.op, [dy, indices, blank], attributes);
    return [dx, undefined, g.op(gather, [dy, indices], attributes)];
  };
}

export const INDEXING: Rules = {
  Gather,
  Slice,
  Pad,
  ScatterElements: scatter("GatherElements"),
  ScatterND: scatter("GatherND"),
  GatherElements: ({ g, inputs: [x, indices], dy, axis, shapeOf }) => {
    const blank = g.op("ConstantOfShape", [shapeOf(x)]);
    return [g.op("ScatterElements", [blank, indices, dy], { axis: axis(0), reduction: "add" })];
  },
  TopK: ({ g, node, x, dy, axis, shapeOf }) => {
    const blank = g.op("ConstantOfShape", [shapeOf(x)]);
    return [g.op("ScatterElements", [blank, node.outputs[1], dy], { axis: axis(-1) })];
  },
  GatherND: ({ g, inputs: [x, indices], dy, int, shapeOf, refuse }) => {
    if (int("batch_dims", 0) !== 0) refuse("for the attribute batch_dims");
    const blank = g.op("ConstantOfShape", [shapeOf(x)]);
    return [g.op("ScatterND", [blank, indices, dy], { reduction: "add" })];
  },
};

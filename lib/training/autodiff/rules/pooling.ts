/** Pooling and resizing. */
import { tensor, zeros } from "../../../core/tensor.ts";
import { fromFront, intsOf, range } from "../../graph.ts";
import { invert, type Rule, type Rules, type Site } from "./rule.ts";

/**
 * The gradient of a linear operator that treats each of `axes` by itself. `apply` runs it along
 * the last axis of an identity matrix of the shape `[1, n, n]`, which gives its matrix.
 */
function separable(
  { g, x, y, dy, rank, lengths }: Site,
  axes: number[],
  apply: (identity: string, axis: number) => string,
): string {
  return axes.reduce((gradient, axis) => {
    const [length] = lengths(x, axis, axis + 1);
    const identity = zeros("float32", [1, length, length]);
    for (let i = 0; i < length; i++) identity.data[i * (length + 1)] = 1;
    const shape = [length, ...lengths(y, axis, axis + 1)];
    const matrix = g.transpose(g.reshape(apply(g.define(identity), axis), shape), [1, 0]);
    const toBack = [...range(0, rank(x)).toSpliced(axis, 1), axis];
    return g.transpose(g.op("MatMul", [g.transpose(gradient, toBack), matrix]), invert(toBack));
  }, dy);
}

const AveragePool: Rule = (site) => {
  const { g, node, x, rank } = site;
  const count = rank(x) - 2;
  return [separable(site, range(2, rank(x)), (identity, axis) => {
    const along = Object.entries(node.attributes).map(([name, value]) => [
      name,
      Array.isArray(value) ? value.filter((_, i) => i % count === axis - 2) : value,
    ]);
    return g.op("AveragePool", [identity], Object.fromEntries(along));
  })];
};

const Resize: Rule = (site) => {
  const { g, node, inputs, x, y, shape, rank, lengths, setting, refuse } = site;
  const { axes: _, keep_aspect_ratio_policy: policy = "stretch", ...attributes } = node.attributes;
  if (attributes.coordinate_transformation_mode === "tf_crop_and_resize" || policy !== "stretch") {
    refuse("for cropping or a kept aspect ratio");
  }
  const listed = intsOf(node, "axes")?.map((axis) => fromFront(axis, rank(x))) ?? range(0, rank(x));
  const scales = inputs[3] ? undefined : setting(2);
  const resized = (axis: number) => shape(x)[axis] !== shape(y)[axis];
  // The runtime copies an input that keeps its shape, whatever the scales.
  if (!listed.some(resized)) return [site.dy];
  const changed = listed.filter((axis, i) => scales ? scales[i] !== 1 : resized(axis));
  return [separable(site, changed, (identity, axis) => {
    const [[from], [to]] = [lengths(x, axis, axis + 1), lengths(y, axis, axis + 1)];
    const scale = scales?.[listed.indexOf(axis)];
    if (scale === undefined || from !== to) {
      const target = scale === undefined ? ["", [from, to]] : [tensor([1, scale])];
      return g.op("Resize", [g.reshape(identity, [from, from]), "", ...target], attributes);
    }
    // Doubling a spare axis keeps the runtime from copying an axis that keeps its length.
    const rows = g.reshape(identity, [from, 1, 1, from]);
    const doubled = g.op("Resize", [rows, "", tensor([1, 1, 2, scale])], attributes);
    return g.op("Gather", [doubled, [0]], { axis: 2 });
  })];
};

/** Pools again for the indices, which count through the whole flattened input. */
const MaxPool: Rule = ({ g, node, x, dy, reshapeLike }) => {
  const attributes = { ...node.attributes, storage_order: 0 };
  const [, indices] = g.assign([g.fresh(), g.fresh()], "MaxPool", [x], attributes);
  const blank = g.op("ConstantOfShape", [g.reshape(g.op("Size", [x]), [1])]);
  const flat = [blank, g.reshape(indices, [-1]), g.reshape(dy, [-1])];
  return [reshapeLike(g.op("ScatterElements", flat, { reduction: "add" }), x)];
};

export const POOLING: Rules = { AveragePool, MaxPool, Resize };

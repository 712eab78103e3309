/** Operators that rearrange, join or repeat their inputs. */
import { intsOf, range } from "../../graph.ts";
import { isFixed } from "../../shapes.ts";
import { invert, type Rule, type Rules } from "./rule.ts";

const reshape: Rule = ({ x, dy, reshapeLike }) => [reshapeLike(dy, x)];

export const LAYOUT: Rules = {
  Reshape: reshape,
  Flatten: reshape,
  Squeeze: reshape,
  Unsqueeze: reshape,
  Transpose: ({ g, node, x, dy, rank }) => [
    g.transpose(dy, invert(intsOf(node, "perm") ?? range(0, rank(x)).reverse())),
  ],
  Expand: ({ x, dy, unbroadcast }) => [unbroadcast(dy, x)],
  Tile: ({ g, inputs: [x, repeats], dy, rank, shapeOf }) => {
    // Each axis of the output is split into [repeats, length].
    const columns = [repeats, shapeOf(x)].map((list) => g.reshape(list, [-1, 1]));
    const tiles = g.reshape(dy, g.reshape(g.op("Concat", columns, { axis: 1 }), [-1]));
    return [g.reduce("ReduceSum", tiles, range(0, rank(x)).map((axis) => 2 * axis), false)];
  },
  Concat: ({ g, inputs, dy, shape, axis }) => {
    const along = axis(0);
    const known = inputs.map((input) => shape(input)[along]);
    const measured = inputs.map((input) =>
      g.op("Shape", [input], { start: along, end: along + 1 })
    );
    const parts = isFixed(known) ? known : g.op("Concat", measured, { axis: 0 });
    return g.assign(inputs.map(() => g.fresh()), "Split", [dy, parts], { axis: along });
  },
  Split: ({ g, node, gradients, axis, shapeOf }) => {
    const parts = node.outputs.map((y, i) => gradients[i] || g.op("ConstantOfShape", [shapeOf(y)]));
    return [g.op("Concat", parts, { axis: axis(0) })];
  },
  Trilu: ({ g, node, inputs, dy }) => [g.op("Trilu", inputs.with(0, dy), node.attributes)],
  DepthToSpace: ({ g, node, x, dy, int, lengths, reshapeLike }) => {
    const [size, [height, width]] = [int("blocksize", 1), lengths(x, 2)];
    const blocks = g.reshape(dy, [0, -1, height, size, width, size]);
    const perm = node.attributes.mode === "CRD" ? [0, 1, 3, 5, 2, 4] : [0, 3, 5, 1, 2, 4];
    return [reshapeLike(g.transpose(blocks, perm), x)];
  },
  SpaceToDepth: ({ g, node, dy }) => [g.op("DepthToSpace", [dy], node.attributes)],
};

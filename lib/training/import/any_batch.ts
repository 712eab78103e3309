/**
 * Turns a graph for a single sample into one for a batch of any size.
 *
 * In such a graph nothing tells which axis of length 1 was the batch, so none is guessed. A value
 * of the shape `[a, ...rest]` becomes `[N · a, ...rest]`, which most operators take as they are.
 * For the others it is viewed as `[N, a, ...rest]`, and their axes move up by one.
 */
import { fromNumbers, tensor } from "../../core/tensor.ts";
import { type Attribute, type Graph, type Node, TYPE_CODES } from "../../formats/onnx/model.ts";
import { Builder, type Operand } from "../builder.ts";
import { constantOf, downstream, fromFront, intOf, intsOf, NOISE_OPS, range } from "../graph.ts";
import type { Network } from "../network.ts";
import { padsOfAllAxes } from "../autodiff/rules/indexing.ts";
import { subscriptsOf } from "../autodiff/rules/linear.ts";
import { toFront } from "../autodiff/rules/rule.ts";

export const BROADCASTING =
  /^(Add|Sub|Mul|Div|Mod|Pow|Max|Min|Sum|Mean|Where|PRelu|MatMul|And|Or|Xor|Equal|(Greater|Less)(OrEqual)?)$/;

/** The values that differ between samples, and the noise nodes that are drawn for a whole batch. */
export function perSampleValues(
  { nodes, inputs }: Graph,
  shapeOf: (name: string) => number[],
  batchSize: number,
): { batched: Set<string>; noise: Node[] } {
  const fromSamples = downstream(nodes, [inputs[0].name]);
  const noise = nodes.filter(({ op, inputs: [x] }) =>
    NOISE_OPS.includes(op) && !fromSamples.has(x) && shapeOf(x)[0] === batchSize
  );
  return { batched: downstream(nodes, [inputs[0].name, ...noise.map((n) => n.outputs[0])]), noise };
}

/** A node, as the function that lifts it to a batch sees it. */
interface Lifting {
  g: Builder;
  node: Node;
  /** The shape of a value for one sample. */
  shapeOf(name: string): number[];
  isBatched(name: string): boolean;
  /** A value as `[N, ...shape]`. One that all samples share is repeated. */
  stacked(name: string, shape?: number[]): string;
  /** Axes of the first input, as they are after stacking. */
  shifted(axes: number[]): number[];
  /** Adds the node again with these changes, and returns its outputs. */
  again(inputs: Operand[], attributes?: Record<string, Attribute>): string[];
}

/** Gives the node's outputs, with the batch as their outermost axis. */
type Lift = (lifting: Lifting) => string[];

const broadcast: Lift = ({ g, node, shapeOf, isBatched, stacked, again }) => {
  // A vector in a product is a row on the left, and a column on the right.
  const shapes = node.inputs.map(shapeOf).map((shape, slot) =>
    node.op === "MatMul" && shape.length === 1 ? shape.toSpliced(slot, 0, 1) : shape
  );
  const rank = Math.max(...shapes.map((shape) => shape.length));
  return again(node.inputs.map((name, slot) => {
    const ones = range(shapes[slot].length, rank).map(() => 1);
    if (isBatched(name)) return stacked(name, [...ones, ...shapes[slot]]);
    return shapes[slot].length > shapeOf(name).length ? g.reshape(name, shapes[slot]) : name;
  }));
};

/** For an operator with the attribute `axis`, whose first `count` inputs hold data. */
function alongAxis(fallback: number, count = 1): Lift {
  return ({ node, stacked, shifted, again }) =>
    again(node.inputs.map((name, slot) => slot < count ? stacked(name) : name), {
      axis: shifted([intOf(node, "axis", fallback)])[0],
    });
}

/** For an operator whose input `slot` lists axes. Without it, they are the first `count`. */
function alongAxes(slot: number, count: (lifting: Lifting) => number): Lift {
  return (lifting) => {
    const { g, node: { inputs }, stacked, shifted, again } = lifting;
    const listed = constantOf(g.base, inputs[slot]) ?? [];
    const axes = shifted(listed.length > 0 ? listed : range(0, count(lifting)));
    const others = range(0, Math.max(inputs.length, slot + 1)).map((i) => inputs[i] ?? "");
    return again(others.map((name, i) => i === 0 ? stacked(name) : i === slot ? axes : name));
  };
}

/** Stacks lists of coordinates, and puts each sample's number before its own. */
function withSampleNumbers({ g, shapeOf, stacked }: Lifting, name: string, shape = shapeOf(name)) {
  const coordinates = g.op("Cast", [g.reshape(stacked(name), [-1, ...shape])], {
    to: TYPE_CODES.int64,
  });
  const count = g.op("Squeeze", [g.op("Shape", [coordinates], { end: 1 })]);
  const numbers = g.op("Range", [tensor(0, "int64"), count, tensor(1, "int64")]);
  const column = g.op("Expand", [
    g.reshape(numbers, [-1, ...shape.map(() => 1)]),
    shape.with(-1, 1),
  ]);
  return g.op("Concat", [column, coordinates], { axis: -1 });
}

const gather: Lift = (lifting) => {
  const { g, node, shapeOf, isBatched, stacked, shifted, again } = lifting;
  const [[x, indices], [y]] = [node.inputs, node.outputs];
  const [axis] = shifted([intOf(node, "axis", 0)]);
  if (!isBatched(x)) {
    return [g.transpose(again([x, stacked(indices)])[0], toFront(shapeOf(y).length + 1, axis - 1))];
  }
  if (!isBatched(indices) || axis > 1) return again([stacked(x), indices], { axis });
  const coordinates = withSampleNumbers(lifting, indices, [...shapeOf(indices), 1]);
  return [g.op("GatherND", [stacked(x), coordinates])];
};

const byCoordinates: Lift = (lifting) =>
  lifting.again(
    lifting.node.inputs.map((name, slot) =>
      slot === 1 ? withSampleNumbers(lifting, name) : lifting.stacked(name)
    ),
  );

/** A recurrent layer has a batch axis of its own, after that of the steps or directions. */
const recurrent: Lift = ({ g, node, shapeOf, stacked, again }) => {
  const results = again(node.inputs.map((name, slot) => {
    if (!name || ![0, 4, 5, 6].includes(slot)) return name;
    if (slot === 4) return g.reshape(stacked(name), [-1]);
    const [outer, , width] = shapeOf(name);
    return g.reshape(g.transpose(stacked(name), [1, 0, 2, 3]), [outer, -1, width]);
  }));
  return node.outputs.map((y, i) => {
    if (!y) return y;
    const shape = shapeOf(y);
    const split = g.reshape(results[i], shape.toSpliced(-2, 0, -1));
    return g.transpose(split, toFront(shape.length + 1, shape.length - 2));
  });
};

const rankOfX = ({ node, shapeOf }: Lifting) => shapeOf(node.inputs[0]).length;

const LIFTS: [op: RegExp, lift: Lift][] = [
  [BROADCASTING, broadcast],
  [/^Reshape$/, ({ node }) => [node.inputs[0]]],
  [/^(Softmax|LogSoftmax|Hardmax|(Layer|RMS|Lp)Normalization|TopK)$/, alongAxis(-1)],
  [/^(Split|ArgMax|ArgMin)$/, alongAxis(0)],
  [/^(Concat|GatherElements|ScatterElements)$/, alongAxis(0, Infinity)],
  [/^Reduce/, alongAxes(1, rankOfX)],
  [/^Pad$/, (lifting) => {
    const { g, node: { inputs: [x, pads, value = "", listed] }, stacked, shifted, again } = lifting;
    const axes = shifted(constantOf(g.base, listed) ?? range(0, rankOfX(lifting)));
    const all = padsOfAllAxes(constantOf(g.base, pads) ?? [], axes, rankOfX(lifting) + 1);
    return again([stacked(x), all, value]);
  }],
  [/^Slice$/, alongAxes(3, ({ node, shapeOf }) => shapeOf(node.inputs[1])[0])],
  [/^Trilu$/, ({ node: { inputs }, stacked, again }) => again(inputs.with(0, stacked(inputs[0])))],
  [
    /^CumSum$/,
    ({ g, node: { inputs: [x, axis] }, stacked, shifted, again }) =>
      again([stacked(x), fromNumbers(shifted(constantOf(g.base, axis) ?? [0]), "int64", [])]),
  ],
  [
    /^Tile$/,
    ({ g, node: { inputs: [x, repeats] }, stacked, again }) =>
      again([stacked(x), [1, ...constantOf(g.base, repeats) ?? []]]),
  ],
  [/^Transpose$/, ({ node, shapeOf, stacked, shifted, again }) => {
    const perm = intsOf(node, "perm") ?? range(0, shapeOf(node.inputs[0]).length).reverse();
    return again([stacked(node.inputs[0])], { perm: [0, ...shifted(perm)] });
  }],
  [/^Expand$/, ({ node: { inputs: [x], outputs: [y] }, shapeOf, stacked, again }) => {
    const ones = shapeOf(y).slice(shapeOf(x).length).map(() => 1);
    return again([stacked(x, [...ones, ...shapeOf(x)]), [1, ...shapeOf(y)]]);
  }],
  [/^(RNN|GRU|LSTM)$/, recurrent],
  [/^Gather$/, gather],
  [/^(GatherND|ScatterND)$/, byCoordinates],
  [
    /^Resize$/,
    ({ node: { inputs, outputs: [y] }, shapeOf, again }) =>
      inputs[3]
        ? again([inputs[0], "", "", shapeOf(y).slice(1)], { axes: range(1, shapeOf(y).length) })
        : again(inputs),
  ],
  [/^Einsum$/, ({ node: { inputs, outputs, attributes }, shapeOf, isBatched, stacked, again }) => {
    const values = [...inputs, ...outputs];
    const terms = subscriptsOf(`${attributes.equation}`, values.map((v) => shapeOf(v).length));
    const letter = [..."zyxwvutsrqponmlkjihgfedcba"].find((c) => !terms.join("").includes(c));
    const lifted = terms.map((term, i) => isBatched(values[i]) ? letter + term : term);
    return again(inputs.map((name) => isBatched(name) ? stacked(name) : name), {
      equation: `${lifted.slice(0, -1)}->${lifted.at(-1)}`,
    });
  }],
];

/** The result has the output `[N, ...outputShape]`. It is not checked here. */
export function forAnyBatch({ graph, shapes }: Network, outputShape: number[]): Graph {
  const shapeOf = (name: string) => shapes.get(name)![0];
  const { batched, noise } = perSampleValues(graph, shapeOf, 1);
  const g = new Builder("any_batch", graph);
  const batchSize = g.op("Shape", [graph.inputs[0].name], { end: 1 });
  const stacked = (name: string, shape = shapeOf(name)) =>
    batched.has(name)
      ? g.reshape(name, [-1, ...shape])
      : g.op("Expand", [name, g.op("Concat", [batchSize, shape], { axis: 0 })]);

  for (const node of graph.nodes) {
    const lift = noise.includes(node)
      ? ({ again }: Lifting) => again([stacked(node.inputs[0])])
      : batched.has(node.outputs[0]) && LIFTS.find(([op]) => op.test(node.op))?.[1];
    if (!lift) {
      g.push(node);
      continue;
    }
    const results = lift({
      g,
      node,
      shapeOf,
      stacked,
      isBatched: (name) => batched.has(name),
      shifted: (axes) => axes.map((axis) => fromFront(axis, shapeOf(node.inputs[0]).length) + 1),
      again: (operands, changes) => {
        const [inputs, outputs] = [
          operands.map((o) => g.nameOf(o)),
          node.outputs.map(() => g.fresh()),
        ];
        g.push({ ...node, inputs, outputs, attributes: { ...node.attributes, ...changes } });
        return outputs;
      },
    });
    node.outputs.forEach((y, i) => {
      if (y) g.assign([y], "Reshape", [results[i], [-1, ...shapeOf(y).slice(1)]]);
    });
  }
  return g.finish({ outputs: [{ name: g.reshape(graph.outputs[0].name, [-1, ...outputShape]) }] });
}

/**
 * The form of a step that the compiler takes. ONNX has no operators for the gradients of sliding
 * windows, so the usual rules spell them with others. Here each is one node, which no runtime knows.
 */
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { consumersOf, HINTS, range, RECURRENT_OPS } from "../graph.ts";
import { isFixed, shapeIn, type Shapes } from "../shapes.ts";
import { biasGradient } from "./rules/convolution.ts";
import type { Rule } from "./rules/rule.ts";
import { RULES } from "./rules/table.ts";

const convolution: Rule = (site) => {
  const { g, node, inputs: [x, kernel], dy } = site;
  const gradient = (of: string) =>
    g.op(`${node.op}${of}Gradient`, [x, kernel, dy], node.attributes);
  return [gradient("Input"), gradient("Kernel"), biasGradient(site)];
};

const pooling: Rule = ({ g, node, x, y, dy }) => [
  g.op(`${node.op}Gradient`, [x, y, dy], node.attributes),
];

const Resize: Rule = ({ g, node, inputs, dy }) => [
  g.op("ResizeGradient", [...range(0, 4).map((slot) => inputs[slot] ?? ""), dy], node.attributes),
];

const WINDOW_RULES = {
  Conv: convolution,
  ConvTranspose: convolution,
  MaxPool: pooling,
  AveragePool: pooling,
  Resize,
};

export const DIRECT_RULES: ReadonlyMap<string, Rule> = new Map([
  ...RULES,
  ...Object.entries(WINDOW_RULES),
]);

/** ReLU commutes with a maximum, and has fewer elements to go through after the pooling. */
function withReluAfterPooling(graph: Graph, shapes: Shapes): Node[] {
  const consumers = consumersOf(graph.nodes);
  const swapped = new Map<Node, Node[]>();
  for (const relu of graph.nodes.filter(({ op }) => op === "Relu")) {
    const [pool, other] = consumers.get(relu.outputs[0]) ?? [];
    const isOutput = graph.outputs.some(({ name }) => name === relu.outputs[0]);
    if (pool?.op !== "MaxPool" || pool.outputs.length > 1 || other || isOutput) continue;
    const between = `covey/pooled/${pool.outputs[0]}`;
    shapes.set(between, shapes.get(pool.outputs[0])!);
    swapped.set(relu, []).set(pool, [
      { ...pool, inputs: relu.inputs, outputs: [between] },
      { ...relu, inputs: [between], outputs: pool.outputs },
    ]);
  }
  return graph.nodes.flatMap((node) => swapped.get(node) ?? node);
}

/** The forward graph, with what the compiler and `DIRECT_RULES` need to know. Extends `shapes`. */
export function directForm(graph: Graph, shapes: Shapes): Graph {
  const nodes = withReluAfterPooling(graph, shapes).map((node): Node => {
    const [y, ...others] = node.outputs;
    if (RECURRENT_OPS.includes(node.op)) {
      // The layer keeps its gates, so that the backward pass need not compute them again.
      const gates = [0, 1].map((i) => `covey/kept/${i}/${y}`);
      return { ...node, outputs: [y, others[0] ?? "", others[1] ?? "", ...gates] };
    }
    if (!Object.hasOwn(WINDOW_RULES, node.op) || !shapes.has(y)) return node;
    const sample = shapeIn(shapes, y).slice(1);
    const keepsBatch = shapes.get(y)!.every(([n], i) => n === shapes.get(node.inputs[0])?.[i][0]);
    if (!keepsBatch || !isFixed(sample)) return node;
    return { ...node, attributes: { ...node.attributes, [HINTS.sampleShape]: sample } };
  });
  return { ...graph, nodes };
}

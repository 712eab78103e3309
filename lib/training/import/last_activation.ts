/** Leaves out a model's last activation where the loss has it built in. */
import type { Node } from "../../formats/onnx/model.ts";
import { constantOf, fromFront, intOf, producersOf } from "../graph.ts";
import type { Network } from "../network.ts";

const asIdentity = (node: Node): Node => ({ ...node, op: "Identity", attributes: {} });

/**
 * The replacements that make `node` give scores, if it gives probabilities. A classifier of two
 * classes may join 1 − p and p, where p is the sigmoid of z. That is the softmax of 0 and z.
 */
function toScores({ graph }: Network, node: Node, producers: Map<string, Node>): [Node, Node][] {
  if (node.op === "Softmax" || node.op === "LogSoftmax") return [[node, asIdentity(node)]];
  const [rest, sigmoid] = node.inputs.map((name) => producers.get(name));
  const p = node.inputs[1];
  const isPair = node.op === "Concat" && node.inputs.length === 2 && sigmoid?.op === "Sigmoid" &&
    rest?.op === "Sub" && rest.inputs[1] === p && `${constantOf(graph, rest.inputs[0])}` === "1";
  return isPair ? [[sigmoid, asIdentity(sigmoid)], [rest, { ...rest, inputs: [p, p] }]] : [];
}

/**
 * Cross-entropy starts with a softmax, so a model's own last `Softmax` or `LogSoftmax` is left out.
 * The loss is then the negative logarithm of the probability that the model gives.
 */
export function withoutLastSoftmax(network: Network): Network {
  const { graph, shapes } = network;
  const producers = producersOf(graph.nodes);
  const { name } = graph.outputs[0];
  const classes = shapes.get(name)![0].at(-1);
  const logs: Node[] = [];
  let node = producers.get(name);
  for (; node?.op === "Reshape" || node?.op === "Log"; node = producers.get(node.inputs[0])) {
    if (node.op === "Log") logs.push(node);
  }
  const replaced = new Map(node ? toScores(network, node, producers) : []);
  if (!node || replaced.size === 0) return network;
  const [shape] = shapes.get(node.outputs[0])!;
  const overClasses = fromFront(intOf(node, "axis", -1), shape.length) === shape.length - 1;
  if (!overClasses || shape.at(-1) !== classes || (replaced.size > 1 && classes !== 2)) {
    return network;
  }
  for (const log of logs) replaced.set(log, asIdentity(log));
  return { graph: { ...graph, nodes: graph.nodes.map((n) => replaced.get(n) ?? n) }, shapes };
}

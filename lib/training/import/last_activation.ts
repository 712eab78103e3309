/** Leaves out a model's last activation where the loss has it built in. */
import { InputError } from "../../core/errors.ts";
import type { Node } from "../../formats/onnx/model.ts";
import { constantOf, fromFront, intOf, producersOf } from "../graph.ts";
import type { Network } from "../network.ts";

const asIdentity = (node: Node): Node => ({ ...node, op: "Identity", attributes: {} });

/**
 * scikit-learn's linear classifiers divide the sigmoids of z by their sum. That is the softmax of
 * their logarithms, −softplus(−z), which three of the same nodes can compute.
 */
function fromScaledSigmoids(division: Node, producers: Map<string, Node>): [Node, Node][] {
  const [sigmoid, sum] = division.inputs.map((name) => producers.get(name));
  const abs = sum?.op === "ReduceSum" ? producers.get(sum.inputs[0]) : undefined;
  if (sigmoid?.op !== "Sigmoid" || abs?.op !== "Abs" || abs.inputs[0] !== sigmoid.outputs[0]) {
    return [];
  }
  return [
    [sigmoid, { ...sigmoid, op: "Neg" }],
    [abs, { ...abs, op: "Softplus" }],
    [division, { ...division, op: "Neg", inputs: abs.outputs }],
  ];
}

/**
 * The replacements that make `node` give scores, if it gives probabilities. A classifier of two
 * classes may join 1 − p and p, where p is the sigmoid of z. That is the softmax of 0 and z.
 */
function toScores({ graph }: Network, node: Node, producers: Map<string, Node>): [Node, Node][] {
  if (node.op === "Softmax" || node.op === "LogSoftmax") return [[node, asIdentity(node)]];
  if (node.op === "Div") return fromScaledSigmoids(node, producers);
  const [rest, sigmoid] = node.inputs.map((name) => producers.get(name));
  const p = node.inputs[1];
  const isPair = node.op === "Concat" && node.inputs.length === 2 && sigmoid?.op === "Sigmoid" &&
    rest?.op === "Sub" && rest.inputs[1] === p && `${constantOf(graph, rest.inputs[0])}` === "1";
  return isPair ? [[sigmoid, asIdentity(sigmoid)], [rest, { ...rest, inputs: [p, p] }]] : [];
}

/** The node that computes the output, past changes of shape and the logarithms that it lists. */
function lastActivation(
  { graph }: Network,
  producers: Map<string, Node>,
): { node?: Node; logs: Node[] } {
  const logs: Node[] = [];
  let node = producers.get(graph.outputs[0].name);
  for (; node?.op === "Reshape" || node?.op === "Log"; node = producers.get(node.inputs[0])) {
    if (node.op === "Log") logs.push(node);
  }
  return { node, logs };
}

function replacing({ graph, shapes }: Network, replaced: Map<Node, Node>): Network {
  return { graph: { ...graph, nodes: graph.nodes.map((n) => replaced.get(n) ?? n) }, shapes };
}

/** Binary cross-entropy starts with a sigmoid, so a model's own last one is left out. */
export function withoutLastSigmoid(network: Network): Network {
  const { node, logs } = lastActivation(network, producersOf(network.graph.nodes));
  if (node?.op === "Softmax" || node?.op === "LogSoftmax") {
    throw new InputError("it ends in a softmax, and bce takes logits. Use the loss cross_entropy");
  }
  if (node?.op !== "Sigmoid") return network;
  return replacing(network, new Map([node, ...logs].map((n) => [n, asIdentity(n)])));
}

/**
 * Cross-entropy starts with a softmax, so a model's own last `Softmax` or `LogSoftmax` is left out.
 * The loss is then the negative logarithm of the probability that the model gives.
 */
export function withoutLastSoftmax(network: Network, classAxis = -1): Network {
  const { graph, shapes } = network;
  const producers = producersOf(graph.nodes);
  const classes = shapes.get(graph.outputs[0].name)![0].at(classAxis);
  const { node, logs } = lastActivation(network, producers);
  const replaced = new Map(node ? toScores(network, node, producers) : []);
  if (!node || replaced.size === 0) return network;
  const [shape] = shapes.get(node.outputs[0])!;
  const [axis, wanted] = [intOf(node, "axis", -1), classAxis].map((it) =>
    fromFront(it, shape.length)
  );
  if (axis !== wanted || shape[axis] !== classes || (node.op === "Concat" && classes !== 2)) {
    return network;
  }
  for (const log of logs) replaced.set(log, asIdentity(log));
  return replacing(network, replaced);
}

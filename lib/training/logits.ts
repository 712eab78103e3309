/** Makes a model's output what the losses take: logits, with any classes on the last axis. */
import { InputError } from "../core/errors.ts";
import type { Node } from "../formats/onnx/model.ts";
import { fromFront, intOf, producersOf, range } from "./graph.ts";
import type { Loss } from "./loss.ts";
import type { Network } from "./network.ts";

const LOGITS = "covey/logits";

/** The node that computes the output, past changes of shape. */
function lastNode({ graph }: Network): Node | undefined {
  const producers = producersOf(graph.nodes);
  let node = producers.get(graph.outputs[0].name);
  while (node?.op === "Reshape") node = producers.get(node.inputs[0]);
  return node;
}

function without({ graph, shapes }: Network, skipped: Node): Network {
  const node = { ...skipped, op: "Identity", attributes: {} };
  return { graph: { ...graph, nodes: graph.nodes.map((n) => n === skipped ? node : n) }, shapes };
}

function withClassesLast({ graph, shapes }: Network): Network {
  const { name } = graph.outputs[0];
  const perm = [0, ...range(2, shapes.get(name)![0].length), 1];
  const [first, second] = shapes.get(name)!.map((shape) => perm.map((axis) => shape[axis]));
  const turn = { op: "Transpose", name: LOGITS, inputs: [name], outputs: [LOGITS] };
  return {
    graph: {
      ...graph,
      nodes: [...graph.nodes, { ...turn, attributes: { perm } }],
      outputs: [{ name: LOGITS }],
    },
    shapes: new Map(shapes).set(LOGITS, [first, second]),
  };
}

/**
 * The losses start with a sigmoid or a softmax, so the model's own last one is left out. A softmax
 * over the last axis has gone at import already.
 */
export function withLogits(network: Network, loss: Loss, classesFirst = false): Network {
  if (loss === "mse" || (loss === "cross_entropy" && !classesFirst)) return network;
  const last = lastNode(network);
  const softmax = last?.op === "Softmax" || last?.op === "LogSoftmax";
  if (loss === "bce") {
    if (!softmax) return last?.op === "Sigmoid" ? without(network, last) : network;
    throw new InputError("it ends in a softmax, and bce takes logits. Use the loss cross_entropy");
  }
  const overClasses = softmax &&
    fromFront(intOf(last, "axis", -1), network.shapes.get(last.outputs[0])![0].length) === 1;
  return withClassesLast(overClasses ? without(network, last) : network);
}

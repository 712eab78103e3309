/** Makes a model's output what the losses take: logits, with any classes on the last axis. */
import { range } from "./graph.ts";
import { withoutLastSigmoid, withoutLastSoftmax } from "./import/last_activation.ts";
import type { Loss } from "./loss.ts";
import type { Network } from "./network.ts";

const LOGITS = "covey/logits";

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

/** Which loss it is and where the classes are may be known only once the labels have been read. */
export function withLogits(network: Network, loss: Loss, classesFirst = false): Network {
  if (loss === "mse") return network;
  if (loss === "bce") return withoutLastSigmoid(network);
  return classesFirst
    ? withClassesLast(withoutLastSoftmax(network, 1))
    : withoutLastSoftmax(network);
}

import type { Graph } from "../formats/onnx/model.ts";
import type { Shapes } from "./shapes.ts";

/** A forward graph that takes batches of any size, for samples of one shape. */
export interface Network {
  /** Its inputs are the samples and then the weights. */
  graph: Graph;
  shapes: Shapes;
}

export function outputShapeOf({ graph, shapes }: Network): number[] {
  return shapes.get(graph.outputs[0].name)![0].slice(1);
}

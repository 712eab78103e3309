/** The user's graph, in its own opset, as it runs for inference. */
import type { Weights } from "../../core/tensor.ts";
import type { Graph, OnnxModel } from "../../formats/onnx/model.ts";
import { encodeOnnx } from "../../formats/onnx/write.ts";
import { inferenceGraph, plainForm } from "../autodiff/modes.ts";
import { Builder } from "../builder.ts";
import { withoutHints } from "../graph.ts";
import { KEYS } from "./metadata.ts";
import { withShapedNoise } from "./upgrade.ts";
import type { Roles } from "./weights.ts";

/** The graph with these weights, no noise, and batch norm on its running statistics. */
export function forInference(graph: Graph, weights: Weights): Graph {
  const g = new Builder("export/plain", graph);
  for (const node of graph.nodes) g.push(plainForm(g, withShapedNoise(g, withoutHints(node))));
  for (const name in weights) g.define(weights[name], name);
  return inferenceGraph(g.finish(), "export");
}

export function exportModel(file: OnnxModel, roles: Roles, weights: Weights): Uint8Array {
  const { trained, statistics } = roles.unfrozen;
  return encodeOnnx({
    ...file,
    // From version 4, initializers need not be inputs too.
    irVersion: Math.max(file.irVersion, 4),
    graph: forInference(roles.graph, weights),
    metadata: new Map(file.metadata).set(KEYS.trained, JSON.stringify(trained))
      .set(KEYS.statistics, JSON.stringify(statistics)),
  });
}

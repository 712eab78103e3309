import type { Attribute, Node, ValueInfo } from "../formats/onnx/model.ts";
import { graphOf } from "./graph.ts";

/** A copy of the nodes in which they and all values, in subgraphs too, have other names. */
export function renameNodes(nodes: Node[], rename: (name: string) => string): Node[] {
  const renamed = (name: string) => name && rename(name);
  const declared = (info: ValueInfo) => ({ ...info, name: renamed(info.name) });
  const within = (attribute: Attribute): Attribute => {
    const graph = graphOf(attribute);
    if (!graph) return attribute;
    return {
      graph: {
        name: graph.name,
        nodes: renameNodes(graph.nodes, rename),
        initializers: new Map([...graph.initializers].map(([key, value]) => [renamed(key), value])),
        inputs: graph.inputs.map(declared),
        outputs: graph.outputs.map(declared),
      },
    };
  };
  return nodes.map((node) => ({
    ...node,
    name: renamed(node.outputs.find(Boolean)!),
    inputs: node.inputs.map(renamed),
    outputs: node.outputs.map(renamed),
    attributes: Object.fromEntries(
      Object.entries(node.attributes).map(([key, value]) => [key, within(value)]),
    ),
  }));
}

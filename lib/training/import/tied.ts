/** Weights that a model uses in several places, or knows by several names. */
import { sameShape, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { consumersOf } from "../graph.ts";
import { callOf, moduleOf, type Records } from "./records.ts";
import { isVaried } from "./torchscript.ts";

function isTransposeOf(a: Tensor, b: Tensor): boolean {
  const [rows, columns] = a.shape;
  return a.shape.length === 2 && sameShape(b.shape, [columns, rows]) &&
    a.data.every((value, i) => value === b.data[i % columns * rows + Math.floor(i / columns)]);
}

/**
 * For a linear layer on a sequence, both exporters store the weight transposed. If the weight has
 * another use too, such as a tied embedding, that copy is computed from it again.
 */
export function retie(graph: Graph, parameters: string[]): Graph {
  const consumers = consumersOf(graph.nodes);
  const initializers = new Map(graph.initializers);
  const transposes: Node[] = [];
  const onlyInProducts = (name: string) => consumers.get(name)!.every(({ op }) => op === "MatMul");
  for (const name of parameters.filter((n) => /^(onnx::|val_)/.test(n) && onlyInProducts(n))) {
    const copy = initializers.get(name)!;
    const original = isVaried(copy) &&
      parameters.find((other) =>
        initializers.has(other) && !onlyInProducts(other) &&
        isTransposeOf(copy, initializers.get(other)!)
      );
    if (!original) continue;
    initializers.delete(name);
    transposes.push({ op: "Transpose", name, inputs: [original], outputs: [name], attributes: {} });
  }
  return { ...graph, nodes: [...transposes, ...graph.nodes], initializers };
}

const lastPart = (name: string) => name.replace(/.*\./s, "");

/**
 * The dynamo exporter lists every name of a tied parameter, and its calls use one of them. Gives
 * the groups of names, each with that one first.
 */
export function recordedTies(records: Records, { nodes, initializers }: Graph): string[][] {
  const uses = nodes.flatMap((node) =>
    records.membersIn(node).map(({ target }) => ({ target, node }))
  );
  const used = new Set([
    ...uses.map(({ target }) => target),
    ...initializers.keys().flatMap((name) => records.membersBehind(name)).map((m) => m.target),
  ]);
  const unused = records.parameters.filter((name) => !used.has(name));
  // A module that takes another module's parameter has it under a name of its own too.
  const pairs = uses.map(({ target, node }) => [target, `${moduleOf(node)}.${lastPart(target)}`])
    .filter(([, other]) => unused.includes(other));
  if (nodes.every((node) => moduleOf(node) === undefined)) {
    // Without the modules' names, only a single table that is also a layer's weight is clear.
    const takenBy = (kind: RegExp) =>
      uses.filter(({ node }) => kind.test(callOf(node)!.target)).map(({ target }) => target);
    const both = new Set(takenBy(/aten\.embedding\./)).intersection(new Set(takenBy(/linear/)));
    if (both.size === 1 && unused.length === 1) pairs.push([...both, ...unused]);
  }
  return [...Map.groupBy(pairs, ([target]) => target).values()]
    .map((group) => [...new Set(group.flat())]);
}

/** TorchScript names a tied parameter once, but a node's name tells the module that reads it. */
export function scopedTies(graph: Graph, sources: Map<string, string[]>): string[][] {
  return graph.nodes.flatMap(({ op, name, inputs, outputs }) => {
    const [other] = sources.get(name) ?? [];
    const isCopy = op === "Transpose" && name === outputs[0] && graph.initializers.has(inputs[0]);
    const distinct = other && other !== inputs[0] && !graph.initializers.has(other);
    // A module's second call has a number at the end of its name.
    return isCopy && distinct && !/_\d+\.weight$/.test(other) ? [[inputs[0], other]] : [];
  });
}

/** Questions about a graph and its nodes. */
import { numbersOf } from "../core/tensor.ts";
import type { Attribute, Graph, Node } from "../formats/onnx/model.ts";

/** Attributes that tell gradient rules what ONNX has no way to say. No runtime sees them. */
export const HINTS = {
  /** On `Gather`: the row of an embedding that gets no gradient. */
  paddingRow: "covey.padding_row",
  /** On `ReduceMax` over one axis: of equal elements, only the first gets the gradient. */
  firstOfTies: "covey.first_of_ties",
  /** On `Slice`: the input holds copies of one weight, and each gets the whole gradient. */
  copies: "covey.copies",
  /** On any node of a user's graph: the slots of the inputs that get no gradient. */
  detachedInputs: "covey.detached_inputs",
  /** On `BatchNormalization`: it normalises by its running statistics in training too. */
  fixedStatistics: "covey.fixed_statistics",
  /** On the node that joins the bags of an `EmbeddingBag`: its mode, and its padding index or -1. */
  bag: "covey.bag",
  /** On a convolution, pooling or resizing that is compiled: its output's lengths after the batch. */
  sampleShape: "covey.sample_shape",
};

export function withoutHints(node: Node): Node {
  const kept = Object.entries(node.attributes).filter(([name]) => !name.startsWith("covey."));
  return { ...node, attributes: Object.fromEntries(kept) };
}

/** Operators that draw noise shaped like their input. */
export const NOISE_OPS = ["Bernoulli", "RandomUniformLike", "RandomNormalLike"];

export const RECURRENT_OPS = ["RNN", "GRU", "LSTM"];

export function intOf(node: Node, name: string, fallback: number): number {
  const value = node.attributes[name];
  return typeof value === "number" ? value : fallback;
}

export function intsOf(node: Node, name: string): number[] | undefined {
  const value = node.attributes[name];
  return Array.isArray(value) ? value : undefined;
}

export function floatOf(node: Node, name: string, fallback: number): number {
  const value = node.attributes[name];
  return typeof value === "object" && "float" in value ? value.float : fallback;
}

export function graphOf(value: Attribute | undefined): Graph | undefined {
  return typeof value === "object" && "graph" in value ? value.graph : undefined;
}

/** The elements of a value, if it is an initializer. */
export function constantOf(graph: Graph, name: string | undefined): number[] | undefined {
  const tensor = graph.initializers.get(name ?? "");
  return tensor && Array.from(numbersOf(tensor));
}

/** `Conv "conv1"`, for messages. */
export function describe(node: Node): string {
  return `${node.op} "${node.name || node.outputs[0]}"`;
}

/** `start`, `start + 1`, ... up to but without `end`. */
export function range(start: number, end: number): number[] {
  return Array.from({ length: end - start }, (_, i) => start + i);
}

/** An axis counted from the front. */
export function fromFront(axis: number, rank: number): number {
  return axis < 0 ? axis + rank : axis;
}

/** What a node reads, including what its subgraphs read from around them. */
export function inputsOf(node: Node): string[] {
  const captured = Object.values(node.attributes).flatMap((value) => {
    const graph = graphOf(value);
    if (!graph) return [];
    const own = new Set([
      ...graph.inputs.map(({ name }) => name),
      ...graph.initializers.keys(),
      ...graph.nodes.flatMap(({ outputs }) => outputs),
    ]);
    const read = [...graph.nodes.flatMap(inputsOf), ...graph.outputs.map(({ name }) => name)];
    return read.filter((name) => !own.has(name));
  });
  return [...node.inputs, ...captured].filter((name) => name !== "");
}

/** The inputs whose elements matter, rather than only their shape or type. */
export function dataInputsOf(node: Node): string[] {
  if (node.op === "Shape" || node.op === "Size") return [];
  return node.op === "CastLike" ? [node.inputs[0]] : inputsOf(node);
}

/** `sources` and every value that is computed from them. */
export function downstream(
  nodes: Node[],
  sources: Iterable<string>,
  edges: (node: Node) => string[] = dataInputsOf,
): Set<string> {
  const reached = new Set(sources);
  for (const node of nodes) {
    if (!edges(node).some((name) => reached.has(name))) continue;
    for (const name of node.outputs) if (name !== "") reached.add(name);
  }
  return reached;
}

/** `targets` and every value that they are computed from. */
export function upstream(
  nodes: Node[],
  targets: Iterable<string>,
  edges: (node: Node) => string[] = inputsOf,
): Set<string> {
  const reached = new Set(targets);
  for (const node of nodes.toReversed()) {
    if (!node.outputs.some((name) => reached.has(name))) continue;
    for (const name of edges(node)) reached.add(name);
  }
  return reached;
}

/** The graph without the nodes and initializers that its outputs do not need. */
export function prune(graph: Graph): Graph {
  const needed = upstream(graph.nodes, graph.outputs.map(({ name }) => name));
  return {
    ...graph,
    nodes: graph.nodes.filter(({ outputs }) => outputs.some((name) => needed.has(name))),
    initializers: new Map([...graph.initializers].filter(([name]) => needed.has(name))),
  };
}

/** The node that computes each value. */
export function producersOf(nodes: Node[]): Map<string, Node> {
  return new Map(nodes.flatMap((node) => node.outputs.map((name) => [name, node] as const)));
}

/** The nodes that read each value, once for each time that they do. */
export function consumersOf(nodes: Node[]): Map<string, Node[]> {
  const consumers = new Map<string, Node[]>();
  for (const node of nodes) {
    for (const name of inputsOf(node)) consumers.set(name, [...consumers.get(name) ?? [], node]);
  }
  return consumers;
}

/**
 * Both exporters write `EmbeddingBag` as a loop over the bags. Samples have one shape, so all bags
 * have one length, and the loop becomes a reduction over an axis.
 */
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { graphOf, HINTS, inputsOf, intsOf, producersOf } from "../graph.ts";

/** In the order of PyTorch's numbers for the modes. */
const REDUCTIONS = ["ReduceSum", "ReduceMean", "ReduceMax"];

interface Bags {
  /** The row of the table for each index, times its weight. */
  rows: string;
  indices: string;
  /** Where each bag starts, and where the last one ends. */
  offsets: string;
  reduction: string;
  /** The index that does not count, or -1. */
  padding: number;
}

/** Dynamo looks all rows up before the loop, and joins its results after it. */
function fromDynamo(g: Builder, join: Node): Bags | undefined {
  const [mode, padding] = intsOf(join, HINTS.bag) ?? [];
  const loop = g.producer(join.inputs[0]);
  if (mode === undefined || loop?.op !== "Loop") return undefined;
  const lookupOf = (name: string): Node | undefined => {
    const node = g.producer(name);
    return node && /^(Identity|Cast|Mul)$/.test(node.op) ? lookupOf(node.inputs[0]) : node;
  };
  const read = inputsOf(loop);
  const rows = read.find((name) => /weight/.test(name) && lookupOf(name)?.op === "Gather");
  const offsets = read.find((name) => name.startsWith("offsets"));
  if (!rows || !offsets) return undefined;
  const indices = lookupOf(rows)!.inputs[1];
  return { rows, indices, offsets, reduction: REDUCTIONS[mode], padding };
}

/** TorchScript's loop slices the indices and their weights, looks the rows up, and reduces them. */
function fromTorchScript(g: Builder, loop: Node): Bags | undefined {
  const body = graphOf(loop.attributes.body);
  if (loop.op !== "Loop" || body?.outputs.length !== 2 || body.inputs.length !== 2) {
    return undefined;
  }
  const producers = producersOf(body.nodes);
  const source = (node: Node | undefined, slot: number, op: string) => {
    const found = producers.get(node?.inputs[slot] ?? "");
    return found?.op === op ? found : undefined;
  };
  const reduce = producers.get(body.outputs[1].name);
  const weighted = source(reduce, 0, "Mul");
  const lookup = source(weighted ?? reduce, 0, "Gather");
  const slice = source(lookup, 1, "Slice");
  const start = source(source(slice, 1, "Unsqueeze"), 0, "Gather");
  const weights = source(source(weighted, 1, "Unsqueeze"), 0, "Slice");
  if (!REDUCTIONS.includes(reduce?.op ?? "") || !start || (weighted && !weights)) return undefined;
  const [[indices], [offsets]] = [slice!.inputs, start.inputs];
  const found = g.op("Gather", [lookup!.inputs[0], indices]);
  const rows = weights ? g.mul(found, g.reshape(weights.inputs[0], [-1, 1])) : found;
  return { rows, indices, offsets, reduction: reduce!.op, padding: -1 };
}

function reduceBags(g: Builder, { rows, indices, offsets, reduction, padding }: Bags): string {
  const length = g.op("Gather", [offsets, [1]]);
  const inBags = (value: string, width: string | number[]) =>
    g.reshape(value, g.op("Concat", [[-1], length, width], { axis: 0 }));
  const bags = inBags(rows, g.op("Shape", [rows], { start: 1 }));
  const reduce = (op: string, value: string) => g.reduce(op, value, [1], false);
  if (padding < 0) return reduce(reduction, bags);
  const counts = g.sub(1, g.mask("Equal", g.float(inBags(indices, [1])), padding));
  const [kept, count] = [g.mul(bags, counts), reduce("ReduceSum", counts)];
  if (reduction === "ReduceMax") {
    const largest = reduce(reduction, g.add(kept, g.mul(g.sub(counts, 1), 1e30)));
    return g.mul(largest, g.op("Min", [count, 1]));
  }
  const sum = reduce("ReduceSum", kept);
  return reduction === "ReduceSum" ? sum : g.div(sum, g.op("Max", [count, 1]));
}

export function withoutBagLoops(graph: Graph): Graph {
  const g = new Builder("bags", graph);
  for (const node of graph.nodes) {
    const bags = fromDynamo(g, node) ?? fromTorchScript(g, node);
    if (bags) g.assign(node.outputs, "Identity", [reduceBags(g, bags)]);
    else g.push(node);
  }
  return g.finish();
}

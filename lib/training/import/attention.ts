/** Writes opset 23's `Attention` out in operators that have gradient rules. */
import { InputError } from "../../core/errors.ts";
import { fromNumbers, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { describe, floatOf, inputsOf, intOf, range } from "../graph.ts";
import { type Findings, probe, type Trial } from "./probe.ts";

/** The score of a key that is masked out. It is finite, so that no gradient becomes NaN. */
const MASKED = -1e30;

function writeOut(g: Builder, node: Node, { shapes, values }: Findings): void {
  const [query, key, value, mask] = node.inputs;
  const flat = shapes.get(query)!.length === 3;
  const [heads, keyHeads] = flat
    ? [intOf(node, "q_num_heads", 1), intOf(node, "kv_num_heads", 1)]
    : [query, key].map((name) => shapes.get(name)![1]);
  /** `[batch, heads, positions, size]`. Several heads of queries may share one of keys. */
  const byHead = (name: string, own = keyHeads) => {
    const split = flat ? g.transpose(g.reshape(name, [0, 0, own, -1]), [0, 2, 1, 3]) : name;
    const shared = range(0, heads).map((head) => Math.floor(head * own / heads));
    return own === heads ? split : g.op("Gather", [split, shared], { axis: 1 });
  };
  const size = shapes.get(query)!.at(-1)! / (flat ? heads : 1);
  const product = g.op("MatMul", [byHead(query, heads), g.transpose(byHead(key), [0, 1, 3, 2])]);
  const scaled = g.mul(product, floatOf(node, "scale", size ** -0.5));
  const cap = floatOf(node, "softcap", 0);
  const scores = cap > 0 ? g.mul(g.op("Tanh", [g.div(scaled, cap)]), cap) : scaled;

  const offsets: string[] = [];
  if (mask) {
    const isFlag = values.get(mask)!.dtype === "bool";
    offsets.push(isFlag ? g.mul(g.sub(1, g.float(mask)), MASKED) : g.op("Max", [mask, MASKED]));
  }
  if (intOf(node, "is_causal", 0)) {
    const [rows, columns] = [query, key].map((name) => shapes.get(name)!.at(-2)!);
    const later = range(0, rows * columns).map((i) => i % columns > i / columns ? MASKED : 0);
    offsets.push(g.define(fromNumbers(later, "float32", [rows, columns])));
  }
  const masked = offsets.reduce((sum, offset) => g.add(sum, offset), scores);
  let weights = g.op("Softmax", [masked]);
  if (mask) {
    // A query that may see no key gives zeros, as in PyTorch.
    weights = g.mul(weights, g.mask("Greater", g.reduce("ReduceMax", masked, [-1]), MASKED / 2));
  }
  const result = g.op("MatMul", [weights, byHead(value)]);
  const joined = flat ? g.reshape(g.transpose(result, [0, 2, 1, 3]), [0, 0, -1]) : result;
  g.assign([node.outputs[0]], "Identity", [joined]);
}

/**
 * The operator takes several layouts and kinds of mask, so a run on `batch` finds out which. Each
 * node is replaced before the next is looked at, since the runtime refuses some valid masks.
 */
export async function withoutAttention(source: Graph, trial: Trial, batch: Tensor): Promise<Graph> {
  const read = new Set([...source.nodes.flatMap(inputsOf), source.outputs[0].name]);
  let graph = source;
  for (const [index, node] of source.nodes.entries()) {
    if (node.op !== "Attention" || node.domain) continue;
    const { inputs, outputs } = node;
    if (inputs.slice(4).some(Boolean) || outputs.slice(1).some((name) => read.has(name))) {
      throw new InputError(
        `${describe(node)} has no gradient rule for a cache of keys, or for its further outputs`,
      );
    }
    const [findings] = await probe(graph, trial, [batch], {
      shapes: inputs.slice(0, 3),
      values: inputs.slice(3, 4).filter(Boolean),
    });
    const g = new Builder(`attention/${index}`, graph);
    for (const other of graph.nodes) {
      if (other === node) writeOut(g, node, findings);
      else g.push(other);
    }
    graph = g.finish();
  }
  return graph;
}

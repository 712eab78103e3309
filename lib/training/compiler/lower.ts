/** Runs through a graph's nodes, and has each operator emit its instructions. */
import { numbersOf, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { operatorOf } from "../autodiff/rules/table.ts";
import { dataInputsOf, graphOf } from "../graph.ts";
import { type Emitter, type Value, valueOf } from "./emitter.ts";
import { Unsupported } from "./instructions.ts";
import { CONVOLUTION } from "./operators/convolution.ts";
import { ELEMENTWISE } from "./operators/elementwise.ts";
import { INDEXING } from "./operators/indexing.ts";
import { LAYOUT } from "./operators/layout.ts";
import { LINEAR } from "./operators/linear.ts";
import { Call, type Operator } from "./operators/operator.ts";
import { POOLING } from "./operators/pooling.ts";
import { RECURRENT } from "./operators/recurrent.ts";
import { REDUCTIONS } from "./operators/reductions.ts";
import { RESIZE } from "./operators/resize.ts";
import { constantView, type View } from "./view.ts";

/** The operators that the compiler knows. */
export const OPERATORS: ReadonlyMap<string, Operator> = new Map(Object.entries({
  ...CONVOLUTION,
  ...ELEMENTWISE,
  ...INDEXING,
  ...LAYOUT,
  ...LINEAR,
  ...POOLING,
  ...RECURRENT,
  ...REDUCTIONS,
  ...RESIZE,
}));

/** Each constant keeps one view, so that the plans for all batch sizes share its memory. */
const constants = new WeakMap<Tensor, View>();

/** Whether a type is an integer or boolean. */
export function isWhole(dtype: Tensor["dtype"]): boolean {
  if (dtype === "float16" || dtype === "float64") throw new Unsupported(`a tensor of ${dtype}`);
  return dtype !== "float32";
}

function constantOf(tensor: Tensor): Value {
  if (!constants.has(tensor)) constants.set(tensor, constantView(numbersOf(tensor), tensor.shape));
  return valueOf(constants.get(tensor)!, isWhole(tensor.dtype));
}

/** The graph with one node in place of each set that computes the same thing from the same inputs. */
export function withoutRepeats(graph: Graph): Graph {
  const [known, renamed] = [new Map<string, string[]>(), new Map<string, string>()];
  const isRepeat = (key: string, names: string[]): boolean => {
    const earlier = known.get(key);
    if (earlier) names.forEach((name, i) => renamed.set(name, earlier[i]));
    else known.set(key, names);
    return !!earlier;
  };
  for (const [name, { dtype, shape, data }] of graph.initializers) {
    if (data.length <= 8) isRepeat(`${dtype} ${shape} ${data}`, [name]);
  }
  // What an inner graph or the caller reads by name must keep that name.
  const holdsGraph = (node: Node) => Object.values(node.attributes).some(graphOf);
  const named = new Set([
    ...graph.nodes.filter(holdsGraph).flatMap(dataInputsOf),
    ...graph.outputs.map(({ name }) => name),
  ]);
  const nodes = graph.nodes.flatMap((node) => {
    const inputs = node.inputs.map((name) => renamed.get(name) ?? name);
    const stays = holdsGraph(node) || node.outputs.some((name) => !name || named.has(name));
    const attributes = stays ||
      JSON.stringify(node.attributes, (_, it) => typeof it === "object" ? it : `${it}`);
    const key = `${node.op} ${node.outputs.length} ${JSON.stringify(inputs)} ${attributes}`;
    return !stays && isRepeat(key, node.outputs) ? [] : [{ ...node, inputs }];
  });
  return { ...graph, nodes };
}

const readerCounts = new WeakMap<Graph, Map<string, number>>();

/** How often the elements of each value are read. */
function readersIn(graph: Graph): Map<string, number> {
  if (!readerCounts.has(graph)) {
    const counts = new Map<string, number>();
    const names = [...graph.nodes.flatMap(dataInputsOf), ...graph.outputs.map(({ name }) => name)];
    for (const name of names) counts.set(name, (counts.get(name) ?? 0) + 1);
    readerCounts.set(graph, counts);
  }
  return readerCounts.get(graph)!;
}

/**
 * Gives the graph's outputs. `inputs` has its inputs by name, and `outer` gives what an inner graph
 * reads from around it. `onValue` hears of each value as soon as its node has been lowered.
 */
export function lower(
  e: Emitter,
  graph: Graph,
  inputs: Map<string, Value>,
  onValue?: (name: string, value: Value) => void,
  outer?: (name: string) => Value,
): Value[] {
  const [values, readers] = [new Map(inputs), readersIn(graph)];
  const find = (name: string): Value => {
    const stored = graph.initializers.get(name);
    const value = values.get(name) ?? (stored ? constantOf(stored) : outer?.(name));
    if (!value) throw new Unsupported(`the further output "${name}" of an operator`);
    return value;
  };
  const read = (name: string) => readers.get(name)! > 1 ? e.share(find(name)) : find(name);
  const run = (body: Graph, given: Value[]) => {
    const named = new Map(given.map((value, i) => [body.inputs[i].name, value]));
    return lower(e, body, named, undefined, (name) => e.share(find(name)));
  };
  for (const node of graph.nodes) {
    const operator = OPERATORS.get(operatorOf(node));
    if (!operator) throw new Unsupported(`the operator ${operatorOf(node)}`);
    const get = node.op === "Shape" || node.op === "Size" ? find : read;
    const given = node.inputs.map((name) => name ? get(name) : undefined) as Value[];
    [operator(new Call(e, node, given, run))].flat().forEach((value, i) => {
      if (!node.outputs[i]) return;
      values.set(node.outputs[i], value);
      onValue?.(node.outputs[i], value);
    });
  }
  return graph.outputs.map(({ name }) => read(name));
}

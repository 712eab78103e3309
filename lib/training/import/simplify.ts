/** Settles all that follows from the samples' shape: branches, shape arithmetic and reshapes. */
import { InputError } from "../../core/errors.ts";
import { sameShape, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { DETACHED } from "../autodiff/backward.ts";
import { Builder } from "../builder.ts";
import { consumersOf, describe, downstream, graphOf, NOISE_OPS, prune, range } from "../graph.ts";
import type { Network } from "../network.ts";
import { shapeIn, type Shapes, targetOf } from "../shapes.ts";
import { withoutAttention } from "./attention.ts";
import { isLarge, probe, samples, type Trial } from "./probe.ts";

function isReshape({ op, attributes }: Node): boolean {
  return /^(Reshape|Flatten|Squeeze|Unsqueeze|Identity)$/.test(op) && !attributes[DETACHED];
}

/** The values that depend on the elements of samples, weights or `others`, or on chance. */
function varyingIn({ nodes, inputs }: Graph, others: string[] = []): Set<string> {
  const noise = nodes.filter(({ op }) => NOISE_OPS.includes(op) || op === "Dropout");
  return downstream(nodes, [
    ...inputs.map(({ name }) => name),
    ...noise.flatMap((n) => n.outputs),
    ...others,
  ]);
}

/** Replaces each `If` by the branch that it takes. TorchScript exports have them for `squeeze`. */
async function inlineBranches(graph: Graph, trial: Trial, batches: Tensor[]): Promise<Graph> {
  const index = graph.nodes.findIndex(({ op }) => op === "If");
  if (index < 0) return graph;
  const node = graph.nodes[index];
  const [condition] = node.inputs;
  if (varyingIn(graph).has(condition)) {
    throw new InputError(`${describe(node)} branches on the data. Use torch.where in its place`);
  }
  const [{ values }] = await probe(graph, trial, batches.slice(0, 1), { values: [condition] });
  const branch = graphOf(
    node.attributes[values.get(condition)!.data[0] ? "then_branch" : "else_branch"],
  )!;
  const results = node.outputs.map((name, i): Node => (
    { op: "Identity", name, inputs: [branch.outputs[i].name], outputs: [name], attributes: {} }
  ));
  const nodes = graph.nodes.toSpliced(index, 1, ...branch.nodes, ...results);
  const initializers = new Map([...graph.initializers, ...branch.initializers]);
  return inlineBranches({ ...graph, nodes, initializers }, trial, batches);
}

function sameTensor(a: Tensor, b: Tensor): boolean {
  return sameShape(a.shape, b.shape) && a.data.every((value, i) => Object.is(value, b.data[i]));
}

/**
 * Writes a change of shape as one `Reshape` to a constant, or as nothing, and returns the result's
 * name. That also keeps a bare `squeeze()` from dropping a batch of one.
 */
function plainReshape(g: Builder, node: Node, shapes: Shapes): string {
  const [[x], [y]] = [node.inputs, node.outputs];
  const earlier = g.producer(x);
  const source = earlier && g.producer(earlier.inputs[0]);
  const mergeable = earlier && isReshape(earlier) && !(source && misleadsInference(source));
  const from = mergeable ? earlier.inputs[0] : x;
  const same = [from, x].find((name) =>
    shapes.get(name)!.every((shape, i) => sameShape(shape, shapes.get(y)![i]))
  );
  if (same) return same;
  const target = targetOf(shapeIn(shapes, y));
  g.push(
    target ? { ...node, op: "Reshape", inputs: [from, g.nameOf(target)], attributes: {} } : node,
  );
  return y;
}

/** Whether ONNX may infer no shape for a node's output, or another than the runtime gives. */
function misleadsInference({ op, domain, attributes }: Node): boolean {
  if (domain) return true;
  const { ceil_mode: ceil, output_shape: wanted, auto_pad: padding = "" } = attributes;
  return /Pool|ConvTranspose/.test(op) && Boolean(ceil || wanted || /^SAME/.test(`${padding}`));
}

/** Adds a node, and a `Reshape` that tells the runtime the shape that was measured. */
function withStatedShape(g: Builder, node: Node, shapes: Shapes): void {
  const [[y], raw] = [node.outputs, g.fresh()];
  g.push({ ...node, outputs: node.outputs.with(0, raw) });
  g.assign([y], "Reshape", [raw, shapeIn(shapes, y).map((length) => length ?? 0)]);
  shapes.set(raw, shapes.get(y)!);
}

/**
 * Runs the graph at two batch sizes, which may be equal, and rewrites it with what is learnt.
 * Values that are the same at both become constants, and nodes that change nothing go.
 */
export async function simplify(
  source: Graph,
  trial: Trial,
  sizes: readonly [number, number],
  label: string,
): Promise<Network> {
  const batches = [...new Set(sizes)].map((size) => samples(source, trial, range(0, size)));
  const straight = prune(await inlineBranches(source, trial, batches));
  const graph = await withoutAttention(straight, trial, batches[0]);
  // What follows from large constants, such as frozen weights, is left for the runtime to fold.
  const large = graph.initializers.entries().filter(([, it]) => isLarge(it)).map(([name]) => name);
  const [varying, consumers] = [varyingIn(graph, [...large]), consumersOf(graph.nodes)];
  const computed = graph.nodes.flatMap(({ outputs }) => outputs).filter((name) => name !== "");
  const [first, second = first] = await probe(graph, trial, batches, {
    shapes: [graph.inputs[0].name, ...computed],
    values: computed.filter((name) => !varying.has(name) && consumers.has(name)),
  });
  const shapes: Shapes = new Map(
    [...first.shapes].map(([name, shape]) => [name, [shape, second.shapes.get(name)!]]),
  );

  const g = new Builder(label, graph);
  const aliases = new Map<string, string>();
  const isConstant = (name: string) =>
    first.values.has(name) && sameTensor(first.values.get(name)!, second.values.get(name)!);
  for (const [name, { shape }] of [...graph.initializers, ...Object.entries(trial.weights)]) {
    shapes.set(name, [shape, shape]);
  }
  for (const original of graph.nodes) {
    const node = { ...original, inputs: original.inputs.map((name) => aliases.get(name) ?? name) };
    if (node.outputs.every(isConstant)) {
      for (const name of node.outputs) g.define(first.values.get(name)!, name);
    } else if (isReshape(node)) {
      aliases.set(node.outputs[0], plainReshape(g, node, shapes));
    } else if (misleadsInference(node)) withStatedShape(g, node, shapes);
    else g.push(node);
  }
  const { name } = graph.outputs[0];
  const simple = g.finish({ outputs: [{ name: aliases.get(name) ?? name }] });
  for (const [name, { shape }] of simple.initializers) shapes.set(name, [shape, shape]);
  return { graph: simple, shapes };
}

/** Notes on what an exporter has computed in advance, so that it cannot train as it would have. */
import { listNames } from "../../core/suggest.ts";
import { elementCount, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { consumersOf, RECURRENT_OPS } from "../graph.ts";
import type { Unmerged } from "./dynamo.ts";
import { absorbedBatchNorm, callOf, type Records } from "./records.ts";
import { isFolded } from "./torchscript.ts";

const REMEDY = "export with optimize=False (or, with dynamo=False, do_constant_folding=False)";

/** The ids of calls that only move elements, and of the exporter's own values. */
const MOVES =
  /^(val|t|numpy_t|transpose|permute|_?(unsafe_)?view|reshape|(un)?squeeze|(un)?flatten|expand|repeat|slice|select|split|split_with_sizes|chunk|getitem|cat|clone|alias|_to_copy|type_as)(_\d+|_split_\d+)*$/;

/** Whether a tensor repeats itself along an axis other than one of the batch's length. */
function holdsCopies({ shape, data }: Tensor, batchSize: number | string | undefined): boolean {
  // A uniform tensor does so along every axis, which tells nothing.
  if (data.every((value) => value === data[0])) return false;
  const repeated = shape.filter((length, axis) => {
    const stride = elementCount(shape.slice(axis + 1));
    return length > 1 &&
      data.every((value, i) => Math.floor(i / stride) % length === 0 || value === data[i - stride]);
  });
  return repeated.some((length) => length !== batchSize) || repeated.length > 1;
}

/** Parameters whose trained form is the result of arithmetic, or one of several copies. */
function computedParameters(records: Records, unmerged: Unmerged, trained: string[]): string[] {
  const { nodes, inputs, initializers } = unmerged.graph;
  const consumers = consumersOf(nodes);
  return trained.flatMap((name) => {
    const [steps, sources = []] = [records.foldedFrom(name), unmerged.sources.get(name)];
    const readers = consumers.get(name) ?? [];
    if (!steps || readers.some(absorbedBatchNorm)) return [];
    const spread = [name, ...steps].some((id) => /^(expand|repeat)/.test(id));
    if (spread && holdsCopies(initializers.get(name)!, inputs[0].shape?.[0])) return sources;
    // A call may lay out its own arguments anew, as a linear layer transposes its weight.
    const taken = readers.flatMap((node) => records.membersIn(node)).map(({ target }) => target);
    const moved = sources.some((source) => taken.includes(source)) ||
      [name, ...steps].every((id) => MOVES.test(id) || sources.includes(id));
    return moved
      ? sources.filter((source) => source !== name && trained.includes(source))
      : sources;
  });
}

/** Parameters that a call took, or may have taken, and that nothing in the graph stands for. */
function droppedParameters(records: Records, { graph, sources }: Unmerged): string[] {
  const calls = graph.nodes.flatMap((node) => callOf(node) ?? []);
  const present = new Set([...calls.map(({ id }) => id), ...graph.initializers.keys()]);
  // Adding 0 or multiplying by 1 leaves no node. Without such a gap, the model does not use them.
  const gap = [...calls.flatMap(({ tensors }) => tensors), ...records.results]
    .some((id) => /^(add|sub|mul|div)(_\d+)?$/.test(id) && !present.has(id));
  const taken = new Set(graph.nodes.flatMap((n) => records.membersIn(n)).map((m) => m.target));
  const held = new Set([
    ...sources.values(),
    // One tensor holds several parameters of a recurrent layer.
    ...graph.nodes.filter(({ op }) => RECURRENT_OPS.includes(op))
      .map((node) => records.membersIn(node).map(({ target }) => target)),
    ...graph.initializers.keys().map((name) => records.membersBehind(name).map((m) => m.target)),
  ].flat());
  return records.parameters.filter((name) => !held.has(name) && (gap || taken.has(name)));
}

function hasFoldedBatchNorm(nodes: Node[]): boolean {
  // TorchScript's folding gives the layer a new bias too.
  const isFoldedLayer = ({ op, inputs: [, weight, bias = ""] }: Node) =>
    op === "Conv" && isFolded(weight) && isFolded(bias);
  return nodes.some((node) => absorbedBatchNorm(node) || isFoldedLayer(node));
}

/** TorchScript records nothing, but it has no reason of its own to fold these layers' weights. */
function computedWeights({ graph, sources }: Unmerged, trained: string[]): string[] {
  return graph.nodes.flatMap(({ op, inputs: [, weight, bias = ""] }) =>
    /^(Gemm|Conv|ConvTranspose)$/.test(op) && isFolded(weight) && !isFolded(bias) &&
      trained.includes(weight)
      ? sources.get(weight) ?? weight
      : []
  );
}

/** `known` are parameters that need no note, since they are another's name or are frozen. */
export function foldingNotes(
  records: Records | undefined,
  unmerged: Unmerged,
  trained: string[],
  known: (parameter: string) => boolean,
): string[] {
  const batchNorm = hasFoldedBatchNorm(unmerged.graph.nodes);
  const computed = new Set(
    records ? computedParameters(records, unmerged, trained) : computedWeights(unmerged, trained),
  );
  const dropped = records && !batchNorm
    ? droppedParameters(records, unmerged).filter((name) => !known(name))
    : [];
  return [
    batchNorm &&
    "the exporter folded batch norm into the layer before it, so that layer trains without it. " +
      `To keep it, ${REMEDY}`,
    computed.size > 0 &&
    `the exporter folded what the model computes from ${listNames(computed)}, so the result is ` +
      `trained in its place. To train the parameters themselves, ${REMEDY}`,
    dropped.length > 0 &&
    `these parameters are not in the graph, and are not trained: ${listNames(dropped)}. The ` +
      "exporter drops a term that is 0 and a factor that is 1. If the model uses them, export " +
      "with optimize=False",
  ].filter((note) => note !== false);
}

/** A note on buffers that PyTorch updates as the model runs. Covey does that for batch norm only. */
export function bufferNotes(records: Records, { nodes }: Graph): string[] {
  const buffersOf = (op: string) =>
    nodes.filter((node) => node.op === op).flatMap((node) => records.membersIn(node))
      .filter(({ parameter }) => !parameter).map(({ target }) => target);
  const followed = new Set(buffersOf("BatchNormalization"));
  const others = [...new Set([...records.changed, ...buffersOf("InstanceNormalization")])]
    .filter((name) => !followed.has(name) && !name.endsWith("num_batches_tracked"));
  return others.length === 0 || hasFoldedBatchNorm(nodes) ? [] : [
    `the model changes ${listNames(others)} as it runs, and an export leaves that out, ` +
    "so the first values are kept",
  ];
}

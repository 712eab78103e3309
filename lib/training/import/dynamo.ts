/**
 * Undoes what the dynamo exporter does to tensors for inference only. It merges those that are
 * equal and drops biases that are zero, but its records tell what each node took.
 */
import { type Tensor, tensor, zeros } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { intOf, RECURRENT_OPS } from "../graph.ts";
import { absorbedBatchNorm, callOf, cameFrom, type Records } from "./records.ts";

/** A graph in which each of the model's tensors is an initializer of its own. */
export interface Unmerged {
  graph: Graph;
  /** Whether an initializer is a parameter, where the file says so. */
  parameters: Map<string, boolean>;
  /** The module's names for the parameters that an initializer holds, in whatever layout. */
  sources: Map<string, string[]>;
}

/** What one input of one node stands for. Inputs with the same key are the same tensor. */
interface Use {
  key: string;
  parameter?: boolean;
}

const LITERAL: Use = { key: "constant", parameter: false };

/** What an initializer was before others were merged into it. */
function ownUse(records: Records, name: string): Use {
  const members = records.membersBehind(name);
  const known = records.foldedFrom(name) !== undefined || members.length > 0;
  const source = members.find(({ parameter }) => parameter) ?? members[0];
  return {
    key: source?.target ?? name,
    parameter: known ? source?.parameter ?? false : undefined,
  };
}

/** A recurrent call takes the weights of all its layers, so their order tells nothing of a node. */
function recurrentUse(records: Records, graph: Graph, node: Node, slot: number, own: Use): Use {
  if (!RECURRENT_OPS.includes(node.op) || slot > 3 || slot === 0) {
    return own.parameter === undefined ? LITERAL : own;
  }
  const { id } = callOf(node)!;
  const layer = graph.nodes.filter((other) => other.op === node.op && callOf(other)?.id === id)
    .indexOf(node);
  const kind = ["weight_ih", "weight_hh", "bias_hh"][slot - 1];
  const member = records.membersIn(node).find(({ target }) => target.endsWith(`${kind}_l${layer}`));
  return member ? { key: member.target, parameter: member.parameter } : own;
}

/** What the input `slot` stands for. `slots` are all that read a float initializer. */
function useOf(records: Records, graph: Graph, node: Node, slot: number, slots: number[]): Use {
  const name = node.inputs[slot];
  const [own, call, members] = [ownUse(records, name), callOf(node), records.membersIn(node)];
  if (!call) return own;
  if (absorbedBatchNorm(node)) return { key: `${members[0]?.target}.${slot}`, parameter: true };
  if (/aten\.(lstm|gru|rnn_\w+)\./.test(call.target)) {
    return recurrentUse(records, graph, node, slot, own);
  }
  if (node.op === "InstanceNormalization" && /group_norm/.test(call.target)) return LITERAL;
  if (/embedding_bag/.test(call.target) && node.op !== "Gather") {
    return records.isMember(name) ? own : LITERAL;
  }
  if (!own.parameter && graph.initializers.get(name)!.data.length === 1 && slot < 2) {
    return own.parameter === false ? own : LITERAL;
  }
  if (members.length === 0) {
    // The call took either a number, or a value that was computed from members and then folded.
    const computed = node.inputs.filter((input) => input && !graph.initializers.has(input));
    if (call.tensors.length <= computed.length) return LITERAL;
    const others = call.tensors.filter((id) => !computed.includes(id));
    return others.includes(name) || others.length !== 1 || records.isMember(name)
      ? own
      : { ...own, key: others[0] };
  }
  if (call.tensors.includes(name) && !records.isMember(name)) return own;
  // A node takes members in the call's order. A bias is last, and so are running statistics.
  const fromEnd = node.op === "BatchNormalization" || node.op === "Add";
  if (slots.length > members.length && node.op !== "BatchNormalization") {
    return slot === 2 && !own.parameter ? LITERAL : own;
  }
  const member = members[slots.indexOf(slot) + (fromEnd ? members.length - slots.length : 0)];
  return member ? { key: member.target, parameter: member.parameter } : LITERAL;
}

function separate(records: Records, source: Graph): Unmerged {
  const nodes = source.nodes.map((node) => ({ ...node, inputs: [...node.inputs] }));
  const readers = new Map<string, { node: Node; slot: number; use: Use }[]>();
  source.nodes.forEach((node, index) => {
    const slots = [...node.inputs.keys()]
      .filter((slot) => source.initializers.get(node.inputs[slot])?.dtype === "float32");
    for (const slot of slots) {
      const reader = { node: nodes[index], slot, use: useOf(records, source, node, slot, slots) };
      readers.set(node.inputs[slot], [...readers.get(node.inputs[slot]) ?? [], reader]);
    }
  });

  const initializers = new Map(source.initializers);
  const [parameters, sources] = [new Map<string, boolean>(), new Map<string, string[]>()];
  for (const [name, all] of readers) {
    const { key: ownKey } = ownUse(records, name);
    const behind = records.membersBehind(name).filter((m) => m.parameter).map((m) => m.target);
    const keeper = all.some(({ use }) => use.key === ownKey) ? ownKey : all[0].use.key;
    for (const { node, slot, use: { key, parameter } } of all) {
      // A folded tensor has another layout than its parameter, so it does not take that name.
      const plain = records.isMember(name) && records.isMember(key) &&
        !source.initializers.has(key);
      const copy = key === keeper ? name : plain ? key : `${name}__${key}`;
      initializers.set(copy, source.initializers.get(name)!);
      if (parameter !== undefined) parameters.set(copy, parameter);
      if (parameter) sources.set(copy, records.isMember(key) && copy !== name ? [key] : behind);
      node.inputs[slot] = copy;
    }
  }
  return { graph: { ...source, nodes, initializers }, parameters, sources };
}

/** The length of the bias that a layer would have, from the shape of its weight. */
function biasLength(node: Node, [first, second]: number[]): number {
  if (node.op === "Conv" || intOf(node, "transB", 0)) return first;
  return second * intOf(node, "group", 1);
}

/** Puts back the biases of linear layers and convolutions that were dropped for being zero. */
function restoreBiases(records: Records, { graph, parameters, sources }: Unmerged): void {
  const declared = new Map(graph.values?.map(({ name, shape }) => [name, shape]));
  const added = new Set(graph.nodes.filter(({ op }) => op === "Add").map((n) => callOf(n)?.id));
  graph.nodes = graph.nodes.flatMap((node): Node[] => {
    const isLayer = /^(Gemm|MatMul|Conv|ConvTranspose)$/.test(node.op) &&
      cameFrom(node, /aten\.(linear|addmm|conv)/);
    if (!isLayer || node.inputs[2]) return [node];
    const { id, target, args } = callOf(node)!;
    const bias = records.members.get(args[target.includes("addmm") ? 0 : 2]?.slice(1));
    const kernel = graph.initializers.get(node.inputs[1])?.shape ?? declared.get(node.inputs[1]);
    if (!bias?.parameter || added.has(id) || !kernel?.every((n) => typeof n === "number")) {
      return [node];
    }
    graph.initializers.set(bias.target, zeros("float32", [biasLength(node, kernel)]));
    parameters.set(bias.target, true);
    sources.set(bias.target, [bias.target]);
    if (node.op !== "MatMul") {
      return [{ ...node, inputs: [...node.inputs.slice(0, 2), bias.target] }];
    }
    const product = `${node.outputs[0]}__product`;
    return [
      { ...node, outputs: [product] },
      { ...node, op: "Add", name: `${node.name}__bias`, inputs: [product, bias.target] },
    ];
  });
}

/**
 * A recurrent layer that is written out step by step starts with a linear layer on a state of
 * zeros. That was folded to a copy of the layer's bias, which becomes the bias again.
 */
function restoreFirstSteps(records: Records, { graph, parameters, sources }: Unmerged): void {
  for (const [name, { shape, data }] of [...graph.initializers]) {
    const fromZeros = records.foldedFrom(name)?.some((id) => /^(new_)?zeros/.test(id));
    if (!fromZeros || !/^linear(_\d+)?$/.test(name)) continue;
    const repeats = (row?: Tensor) =>
      row?.shape.length === 1 && data.every((value, i) => value === row.data[i % row.data.length]);
    const bias = sources.get(name)?.find((source) => repeats(graph.initializers.get(source)));
    if (bias) {
      const inputs = [bias, `${name}__shape`];
      graph.initializers.delete(name);
      graph.initializers.set(inputs[1], tensor(shape, "int64"));
      graph.nodes.unshift({ op: "Expand", name, inputs, outputs: [name], attributes: {} });
    } else if (sources.get(name)?.length === 1 && data.every((value) => value === 0)) {
      parameters.set(name, false);
    }
  }
}

export function unmergeDynamo(records: Records, source: Graph): Unmerged {
  const unmerged = separate(records, source);
  restoreBiases(records, unmerged);
  restoreFirstSteps(records, unmerged);
  return unmerged;
}

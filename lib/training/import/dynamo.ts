/**
 * Undoes what the dynamo exporter does for inference only. It merges tensors that are equal and
 * drops biases that are zero, but leaves a record on each node of the call that it came from.
 */
import { zeros } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { HINTS, intOf } from "../graph.ts";

const SIGNATURE = "pkg.torch.export.ExportedProgram.graph_signature";
const CALL = "pkg.torch.onnx.fx_node";
const FOLDED_FROM = "pkg.onnxscript.optimizer.folded_from";

/** A graph in which each of the model's tensors is an initializer of its own. */
export interface Unmerged {
  graph: Graph;
  /** Whether an initializer is a parameter, where the file says so. */
  parameters: Map<string, boolean>;
}

/** A tensor of the PyTorch module. */
interface Member {
  /** Its name in `state_dict`. */
  target: string;
  parameter: boolean;
}

/** What one input of one node stands for. Inputs with the same key are the same tensor. */
interface Use {
  key: string;
  parameter?: boolean;
}

const LITERAL: Use = { key: "constant", parameter: false };

export function isFromDynamo(graph: Graph): boolean {
  return graph.metadata?.has(SIGNATURE) ?? false;
}

/** The PyTorch function that a node came from, and the text of its arguments. */
function callOf(node: Node): { target: string; text: string; tensors: string[] } | undefined {
  const [, target, text] = node.metadata?.get(CALL)?.match(/target=(.*?)\]\(args = (.*)/s) ?? [];
  return text
    ? { target, text, tensors: Array.from(text.matchAll(/%(\w+)/g), (m) => m[1]) }
    : undefined;
}

/** Whether a layer holds a batch norm that the exporter has folded into it. */
export function absorbedBatchNorm(node: Node): boolean {
  return /^(Conv|ConvTranspose|Gemm)$/.test(node.op) &&
    /batch_norm/.test(callOf(node)?.target ?? "");
}

class Records {
  /** By the name that calls know them by. */
  readonly #members: Map<string, Member>;
  readonly #byTarget: Map<string, Member>;
  readonly #folded: Map<string, string | undefined>;

  constructor(readonly graph: Graph) {
    const lines = graph.metadata!.get(SIGNATURE)!.matchAll(/^(\w+): (\w+) target='(.*?)'/gm);
    this.#members = new Map(
      lines.map(([, id, kind, target]) => [id, { target, parameter: kind === "PARAMETER" }]),
    );
    this.#byTarget = new Map(this.#members.values().map((member) => [member.target, member]));
    this.#folded = new Map(graph.values?.map((v) => [v.name, v.metadata?.get(FOLDED_FROM)]));
  }

  isMember(name: string): boolean {
    return this.#byTarget.has(name);
  }

  membersIn(node: Node): Member[] {
    return callOf(node)?.tensors.flatMap((id) => this.#members.get(id) ?? []) ?? [];
  }

  /** What an initializer was before others were merged into it. */
  own(name: string): Use {
    const folded = this.#folded.get(name);
    const names = folded ? Array.from(folded.matchAll(/'(.*?)'/g), (m) => m[1]) : [name];
    const members = names.flatMap((source) => this.#byTarget.get(source) ?? []);
    const known = folded !== undefined || members.length > 0;
    const source = members.find(({ parameter }) => parameter) ?? members[0];
    return {
      key: source?.target ?? name,
      parameter: known ? source?.parameter ?? false : undefined,
    };
  }

  /** What the input `slot` stands for. `slots` are all that read a float initializer. */
  use(node: Node, slot: number, slots: number[]): Use {
    const name = node.inputs[slot];
    const [own, call, members] = [this.own(name), callOf(node), this.membersIn(node)];
    if (!call) return own;
    if (absorbedBatchNorm(node)) return { key: `${members[0]?.target}.${slot}`, parameter: true };
    if (node.op === "InstanceNormalization" && /group_norm/.test(call.target)) return LITERAL;
    if (!own.parameter && this.graph.initializers.get(name)!.data.length === 1 && slot < 2) {
      return own.parameter === false ? own : LITERAL;
    }
    if (members.length === 0) {
      // The call took either a number, or a value that was computed from members and then folded.
      const computed = node.inputs.filter((input) => input && !this.graph.initializers.has(input));
      if (call.tensors.length <= computed.length) return LITERAL;
      const others = call.tensors.filter((id) => !computed.includes(id));
      return others.includes(name) || others.length !== 1 || this.isMember(name)
        ? own
        : { ...own, key: others[0] };
    }
    // A node takes members in the call's order. A bias is last, and so are running statistics.
    const fromEnd = node.op === "BatchNormalization" || node.op === "Add";
    if (slots.length > members.length && node.op !== "BatchNormalization") {
      return slot === 2 ? LITERAL : own;
    }
    const member = members[slots.indexOf(slot) + (fromEnd ? members.length - slots.length : 0)];
    return member ? { key: member.target, parameter: member.parameter } : LITERAL;
  }
}

/** The length of the bias that a layer would have. */
function biasLength(node: Node, [first, second]: number[]): number {
  if (node.op === "Gemm") return intOf(node, "transB", 0) ? first : second;
  return node.op === "Conv" ? first : second * intOf(node, "group", 1);
}

export function unmergeDynamo(source: Graph): Unmerged {
  const records = new Records(source);
  const nodes = source.nodes.map((node) => ({ ...node, inputs: [...node.inputs] }));
  const readers = new Map<string, { node: Node; slot: number; use: Use }[]>();
  for (const node of nodes) {
    const slots = [...node.inputs.keys()]
      .filter((slot) => source.initializers.get(node.inputs[slot])?.dtype === "float32");
    for (const slot of slots) {
      const reader = { node, slot, use: records.use(node, slot, slots) };
      readers.set(node.inputs[slot], [...readers.get(node.inputs[slot]) ?? [], reader]);
    }
  }

  const initializers = new Map(source.initializers);
  const parameters = new Map<string, boolean>();
  for (const [name, all] of readers) {
    const { key: ownKey } = records.own(name);
    const reaper = all.some(({ use }) => use.key === ownKey) ? ownKey : all[0].use.key;
    for (const { node, slot, use: { key, parameter } } of all) {
      // A folded tensor has another layout than its parameter, so it does not take that name.
      const plain = records.isMember(name) && records.isMember(key) &&
        !source.initializers.has(key);
      const copy = key === reaper ? name : plain ? key : `${name}__${key}`;
      initializers.set(copy, source.initializers.get(name)!);
      if (parameter !== undefined) parameters.set(copy, parameter);
      node.inputs[slot] = copy;
    }
  }

  for (const node of nodes) {
    const { target = "", text = "" } = callOf(node) ?? {};
    const [, bias] = records.membersIn(node);
    const kernel = initializers.get(node.inputs[1]);
    const layer = /^(Gemm|Conv|ConvTranspose)$/.test(node.op) && /aten\.(linear|conv)/.test(target);
    if (layer && kernel && bias?.parameter && !node.inputs[2]) {
      node.inputs[2] = bias.target;
      initializers.set(bias.target, zeros("float32", [biasLength(node, kernel.shape)]));
      parameters.set(bias.target, true);
    }
    const padding = /aten\.embedding\./.test(target) && text.match(/^\(%\w+, %\w+, (\d+)/);
    if (padding && node.op === "Gather") {
      node.attributes = { ...node.attributes, [HINTS.paddingRow]: Number(padding[1]) };
    }
  }
  return { graph: { ...source, nodes, initializers }, parameters };
}

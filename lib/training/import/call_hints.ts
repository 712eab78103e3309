/** Turns what dynamo's calls say about training, and their nodes do not, into hints on the nodes. */
import { InputError } from "../../core/errors.ts";
import type { Attribute, Graph, Node } from "../../formats/onnx/model.ts";
import { describe, HINTS, producersOf } from "../graph.ts";
import { absorbedBatchNorm, type Call, callOf, type Records } from "./records.ts";

const DETACH = /^detach(_copy)?(_\d+)?$/;

/** The hints that a call's arguments give. */
function argumentHints(node: Node, { target, args }: Call): Record<string, Attribute> {
  if (node.op === "Gather" && /aten\.embedding\./.test(target) && /^\d+$/.test(args[2])) {
    return { [HINTS.paddingRow]: Number(args[2]) };
  }
  if (node.op === "ConcatFromSequence" && /embedding_bag/.test(target)) {
    return { [HINTS.bag]: [Number(args[4] ?? 0), /^\d+$/.test(args[8]) ? Number(args[8]) : -1] };
  }
  return {};
}

/**
 * The optimizer removes the node of a `detach()`, but the call that took its result still names
 * it. Gives the inputs of `node` that it stood before, or `undefined` if that is unclear.
 */
function detachedSlots(
  records: Records,
  graph: Graph,
  node: Node,
  { tensors }: Call,
  siblings: Node[],
): number[] | undefined {
  const slots = [...node.inputs.keys()];
  const inner = new Set(siblings.flatMap(({ outputs }) => outputs));
  const members = records.membersIn(node).map(({ target }) => target);
  const isArgument = (name: string) =>
    name !== "" && !inner.has(name) &&
    (!graph.initializers.has(name) || records.membersBehind(name).length > 0);
  if (siblings.length === 1) {
    const taken = node.inputs.length === tensors.length
      ? slots
      : slots.filter((slot) => isArgument(node.inputs[slot]));
    if (taken.length === tensors.length) return taken.filter((_, i) => DETACH.test(tensors[i]));
  }
  // Otherwise it is whatever the nodes read under another name than the call gives.
  const read = siblings.flatMap(({ inputs }) => inputs).filter(isArgument);
  const isRenamed = (name: string) =>
    read.includes(name) && !tensors.includes(name) &&
    !records.membersBehind(name).some(({ target }) => members.includes(target));
  const missing = tensors.filter((id) => !read.includes(id) && !records.members.has(id));
  const clear = missing.every((id) => DETACH.test(id)) && read.some(isRenamed);
  return clear ? slots.filter((slot) => isRenamed(node.inputs[slot])) : undefined;
}

/**
 * Whether the optimizer may have removed a `detach()` without a trace. Their ids are numbered, so
 * one may be missing. Or a layer ran on a value and on its detached copy, and now runs once.
 */
function hidesDetach(
  { nodes, initializers }: Graph,
  present: ReadonlyMap<unknown, unknown>,
): boolean {
  const producers = producersOf(nodes);
  const named = new Set(nodes.flatMap((node) => callOf(node)?.tensors ?? []));
  const detached = [...named].filter((id) => /^detach(_\d+)?$/.test(id));
  const skipped = detached.some((id) => !present.has(id) && Number(id.slice(7)) >= detached.length);
  const stemOf = (id = "") => id.match(/^(linear|matmul|conv\dd)(_\d+)?$/)?.[1];
  return skipped || nodes.filter((node) => !absorbedBatchNorm(node)).some((node) => {
    const read = node.inputs.flatMap((name) => producers.get(name) ?? []).map((n) => callOf(n)?.id);
    return callOf(node)?.tensors.some((id) =>
      stemOf(id) && !present.has(id) && !initializers.has(id) &&
      read.some((other) => other !== callOf(node)!.id && stemOf(other) === stemOf(id))
    );
  });
}

/** The graph with hints, and a note on each kind of thing that could not be followed. */
export function withCallHints(records: Records, graph: Graph): { graph: Graph; notes: string[] } {
  const byCall = Map.groupBy(graph.nodes, (node) => callOf(node)?.id);
  const notes = new Set<string>();
  if (hidesDetach(graph, byCall)) {
    notes.add(
      "the exporter removed a detach(), or merged two calls of a layer that gave the same result, " +
        "so gradients may differ from PyTorch's. To keep them apart, export with optimize=False",
    );
  }
  const nodes = graph.nodes.map((node) => {
    const call = callOf(node);
    if (!call) return node;
    if (/embedding_renorm/.test(call.target)) {
      throw new InputError(
        "an embedding has max_norm, which changes its weights as the model runs. Export it " +
          "without, and normalise its output instead",
      );
    }
    const siblings = byCall.get(call.id)!;
    const hints = argumentHints(node, call);
    if (/aten\.detach/.test(call.target)) hints[HINTS.detachedInputs] = [0];
    else if (call.tensors.some((id) => DETACH.test(id) && !byCall.has(id))) {
      const slots = detachedSlots(records, graph, node, call, siblings);
      if (slots?.length) hints[HINTS.detachedInputs] = slots;
      else if (!slots) {
        notes.add(
          `the exporter removed a detach() before ${describe(siblings[0])}, so the gradient ` +
            "passes it. To keep it, export with optimize=False",
        );
      }
    }
    if (/embedding/.test(call.target) && call.args[3] === "True") {
      notes.add("an embedding has scale_grad_by_freq=True, and trains without it");
    }
    return { ...node, attributes: { ...node.attributes, ...hints } };
  });
  return { graph: { ...graph, nodes }, notes: [...notes] };
}

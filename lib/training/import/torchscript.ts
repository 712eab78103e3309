/** Undoes what the TorchScript exporter does for inference only. It leaves no record of that. */
import { numbersOf, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { consumersOf, HINTS, intOf, producersOf, range, RECURRENT_OPS } from "../graph.ts";
import type { Unmerged } from "./dynamo.ts";

/** Whether the exporter computed this initializer from others, and so made up its name. */
export function isFolded(name: string): boolean {
  return name.startsWith("onnx::");
}

/** Whether so many elements differ that equality with another tensor is no accident of `init`. */
export function isVaried(tensor: Tensor): boolean {
  return new Set(numbersOf(tensor).subarray(0, 256)).size > 2;
}

/** The modules that a node lies in, such as `["encoder", "fc"]` for `/encoder/fc/MatMul`. */
function scopeOf(node: Node | undefined): string[] {
  return node?.name.split("/").slice(1, -1) ?? [];
}

/** A scope repeats the name of a container, as in `["layers", "layers.0", "fc"]`. */
function moduleName(scope: string[]): string {
  return scope.filter((part, i) => !scope[i + 1]?.startsWith(`${part}.`)).join(".");
}

/** The usual name, within its module, of the parameter that a node reads in folded form. */
function parameterOf({ op, inputs }: Node, name: string): string {
  const slot = inputs.indexOf(name);
  if (op === "Add" || slot === (RECURRENT_OPS.includes(op) ? 3 : 2)) return "bias";
  return RECURRENT_OPS.includes(op) ? `weight_${slot === 1 ? "ih" : "hh"}` : "weight";
}

/** `x + (q − x)` is written only with a `detach()` on the bracket. Gives its slot, or -1. */
function straightThroughSlot({ op, inputs }: Node, producers: Map<string, Node>): number {
  return op !== "Add" ? -1 : inputs.findIndex((name, slot) => {
    const difference = producers.get(name);
    return difference?.op === "Sub" && difference.inputs[1] === inputs[1 - slot];
  });
}

/** A module's second call has the scope `fc_1` where its first has `fc`. */
function isSameModule(first: string[], later: string[]): boolean {
  return first.length === later.length &&
    later.every((part, i) => part === first[i] || part.replace(/_\d+$/, "") === first[i]);
}

/** `padding_idx` shows only in that it leaves one row of the table at zero. */
function paddingRowOf(table: Tensor): number | undefined {
  const [[rows, width], values] = [table.shape, numbersOf(table)];
  const blank = range(0, rows).filter((row) =>
    values.subarray(row * width, (row + 1) * width).every((value) => value === 0)
  );
  return blank.length === 1 && rows > 1 ? blank[0] : undefined;
}

/**
 * Of initializers that are equal, the exporter keeps one and makes the others its `Identity`. They
 * become initializers again, unless they were folded from one parameter of a module called twice.
 */
export function unmergeTorchScript(source: Graph): Pick<Unmerged, "graph" | "sources"> {
  const initializers = new Map(source.initializers);
  const consumers = consumersOf(source.nodes);
  const readerOf = (name: string) => consumers.get(name)?.find(({ op }) => op !== "Identity");
  const scopeUsing = (name: string) => scopeOf(readerOf(name));
  const position = new Map(source.nodes.map((node, i) => [node, i]));
  const firstUse = ({ outputs: [name] }: Node) => position.get(consumers.get(name)?.[0]!) ?? 0;
  const isMerge = ({ op, name, inputs }: Node) =>
    op === "Identity" && !name.startsWith("/") && source.initializers.has(inputs[0]);

  const ties: Node[] = [];
  const families = new Map<string, string[]>();
  for (const merge of source.nodes.filter(isMerge).sort((a, b) => firstUse(a) - firstUse(b))) {
    const [[kept], [name]] = [merge.inputs, merge.outputs];
    const [tensor, family] = [source.initializers.get(kept)!, families.get(kept) ?? [kept]];
    const twin = family.find((other) => {
      const [first, later] = [scopeUsing(other), scopeUsing(name)];
      const telling = isVaried(tensor) || `${first}` !== `${later}`;
      return isFolded(name) && isFolded(other) && telling && isSameModule(first, later);
    });
    if (twin) ties.push({ ...merge, name: `/${merge.name}`, inputs: [twin] });
    else {
      initializers.set(name, tensor);
      families.set(kept, [...family, name]);
    }
  }

  const producers = producersOf(source.nodes);
  const others = source.nodes.filter((node) => !isMerge(node)).map((node) => {
    const detached = straightThroughSlot(node, producers);
    if (detached >= 0) {
      return { ...node, attributes: { ...node.attributes, [HINTS.detachedInputs]: [detached] } };
    }
    const table = node.op === "Gather" ? initializers.get(node.inputs[0]) : undefined;
    const row = table?.shape.length === 2 && intOf(node, "axis", 0) === 0
      ? paddingRowOf(table)
      : undefined;
    return row === undefined
      ? node
      : { ...node, attributes: { ...node.attributes, [HINTS.paddingRow]: row } };
  });
  const sources = new Map(
    initializers.keys().filter(isFolded).flatMap((name) => {
      const [reader, module] = [readerOf(name), moduleName(scopeOf(readerOf(name)))];
      return module ? [[name, [`${module}.${parameterOf(reader!, name)}`]]] : [];
    }),
  );
  return { graph: { ...source, nodes: [...ties, ...others], initializers }, sources };
}

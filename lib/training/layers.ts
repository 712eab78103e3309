/** The layers of a model: which weights belong together, and the values between them. */
import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import type { Graph } from "../formats/onnx/model.ts";
import { decodeOnnx } from "../formats/onnx/read.ts";
import { dataInputsOf, downstream } from "./graph.ts";
import type { Program } from "./program.ts";

export interface Layer {
  /** As in PyTorch: `fc2` for `fc2.weight`. A layer that is applied twice is listed twice. */
  name: string;
  /** The first operator that joins its weights with the samples. */
  op: string;
  /** Running statistics are among them. */
  weights: string[];
  /** The values of the graph that it takes and gives. */
  input: string;
  output: string;
}

function moduleOf(weight: string): string | undefined {
  return weight.includes(".") ? weight.slice(0, weight.lastIndexOf(".")) : undefined;
}

/** The layers of a forward graph, in the order in which they run. */
export function layersIn({ nodes, inputs: [samples, ...weights] }: Graph): Layer[] {
  const ofSamples = downstream(nodes, [samples.name]);
  // A weight may be transposed, sliced or normalised before it meets the samples.
  const sources = new Map(weights.map(({ name }) => [name, [name]]));
  const layers: Layer[] = [];
  for (const node of nodes) {
    const read = dataInputsOf(node);
    const used = [...new Set(read.flatMap((name) => sources.get(name) ?? []))];
    if (used.length === 0) continue;
    const input = read.find((name) => ofSamples.has(name));
    if (input === undefined) {
      for (const name of node.outputs) sources.set(name, used);
      continue;
    }
    const [last, module] = [layers.at(-1), used.map(moduleOf).find(Boolean)];
    const output = node.outputs.find(Boolean)!;
    const isBias = node.op === "Add" && last?.op === "MatMul" && last.output === input &&
      last.weights.length === 1;
    if (last && (isBias || (module === last.name && !used.some((w) => last.weights.includes(w))))) {
      const joined = [...new Set([...last.weights, ...used])];
      Object.assign(last, { name: module ?? last.name, weights: joined, output });
    } else layers.push({ name: module ?? used[0], op: node.op, weights: used, input, output });
  }
  return layers;
}

/** The layers that are called `name` or lie within it, or with no name, the last one. */
export function findLayers(layers: Layer[], file: string, name?: string): Layer[] {
  if (name === undefined) return layers.slice(-1);
  const found = layers.filter((layer) => layer.name === name || layer.name.startsWith(`${name}.`));
  if (found.length > 0) return found;
  const names = listNames(new Set(layers.map((layer) => layer.name)), 40);
  throw new InputError(`${file} has no layer "${name}". Its layers are ${names}.`);
}

const known = new WeakMap<Uint8Array, Layer[]>();

export function layersOf({ onnx, name }: Program): Layer[] {
  if (!known.has(onnx)) known.set(onnx, layersIn(decodeOnnx(onnx, name).graph));
  return known.get(onnx)!;
}

/** The tensors of the last layer, or of the layers that `name` stands for. */
export function headOf(program: Program, name?: string): string[] {
  const layers = findLayers(layersOf(program), program.name, name);
  return [...new Set(layers.flatMap(({ weights }) => weights))];
}

/** Sorts a model's initializers into trained weights, statistics and constants. */
import { InputError } from "../../core/errors.ts";
import { listNames, suggest } from "../../core/suggest.ts";
import { isFloat, sameShape, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node, OnnxModel } from "../../formats/onnx/model.ts";
import { consumersOf, prune, upstream } from "../graph.ts";
import { operandsOf } from "../autodiff/rules/table.ts";
import { absorbedBatchNorm, isFromDynamo, type Unmerged, unmergeDynamo } from "./dynamo.ts";
import { guesser } from "./guess.ts";
import { isFolded, isVaried, unmergeTorchScript } from "./torchscript.ts";

/** The key of the model's metadata that lists the trained initializers, as JSON. */
export const TRAINED_KEY = "covey.trained";

export interface Roles {
  /** The user's graph, with an initializer for each of the model's tensors. */
  graph: Graph;
  trained: string[];
  statistics: string[];
  notes: string[];
}

function isTransposeOf(a: Tensor, b: Tensor): boolean {
  const [rows, columns] = a.shape;
  return a.shape.length === 2 && sameShape(b.shape, [columns, rows]) &&
    a.data.every((value, i) => value === b.data[i % columns * rows + Math.floor(i / columns)]);
}

/**
 * For a linear layer on a sequence, both exporters store the weight transposed. If the weight has
 * another use too, such as a tied embedding, that copy is computed from it again.
 */
function retie(graph: Graph, trained: string[]): Graph {
  const consumers = consumersOf(graph.nodes);
  const initializers = new Map(graph.initializers);
  const transposes: Node[] = [];
  const onlyInProducts = (name: string) => consumers.get(name)!.every(({ op }) => op === "MatMul");
  for (const name of trained.filter((n) => /^(onnx::|val_)/.test(n) && onlyInProducts(n))) {
    const copy = initializers.get(name)!;
    const original = isVaried(copy) &&
      trained.find((other) =>
        initializers.has(other) && !onlyInProducts(other) &&
        isTransposeOf(copy, initializers.get(other)!)
      );
    if (!original) continue;
    initializers.delete(name);
    transposes.push({ op: "Transpose", name, inputs: [original], outputs: [name], attributes: {} });
  }
  return { ...graph, nodes: [...transposes, ...graph.nodes], initializers };
}

function listedIn({ metadata }: OnnxModel, candidates: string[]): string[] | undefined {
  const text = metadata?.get(TRAINED_KEY);
  if (text === undefined) return undefined;
  let names: unknown;
  try {
    names = JSON.parse(text);
  } catch {
    // Reported below.
  }
  if (!Array.isArray(names) || names.some((name) => typeof name !== "string")) {
    throw new InputError(`its metadata ${TRAINED_KEY} must be a JSON list of initializer names`);
  }
  const unknown = names.find((name) => !candidates.includes(name));
  if (unknown === undefined) return names;
  throw new InputError(
    `its metadata ${TRAINED_KEY} lists "${unknown}", which is no tensor that a gradient reaches. ` +
      suggest(unknown, candidates),
  );
}

function unmerge({ graph, producer }: OnnxModel): Unmerged {
  if (isFromDynamo(graph)) return unmergeDynamo(graph);
  return {
    graph: producer === "pytorch" ? unmergeTorchScript(graph) : graph,
    parameters: new Map(),
  };
}

export function assignRoles(model: OnnxModel): Roles {
  const unmerged = unmerge(model);
  const graph = prune(unmerged.graph);
  const { nodes, initializers, outputs } = graph;
  const running = new Set(
    nodes.flatMap(({ op, inputs }) => op === "BatchNormalization" ? inputs.slice(3) : []),
  );
  const reached = upstream(nodes, [outputs[0].name], operandsOf);
  const floats = [...initializers.keys()].filter((name) => isFloat(initializers.get(name)!));
  const candidates = floats.filter((name) => reached.has(name) && !running.has(name));

  const torchScript = model.producer === "pytorch" && !isFromDynamo(graph) &&
    nodes.some(({ name }) => !name.startsWith("node_"));
  const guess = guesser(graph, !torchScript);
  const unsure: Record<"trained" | "fixed", string[]> = { trained: [], fixed: [] };
  const listed = listedIn(model, candidates);
  const chosen = candidates.filter((name) => {
    const known = listed?.includes(name) ?? unmerged.parameters.get(name);
    if (known !== undefined) return known;
    const { trained, sure } = guess(name);
    if (!sure) unsure[trained ? "trained" : "fixed"].push(name);
    return trained;
  });

  const notes = Object.entries(unsure).filter(([, names]) => names.length > 0).map(([how, names]) =>
    `the file does not tell parameters from buffers, and these are ${how} as a guess: ` +
    `${listNames(names)}. docs/onnx.md shows how to choose`
  );
  if (nodes.some((n) => absorbedBatchNorm(n) || (n.op === "Conv" && isFolded(n.inputs[1])))) {
    notes.push(
      "the exporter folded batch norm into the layer before it, so that layer trains without it. " +
        "To keep it, export with optimize=False (or, with dynamo=False, do_constant_folding=False)",
    );
  }
  const tied = retie(graph, chosen);
  return {
    graph: tied,
    trained: chosen.filter((name) => tied.initializers.has(name)),
    statistics: floats.filter((name) => running.has(name)),
    notes,
  };
}

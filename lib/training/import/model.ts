/** Loading a user's ONNX file for training, once, on the server. */
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import {
  cloneWeights,
  type DType,
  elementCount,
  formatShape,
  mapWeights,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";
import type { Graph, OnnxModel, ValueInfo } from "../../formats/onnx/model.ts";
import { readOnnx } from "../../formats/onnx/read.ts";
import { encodeOnnx } from "../../formats/onnx/write.ts";
import { checkRules } from "../autodiff/backward.ts";
import { Builder } from "../builder.ts";
import { inputsOf, prune, withoutHints } from "../graph.ts";
import { fitToSamples } from "./fit.ts";
import type { Trial } from "./probe.ts";
import { BASE_OPSET, upgrade } from "./upgrade.ts";
import { assignRoles, type Roles, TRAINED_KEY } from "./weights.ts";
import type { Loss } from "../loss.ts";
import { inferenceGraph, plainForm } from "../autodiff/modes.ts";
import { type Network, outputShapeOf } from "../network.ts";
import type { Program } from "../program.ts";
import { loadRuntime, Refusal, type RuntimeChoice } from "../runtime/runtime.ts";
import { isFixed, type Shape } from "../shapes.ts";
import { buildSteps } from "../step.ts";
import { vetWeights } from "../vet.ts";

export type { Program };

export interface Model {
  /** All that is federated, by initializer name: trained tensors and statistics, no constants. */
  weights: Weights;
  /** The names in `weights` that are not trained by gradient: batch norm's running statistics. */
  statistics: string[];
  /** One sample. `null` is a free dimension. */
  input: { dtype: DType; shape: Shape };
  /** The output for one sample. Under cross-entropy, its last axis holds the classes. */
  outputShape: Shape;
  program: Program;
  /** What the user should be told about how the file was read, as whole sentences. */
  warnings: string[];
  /** The user's graph in inference mode with these weights, as one self-contained file. */
  export(weights: Weights): Uint8Array;
}

export interface ModelOptions {
  loss: Loss;
  /** The runtime that makes the trial runs. */
  runtime?: RuntimeChoice;
}

/** Lengths to try for free dimensions, until the model runs, and the largest such sample. */
const TRIAL_LENGTHS = [8, 32, 12, 4, 28, 64, 2, 96, 224];
const MOST_MADE_UP = 2 ** 20;

/** Elements of the declared input, since trial runs hold several such batches. */
const MOST_INPUT = 2 ** 26;

/** The graph with the samples as its only input, after checks of what the passes rely on. */
function vetGraph(graph: Graph): Graph {
  const inputs = graph.inputs.filter(({ name }) => !graph.initializers.has(name));
  if (inputs.length !== 1) {
    throw new InputError(
      `it has ${inputs.length} inputs (${listNames(inputs.map(({ name }) => name))}), and Covey ` +
        "feeds exactly one. Export a model whose forward takes one tensor, with export_params=True",
    );
  }
  if (!inputs[0].dtype || !inputs[0].shape?.length) {
    throw new InputError(
      `its input "${inputs[0].name}" must be a tensor whose first axis is the batch`,
    );
  }
  const lengths = inputs[0].shape.map((length) => typeof length === "number" ? length : 1);
  if (elementCount(lengths.map((length) => Math.max(length, 1))) > MOST_INPUT) {
    throw new InputError(
      `its input is ${formatShape(inputs[0].shape)}, over the limit of ${MOST_INPUT} elements. ` +
        "Export it with a smaller example",
    );
  }
  if (graph.outputs.length === 0) throw new InputError("it has no output");
  const defined = new Set<string>();
  const define = (name: string) => {
    if (defined.has(name) || name === "__proto__") {
      throw new InputError(`the name "${name}" is taken. Rename that value`);
    }
    if (name !== "") defined.add(name);
  };
  const read = (name: string) => {
    if (defined.has(name)) return;
    throw new InputError(`it reads "${name}" before computing it. Export it again`);
  };
  [inputs[0].name, ...graph.initializers.keys()].forEach(define);
  for (const node of graph.nodes) {
    inputsOf(node).forEach(read);
    node.outputs.forEach(define);
  }
  for (const { name } of graph.outputs) read(name);
  return { ...graph, inputs };
}

function weightsOf({ graph, trained, statistics }: Roles): Weights {
  if (trained.length === 0) {
    throw new InputError("it has no weights to train. docs/onnx.md says which tensors are trained");
  }
  const federated = new Set([...trained, ...statistics]);
  const entries = [...graph.initializers].filter(([name]) => federated.has(name));
  const odd = entries.find(([, { dtype }]) => dtype !== "float32");
  if (odd) {
    throw new InputError(
      `"${odd[0]}" is ${odd[1].dtype}, and Covey trains in float32. Export model.float()`,
    );
  }
  return cloneWeights(Object.fromEntries(entries));
}

/** The first output's graph, with the weights as inputs. */
function forwardGraph(graph: Graph, weights: Weights): Graph {
  const declared = Object.entries(weights).map(([name, { dtype, shape }]) => ({
    name,
    dtype,
    shape,
  }));
  return prune({
    nodes: graph.nodes,
    initializers: new Map(
      [...graph.initializers].filter(([name]) => !Object.hasOwn(weights, name)),
    ),
    inputs: [graph.inputs[0], ...declared],
    outputs: [{ name: graph.outputs[0].name }],
  });
}

/** A tensor of zeros would hide what comes before it from a trial run. */
function awake(tensor: Tensor): Tensor {
  if (tensor.data.some((value) => value !== 0)) return tensor;
  const width = tensor.shape.at(-1) ?? 1;
  return {
    ...tensor,
    data: new Float32Array(tensor.data.length).map((_, i) => 0.1 / (1 + i % width)),
  };
}

function perSample({ shape = [] }: ValueInfo): Shape {
  return shape.slice(1).map((length) => typeof length === "number" && length > 0 ? length : null);
}

/**
 * One fit for samples of a fixed shape. For free dimensions, up to two at made-up lengths, and none
 * if the model takes none of those.
 */
async function trialFits(graph: Graph, trial: Omit<Trial, "sampleShape">): Promise<Network[]> {
  const shape = perSample(graph.inputs[0]);
  if (isFixed(shape)) return [await fitToSamples(graph, { ...trial, sampleShape: shape })];
  const networks: Network[] = [];
  for (const length of TRIAL_LENGTHS) {
    const sampleShape = shape.map((known) => known ?? length);
    if (networks.length === 2 || elementCount(sampleShape) > MOST_MADE_UP) continue;
    try {
      networks.push(await fitToSamples(graph, { ...trial, sampleShape }));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
    }
  }
  return networks;
}

/** Derives the gradients once, which names the forms of operators that have no rule. */
function vetTraining(network: Network, loss: Loss, statistics: string[]): void {
  const output = outputShapeOf(network);
  if (loss === "cross_entropy" && (output.at(-1) ?? 1) < 2) {
    throw new InputError(
      `it gives ${formatShape(output)} for a sample, but cross-entropy needs an output for each ` +
        "class. Export a model with two or more outputs, or use the loss mse",
    );
  }
  const options = { optimizer: "sgd", lr: 1, momentum: 0, weightDecay: 0 } as const;
  buildSteps(network, { loss, statistics }, options);
}

function exportModel(file: OnnxModel, roles: Roles, weights: Weights): Uint8Array {
  const g = new Builder("export/plain", roles.graph);
  for (const node of roles.graph.nodes) g.push(plainForm(g, withoutHints(node)));
  for (const name in weights) g.define(weights[name], name);
  return encodeOnnx({
    ...file,
    // From version 4, initializers need not be inputs too.
    irVersion: Math.max(file.irVersion, 4),
    graph: inferenceGraph(g.finish(), "export"),
    metadata: new Map(file.metadata).set(TRAINED_KEY, JSON.stringify(roles.trained)),
  });
}

async function digest(bytes: Uint8Array<ArrayBuffer>): Promise<string> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex();
}

async function prepare(
  file: OnnxModel,
  name: string,
  { loss, runtime }: ModelOptions,
): Promise<Model> {
  const roles = assignRoles({ ...file, graph: vetGraph(file.graph) });
  const { statistics, notes, graph: { inputs: [input], outputs } } = roles;
  if (outputs.length > 1) notes.push(`the loss is taken on the first output, "${outputs[0].name}"`);
  const weights = weightsOf(roles);
  const graph = upgrade(forwardGraph(roles.graph, weights), file.opsets.get("")!);
  checkRules(graph, roles.trained, ["Dropout", "If"]);

  // A file need not declare its shapes, and the rules need them: hence the trial runs.
  const opsets = new Map(file.opsets).set("", Math.max(file.opsets.get("")!, BASE_OPSET));
  const engine = { runtime: await loadRuntime(runtime), opsets };
  const trial = { engine, loss, weights: mapWeights(weights, awake) };
  const networks = await trialFits(graph, trial);
  if (networks.length > 0) vetTraining(networks[0], loss, statistics);
  const [first, second = first] = networks.map(outputShapeOf);
  const outputShape = first?.map((length, axis) => length === second[axis] ? length : null) ??
    perSample(outputs[0]);

  const shape = perSample(input);
  const [forward, measured] = isFixed(shape)
    ? [networks[0].graph, { shapes: [...networks[0].shapes] }]
    : [graph, { trialWeights: trial.weights }];
  const onnx = encodeOnnx({ irVersion: 10, opsets, graph: forward });
  return {
    weights,
    statistics,
    input: { dtype: input.dtype!, shape },
    outputShape,
    program: { id: `${loss} ${await digest(onnx)}`, name, loss, onnx, statistics, measured },
    warnings: notes.map((note) => `${name}: ${note}.`),
    export: (given) => exportModel(file, roles, vetWeights(name, graph, given)),
  };
}

/**
 * Reads a model and checks that it can be trained, or throws an `InputError`. What the file alone
 * shows is checked first. Only then is ONNX Runtime loaded, for trial runs on made-up samples.
 */
export async function loadModel(path: string, options: ModelOptions): Promise<Model> {
  const file = readOnnx(path);
  try {
    return await prepare(file, path, options);
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof InputError)) throw error;
    const problem = error instanceof Refusal
      ? `ONNX Runtime cannot run it: ${error.message}. Check the export with onnxruntime`
      : error.message;
    throw new InputError(`${path}: ${problem}${/[.?]$/.test(problem) ? "" : "."}`);
  }
}

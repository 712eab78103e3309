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
import type { Graph, Metadata, OnnxModel } from "../../formats/onnx/model.ts";
import { readOnnx } from "../../formats/onnx/read.ts";
import { encodeOnnx } from "../../formats/onnx/write.ts";
import { checkRules } from "../autodiff/backward.ts";
import { inputsOf, prune } from "../graph.ts";
import type { Loss } from "../loss.ts";
import { type Network, outputShapeOf } from "../network.ts";
import type { Program } from "../program.ts";
import { loadRuntime, Refusal, type RuntimeChoice } from "../runtime/runtime.ts";
import { isFixed, type Shape } from "../shapes.ts";
import { buildStep } from "../step.ts";
import { vetWeights } from "../vet.ts";
import { type Checkpoint, CheckpointError, fitCheckpoint } from "./checkpoint.ts";
import { compare, type Reference } from "./compare.ts";
import { withoutBagLoops } from "./embedding_bag.ts";
import { exportModel } from "./export.ts";
import { fitToSamples } from "./fit.ts";
import {
  type Input,
  perSample,
  sampleShapeOf,
  scalesInput,
  vetInputs,
  withJoinedInputs,
} from "./inputs.ts";
import { chooseOutput } from "./output.ts";
import type { Trial } from "./probe.ts";
import { rolesOfResumed } from "./resumed.ts";
import { BASE_OPSET, upgrade } from "./upgrade.ts";
import { assignRoles, type Roles } from "./weights.ts";

export type { Program };

export interface Model {
  /** All that is federated, by initializer name: trained tensors and statistics, no constants. */
  weights: Weights;
  /** The names in `weights` that are not trained by gradient: batch norm's running statistics. */
  statistics: string[];
  /** The module's frozen parameters and buffers. They are constants of the program. */
  fixed: Weights;
  /** Further names of tensors in `weights` and `fixed`, each with the name that it has there. */
  tied: Record<string, string>;
  /** The file's inputs. */
  inputs: Input[];
  /** One sample, in which several inputs are joined. `null` is a free dimension. */
  input: { dtype: DType; shape: Shape };
  /** Whether the model starts by scaling or normalising its input. */
  scalesInput: boolean;
  /** The output for one sample. Under cross-entropy, its last axis holds the classes. */
  outputShape: Shape;
  program: Program;
  metadata: Metadata;
  /** What the user should be told about how the file was read, as whole sentences. */
  warnings: string[];
  /** The user's graph in inference mode with these weights, as one self-contained file. */
  export(weights: Weights): Uint8Array;
}

export interface ModelOptions {
  /** What messages call the model. Default: its path. */
  name?: string;
  loss: Loss;
  /** The runtime that makes the trial runs. */
  runtime?: RuntimeChoice;
  /** Patterns for the tensors that are neither trained nor sent. */
  freeze?: string[];
  /** Weights to start from, in place of the file's. */
  checkpoint?: Checkpoint;
  /** The names of the federated tensors of the run that is being resumed. */
  resumed?: string[];
}

/** Lengths to try for free dimensions, until the model runs, and the largest such sample. */
const TRIAL_LENGTHS = [8, 32, 12, 4, 28, 64, 2, 96, 224];
const MOST_MADE_UP = 2 ** 20;

/** Operators without a gradient rule that are replaced once shapes are known. */
const REWRITTEN = ["Attention", "Dropout", "If"];

/** The graph with only the inputs that have no initializer, after checks of what passes rely on. */
function vetGraph(graph: Graph): Graph {
  const inputs = graph.inputs.filter(({ name }) => !graph.initializers.has(name));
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
  const constants = [...graph.initializers.keys(), ...graph.texts?.keys() ?? []];
  [...inputs.map(({ name }) => name), ...constants].forEach(define);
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

/** The graph of one output, with the weights as inputs. */
function forwardGraph(graph: Graph, output: string, weights: Weights): Graph {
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
    inputs: [...graph.inputs, ...declared],
    outputs: [{ name: output }],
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

/**
 * One fit for samples of a fixed shape. For free dimensions, up to two at made-up lengths, and none
 * if the model takes none of those. The first must agree with each of `references`.
 */
async function trialFits(
  graph: Graph,
  inputs: Input[],
  settings: Omit<Trial, "sampleShape">,
  references: Reference[],
): Promise<{ networks: Network[]; notes: string[] }> {
  const fixed = inputs.every(({ shape }) => isFixed(shape));
  const networks: Network[] = [];
  let obstacle: string | undefined;
  for (const length of TRIAL_LENGTHS) {
    const trial = { ...settings, sampleShape: sampleShapeOf(inputs, length) };
    if (networks.length === (fixed ? 1 : 2)) break;
    if (!fixed && elementCount(trial.sampleShape) > MOST_MADE_UP) continue;
    const check = async (network: Network, batchSize: number) => {
      for (const it of references) obstacle ??= await compare(it, graph, network, trial, batchSize);
    };
    try {
      networks.push(await fitToSamples(graph, trial, networks.length === 0 ? check : undefined));
    } catch (error) {
      if (fixed || !(error instanceof Refusal)) throw error;
    }
  }
  if (networks.length === 0) obstacle = "it takes none of the lengths that Covey tried";
  const note =
    `Covey could not check its forward pass against the file on ONNX Runtime: ${obstacle}`;
  return { networks, notes: obstacle ? [note] : [] };
}

/** Derives the gradients once, which names the forms of operators that have no rule. */
function vetTraining(network: Network, loss: Loss, statistics: string[]): void {
  const output = outputShapeOf(network);
  if (loss === "cross_entropy" && Math.max(output.at(0) ?? 1, output.at(-1) ?? 1) < 2) {
    throw new InputError(
      `it gives ${formatShape(output)} for a sample, but cross-entropy needs an output for each ` +
        "class. Export a model with two or more outputs, or use the loss mse or bce",
    );
  }
  buildStep(network, { loss, statistics });
}

async function digest(bytes: Uint8Array<ArrayBuffer>): Promise<string> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex();
}

async function prepare(file: OnnxModel, name: string, options: ModelOptions): Promise<Model> {
  const { loss, runtime, freeze = [], checkpoint, resumed = [] } = options;
  const source = vetGraph(file.graph);
  const inputs = vetInputs(source.inputs);
  const { output, notes } = chooseOutput(source);
  const roles = rolesOfResumed(
    resumed,
    (patterns) => assignRoles({ ...file, graph: source }, output.name, [...freeze, ...patterns]),
  );
  const { statistics, tied, graph: { initializers } } = roles;
  const stored = checkpoint ? fitCheckpoint(checkpoint, roles, source) : {};
  const lacking = checkpoint ? roles.trained.filter((name) => !Object.hasOwn(stored, name)) : [];
  if (lacking.length > 0) {
    notes.push(`the checkpoint lacks ${listNames(lacking, 4)}, so the model's values are kept`);
  }
  for (const name in stored) initializers.set(name, stored[name]);
  const weights = weightsOf(roles);
  const upgraded = upgrade(forwardGraph(roles.graph, output.name, weights), file.opsets.get("")!);
  const graph = withJoinedInputs(withoutBagLoops(upgraded), inputs);
  checkRules(graph, roles.trained, REWRITTEN);

  // The file's own weights may be zeros that hide a layer, or a checkpoint may have replaced them.
  const trialWeights = mapWeights(weights, awake);
  const compiled = (runtime ?? "auto") === "auto";
  const reference = (graph: Graph, weights: Weights, constants: Weights): Reference => {
    const initializers = new Map([...graph.initializers, ...Object.entries(constants)]);
    const outputs = [{ name: output.name }];
    return { graph: { ...graph, initializers, outputs }, opsets: file.opsets, weights, compiled };
  };
  const hidden = roles.trained.some((it) =>
    weights[it].shape.length > 1 && trialWeights[it] !== weights[it]
  );
  const references = [
    ...checkpoint ? [] : [reference(source, weights, {})],
    ...checkpoint || hidden ? [reference(roles.graph, trialWeights, trialWeights)] : [],
  ];

  // A file need not declare its shapes, and the rules need them: hence the trial runs.
  const opsets = new Map(file.opsets).set("", Math.max(file.opsets.get("")!, BASE_OPSET));
  const engine = { runtime: await loadRuntime(runtime), opsets };
  const trials = await trialFits(
    graph,
    inputs,
    { engine, loss, weights: trialWeights },
    references,
  );
  const { networks } = trials;
  if (networks.length > 0) vetTraining(networks[0], loss, statistics);
  const [first, second = first] = networks.map(outputShapeOf);
  const outputShape = first?.map((length, axis) => length === second[axis] ? length : null) ??
    perSample(output);

  const shape = perSample(graph.inputs[0]);
  const [forward, measured] = isFixed(shape)
    ? [networks[0].graph, { shapes: [...networks[0].shapes] }]
    : [graph, { trialWeights }];
  const onnx = encodeOnnx({ irVersion: 10, opsets, graph: forward });
  return {
    weights,
    statistics,
    fixed: Object.fromEntries(roles.fixed.map((name) => [name, initializers.get(name)!])),
    tied,
    inputs,
    input: { dtype: graph.inputs[0].dtype!, shape },
    scalesInput: scalesInput(upgraded),
    outputShape,
    program: { id: `${loss} ${await digest(onnx)}`, name, loss, onnx, statistics, measured },
    metadata: file.metadata ?? new Map(),
    warnings: [...roles.notes, ...notes, ...trials.notes].map((note) => `${name}: ${note}.`),
    export: (given) => exportModel(file, roles, vetWeights(name, graph, given)),
  };
}

/**
 * Reads a model and checks that it can be trained, or throws an `InputError`. What the file alone
 * shows is checked first. Only then is ONNX Runtime loaded, for trial runs on made-up samples.
 */
export async function loadModel(path: string, options: ModelOptions): Promise<Model> {
  const { name = path } = options;
  const file = readOnnx(path);
  try {
    return await prepare(file, name, options);
  } catch (error) {
    const ofModel = error instanceof InputError && !(error instanceof CheckpointError);
    if (!(error instanceof Refusal || ofModel)) throw error;
    const problem = error instanceof Refusal
      ? `ONNX Runtime cannot run it: ${error.message}. Check the export with onnxruntime`
      : error.message;
    throw new InputError(`${name}: ${problem}${/[.?]$/.test(problem) ? "" : "."}`);
  }
}

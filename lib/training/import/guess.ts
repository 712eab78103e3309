/** Tells parameters from buffers and constants, in a file that does not say which is which. */
import { numbersOf, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { consumersOf, downstream, producersOf, RECURRENT_OPS, upstream } from "../graph.ts";

export interface Guess {
  trained: boolean;
  /** False if the other answer is about as likely. */
  sure: boolean;
}

/** These match the last part of a name. */
const PARAMETER_NAME = /weight|bias|gamma|beta|token|cls|embed|coefficient|intercept/i;
const BUFFER_NAME = /(^|_)(mean|std|var|mu|sigma|min|max|mask|cos|sin|freqs?|eps)(_|$)/i;

const MOVES = /^(Identity|Cast|Transpose|Reshape|Flatten|Squeeze|Unsqueeze|Slice|Split|Expand)$/;
const LAYERS = /^(Gemm|MatMul|Einsum|Conv|ConvTranspose|PRelu|\w+Normalization)$/;

/** A mask of zeros and ones, or a table of sines and cosines, whose first row is such a one. */
function startsLikeMask(tensor: Tensor): boolean {
  const row = new Set(numbersOf(tensor).subarray(0, tensor.shape.at(-1)));
  return row.size === 2 && row.has(0) && row.has(1);
}

/**
 * Makes the function that judges an initializer. `scalarsAreLiterals` is for writers that store the
 * 2 of `x / 2` as an initializer, which the TorchScript exporter never does.
 */
export function guesser(graph: Graph, scalarsAreLiterals: boolean): (name: string) => Guess {
  const [consumers, producers] = [consumersOf(graph.nodes), producersOf(graph.nodes)];
  const usersOf = (name: string): Node[] =>
    (consumers.get(name) ?? []).flatMap((n) => MOVES.test(n.op) ? n.outputs.flatMap(usersOf) : [n]);
  const sourceOf = (name: string): Node | undefined => {
    const node = producers.get(name);
    return node && MOVES.test(node.op) ? sourceOf(node.inputs[0]) : node;
  };
  const follows = (node: Node, op: string, test = (_: Node) => true) =>
    node.inputs.map(sourceOf).some((source) => source?.op === op && test(source));
  const isGroupScale = (node: Node) => node.op === "Mul" && follows(node, "InstanceNormalization");
  const isLayer = (node: Node) => LAYERS.test(node.op) || isGroupScale(node);
  const isBias = (node: Node) =>
    node.op === "Add" && (follows(node, "MatMul") || follows(node, "Mul", isGroupScale));

  const fromSamples = downstream(graph.nodes, graph.inputs.map(({ name }) => name));
  const layers = graph.nodes.filter((node) => isLayer(node) || node.op === "Gather");
  const pastLayers = downstream(graph.nodes, layers.flatMap(({ outputs }) => outputs));
  const preparesInput = ({ op, outputs: [y] }: Node) =>
    /^(Add|Sub|Mul|Div)$/.test(op) && fromSamples.has(y) && !pastLayers.has(y);

  const recurrentWeights = upstream(
    graph.nodes,
    graph.nodes.flatMap(({ op, inputs }) => RECURRENT_OPS.includes(op) ? inputs.slice(1, 4) : []),
  );

  return (name) => {
    const [tensor, users] = [graph.initializers.get(name)!, usersOf(name)];
    const word = name.replace(/.*[./]/s, "");
    const sure = (trained: boolean) => ({ trained, sure: true });
    if (numbersOf(tensor).some((value) => !(value > -1e4))) return sure(false);
    if (BUFFER_NAME.test(word) && !PARAMETER_NAME.test(word)) {
      return { trained: false, sure: users.every(preparesInput) || startsLikeMask(tensor) };
    }
    if (users.some(isLayer) || recurrentWeights.has(name)) return sure(true);
    // A recurrent layer's first state is zero unless it is learned.
    const isState = users.every(({ op }) => RECURRENT_OPS.includes(op));
    if (isState && tensor.data.every((value) => value === 0)) return sure(false);
    if (startsLikeMask(tensor)) return sure(false);
    if (PARAMETER_NAME.test(word) || users.some(({ op }) => op === "Gather")) return sure(true);
    if (tensor.shape[0] === tensor.data.length && users.some(isBias)) return sure(true);
    if (scalarsAreLiterals && tensor.data.length === 1) return sure(false);
    return { trained: !users.every(preparesInput), sure: false };
  };
}

/** What a model with adapters trains, and the note for the tensors that this is a guess for. */
interface AdapterGuess {
  trained: string[];
  guessed: string[];
  note: string;
}

/** The parts of PEFT's names for what it trains. TorchScript keeps only the adapter's own name. */
const PEFT_NAME = /(^|\.)(lora_\w+|ia3_l|modules_to_save|default(_\d+)?)(\.|$)/;

/** No export records `requires_grad`, but the names of a model's parameters may tell. */
export function adapterGuess(
  parameters: string[],
  namesOf: (name: string) => string[],
): AdapterGuess | undefined {
  const named = (pattern: RegExp) => (name: string) => namesOf(name).some((it) => pattern.test(it));
  const fromPeft = parameters.some(named(/(^|\.)base_layer\./));
  const adapters = parameters.filter(named(fromPeft ? PEFT_NAME : /(^|\.)lora_/i));
  const guessed = parameters.filter((name) => !adapters.includes(name));
  if (adapters.length === 0 || guessed.length === 0) return undefined;
  if (fromPeft && adapters.some((name) => !named(/modules_to_save/)(name))) {
    const note =
      `it has PEFT's adapters, so only their ${adapters.length} tensors, saved modules ` +
      `included, are trained and sent, and the other ${guessed.length} are frozen. To train more, ` +
      "set freeze, as in freeze='!*.bias'";
    return { trained: adapters, guessed, note };
  }
  const note = "it seems to have LoRA adapters, but the file does not say what is frozen, so all " +
    "weights are trained. To train the adapters alone, set freeze='*,!*lora_*'";
  return { trained: parameters, guessed, note };
}

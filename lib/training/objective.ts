/** A function of the model's values, such as a loss of the user's own, traced into a graph. */
import { listNames } from "../core/suggest.ts";
import { fromNumbers, numbersOf, type Tensor, tensor, type Weights } from "../core/tensor.ts";
import type { Graph, ValueInfo } from "../formats/onnx/model.ts";
import { inferenceGraph } from "./autodiff/modes.ts";
import { Builder } from "./builder.ts";
import { Expression, type Recording } from "./expression.ts";
import { inputsOf, prune } from "./graph.ts";
import { findLayers, type Layer, layersIn } from "./layers.ts";
import { addTargets, lossOf, type Targets } from "./loss.ts";
import type { Network } from "./network.ts";
import type { Program } from "./program.ts";
import { renameNodes } from "./rename.ts";
import type { Shapes } from "./shapes.ts";
import { vetWeights } from "./vet.ts";

/** What a model computes for a batch. Layers have PyTorch's names: `fc2` for `fc2.weight`. */
export interface ModelValues {
  /** The output, before any last softmax or sigmoid. Classes are on its last axis. */
  readonly output: Expression;
  /** The input of the head, which is the last layer unless the setting `head` names it. */
  readonly features: Expression;
  /** What goes into a layer, or into the first layer of a block. */
  inputOf(layer: string): Expression;
  /** What comes out of a layer, or of the last layer of a block, before its activation. */
  outputOf(layer: string): Expression;
  /** One of the model's tensors. */
  weight(name: string): Expression;
}

/** What a loss is built from. The model's own values are those of the weights being trained. */
export interface LossInputs extends ModelValues {
  /** The job's loss. */
  readonly loss: Expression;
  /** Shaped like the output. Classes are one-hot, and an ignored label is all zeros. */
  readonly target: Expression;
  /** The job's loss for another output, such as shifted logits. */
  lossOf(output: Expression): Expression;
  /** The values of the model with these weights, in inference mode. They get no gradient. */
  frozen(weights: Weights): ModelValues;
  /** A tensor, or nested arrays of numbers. Its values may differ from call to call. */
  constant(value: Tensor | number | readonly unknown[]): Expression;
  /** Joins expressions of one shape along a new last axis. */
  stack(parts: Expression[]): Expression;
}

/** Builds the number that training minimises. It is called once for a run of steps. */
export type LossFunction = (inputs: LossInputs) => Expression;

export interface Objective {
  /** Equal for objectives that differ only in their `feeds`. */
  key: string;
  /** Its one output is the result. It reads the model's values, and those of frozen copies. */
  graph: Graph;
  shapes: Shapes;
  /** The values of numbers, constants and frozen weights, by their names in the graph. */
  feeds: Record<string, Tensor>;
  /** For each frozen copy, the values of the model that are read from it. */
  frozen: Set<string>[];
}

function frozenName(copy: number, name: string): string {
  return `covey/frozen/${copy}/${name}`;
}

const layerLists = new WeakMap<Network, Layer[]>();

function valuesOf(
  { name: file }: Program,
  network: Network,
  head: string | undefined,
  read: (name: string) => Expression,
): ModelValues {
  const find = (name?: string) => {
    if (!layerLists.has(network)) layerLists.set(network, layersIn(network.graph));
    return findLayers(layerLists.get(network)!, file, name);
  };
  return {
    get output() {
      return read(network.graph.outputs[0].name);
    },
    get features() {
      return read(find(head)[0].input);
    },
    inputOf: (layer) => read(find(layer)[0].input),
    outputOf: (layer) => read(find(layer).at(-1)!.output),
    weight(name) {
      const names = network.graph.inputs.slice(1).map((input) => input.name);
      if (names.includes(name)) return read(name);
      throw new RangeError(`${file} has no tensor "${name}", only ${listNames(names)}.`);
    },
  };
}

function asFloat32(value: Tensor | number | readonly unknown[]): Tensor {
  if (typeof value !== "object" || !("data" in value)) return tensor(value);
  return value.dtype === "float32" ? value : fromNumbers(numbersOf(value), "float32", value.shape);
}

/** Calls `build`, and records what it does. `head` names the layers that take the features. */
export function trace(
  program: Program,
  network: Network,
  build: LossFunction,
  head?: string,
): Objective {
  const g = new Builder("loss", { nodes: [], initializers: new Map(), inputs: [], outputs: [] });
  const shapes: Shapes = new Map();
  const feeds: Record<string, Tensor> = {};
  const frozen: Set<string>[] = [];
  const recording: Recording = {
    g,
    shapes,
    feed(value) {
      const name = g.fresh();
      feeds[name] = value;
      shapes.set(name, [value.shape, value.shape]);
      return name;
    },
  };
  const read = (name: string, alias = name): Expression => {
    shapes.set(alias, network.shapes.get(name)!);
    return new Expression(recording, alias);
  };
  const shapedLikeOutput = (alias: string) => read(network.graph.outputs[0].name, alias);
  const { target, known } = addTargets(g, program, network);
  const targets: Targets = {
    target: shapedLikeOutput(target),
    known: known === undefined ? undefined : shapedLikeOutput(known),
  };
  const own = valuesOf(program, network, head, read);
  const inputs: LossInputs = Object.setPrototypeOf(
    {
      get loss() {
        return inputs.lossOf(own.output);
      },
      target: targets.target,
      lossOf(output) {
        Expression.nameIn(recording, output, "The argument of lossOf");
        if (`${output.shape}` === `${inputs.target.shape}`) {
          return lossOf(program, output, targets, inputs.constant);
        }
        throw new RangeError("The argument of lossOf must have the shape of the output.");
      },
      frozen(weights) {
        const copy = frozen.push(new Set()) - 1;
        const given = vetWeights(program.name, network.graph, weights ?? {}, "frozen weights");
        for (const name in given) feeds[frozenName(copy, name)] = given[name];
        return valuesOf(program, network, head, (name) => {
          if (name === network.graph.inputs[0].name) return read(name);
          frozen[copy].add(name);
          return read(name, frozenName(copy, name));
        });
      },
      constant: (value) => new Expression(recording, recording.feed(asFloat32(value))),
      stack: (parts) => Expression.stack(recording, parts),
    } satisfies Omit<LossInputs, keyof ModelValues>,
    own,
  );
  const result = Expression.nameIn(recording, build(inputs), "What the function returns");
  const graph = g.finish({ outputs: [{ name: result }] });
  const key = JSON.stringify([
    result,
    graph.nodes.map(({ op, inputs, attributes }) => [op, inputs, attributes]),
    [...graph.initializers].map(([name, { data }]) => [name, `${data}`]),
    Object.values(feeds).map(({ shape }) => shape),
  ]);
  return { key, graph, shapes, feeds, frozen };
}

/**
 * The forward graph followed by the objective, whose result is the first output. `inMode` turns the
 * model into its training or inference form, which frozen copies must not take. Extends `shapes`.
 */
export function withObjective(
  { graph }: Network,
  shapes: Shapes,
  objective: Objective,
  inMode: (graph: Graph) => Graph,
): Graph {
  for (const [name, shape] of objective.shapes) shapes.set(name, shape);
  const joined = inMode({
    ...graph,
    nodes: [...graph.nodes, ...objective.graph.nodes],
    initializers: new Map([...graph.initializers, ...objective.graph.initializers]),
    outputs: objective.graph.outputs,
  });
  const copies = objective.frozen.map((read, copy) => {
    const outputs = [...read].map((name) => ({ name }));
    const { nodes, initializers } = inferenceGraph({ ...graph, outputs }, "frozen");
    const shared = (name: string) => name === graph.inputs[0].name || initializers.has(name);
    const rename = (name: string) => shared(name) ? name : frozenName(copy, name);
    for (const name of nodes.flatMap((node) => [...inputsOf(node), ...node.outputs])) {
      if (shapes.has(name)) shapes.set(rename(name), shapes.get(name)!);
    }
    return { nodes: renameNodes(nodes, rename), initializers };
  });
  const parts = [...copies, joined];
  return prune({
    ...joined,
    nodes: parts.flatMap(({ nodes }) => nodes),
    initializers: new Map(parts.flatMap(({ initializers }) => [...initializers])),
  });
}

/** The graph inputs that take an objective's `feeds`. */
export function feedInputs(objective: Objective | undefined): ValueInfo[] {
  return Object.entries(objective?.feeds ?? {})
    .map(([name, { dtype, shape }]) => ({ name, dtype, shape }));
}

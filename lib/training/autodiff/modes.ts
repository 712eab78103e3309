/** The forward pass in training and in inference: they differ in noise and in batch norm. */
import { normal, type Random } from "../../core/random.ts";
import { type Graph, type Node, TYPE_CODES } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { constantOf, floatOf, intOf, NOISE_OPS } from "../graph.ts";
import { moments } from "./rules/normalization.ts";
import { Site } from "./rules/rule.ts";
import { counterFor, type Shapes } from "../shapes.ts";

/** The dynamo exporter writes `bernoulli_(p)`, as in `Dropout2d`, as uniform noise below p. */
function asBernoulli(g: Builder, cast: Node): Node | undefined {
  const less = g.producer(cast.inputs[0]);
  const noise = less?.op === "Less" ? g.producer(less.inputs[0]) : undefined;
  if (!less || noise?.op !== "RandomUniformLike") return undefined;
  const unit = floatOf(noise, "low", 0) === 0 && floatOf(noise, "high", 1) === 1;
  if (!unit || intOf(cast, "to", TYPE_CODES.float32) !== TYPE_CODES.float32) return undefined;
  const chances = g.op("Expand", [less.inputs[1], g.op("Shape", noise.inputs)]);
  return { ...cast, op: "Bernoulli", inputs: [chances], attributes: {} };
}

/** A node without a trace of the mode that it was exported in. `g` holds the nodes before it. */
export function plainForm(g: Builder, node: Node): Node {
  if (node.op === "Dropout") return { ...node, inputs: node.inputs.slice(0, 2) };
  if (node.op === "Cast" || node.op === "CastLike") return asBernoulli(g, node) ?? node;
  if (node.op !== "BatchNormalization") return node;
  const { training_mode: _, ...attributes } = node.attributes;
  return { ...node, outputs: node.outputs.slice(0, 1), attributes };
}

/** Takes nodes in `plainForm`: no dropout, running statistics, and other noise at its mean. */
export function inferenceGraph(graph: Graph, label = "inference"): Graph {
  const g = new Builder(label, graph);
  for (const node of graph.nodes) {
    const [x] = node.inputs;
    if (node.op === "Bernoulli") g.assign(node.outputs, "Identity", [x]);
    else if (NOISE_OPS.includes(node.op)) {
      const mean = node.op === "RandomNormalLike"
        ? floatOf(node, "mean", 0)
        : (floatOf(node, "low", 0) + floatOf(node, "high", 1)) / 2;
      g.assign(node.outputs, "Expand", [mean, g.op("Shape", [x])]);
    } else g.push(node);
  }
  return g.finish();
}

/** A flat float32 input that is drawn anew for each step. */
export interface Noise {
  name: string;
  count(batchSize: number): number;
  draw(into: Float32Array, random: Random): void;
}

interface TrainingGraph {
  /** Its first output is the model's, and the others are the `statistics`. */
  graph: Graph;
  noise: Noise[];
  /** The value of each running statistic after the step. */
  statistics: Map<string, string>;
}

/** 0 with the probability `ratio`, else 1 / (1 − ratio). A draw has bits for two elements. */
function dropoutMask(ratio: number): Noise["draw"] {
  const [bound, scale] = [ratio * 2 ** 24, ratio < 1 ? 1 / (1 - ratio) : 0];
  return (into, random) => {
    for (let i = 0; i < into.length; i += 2) {
      const draw = random() * 2 ** 24;
      into[i] = Number(draw >= bound) * scale;
      if (i + 1 < into.length) into[i + 1] = Number((draw - (draw | 0)) * 2 ** 24 >= bound) * scale;
    }
  };
}

function drawEach(node: Node): Noise["draw"] {
  const [low, high] = [floatOf(node, "low", 0), floatOf(node, "high", 1)];
  const [mean, scale] = [floatOf(node, "mean", 0), floatOf(node, "scale", 1)];
  const one = node.op === "RandomNormalLike"
    ? (random: Random) => mean + scale * normal(random)
    : (random: Random) => low + (high - low) * random();
  return (into, random) => {
    for (let i = 0; i < into.length; i++) into[i] = one(random);
  };
}

/** Normalises by the batch's statistics, and folds them into the running ones as PyTorch does. */
function trainBatchNorm(g: Builder, node: Node, running: Map<string, string>): void {
  const [x, scale, bias, ...names] = node.inputs;
  const { mean, variance } = moments(g, g.reshape(x, [0, 0, -1]), [0, 2]);
  const batch = [mean, variance].map((value) => g.reshape(value, [-1]));
  g.push({ ...node, inputs: [x, scale, bias, ...batch] });

  // The running variance is the unbiased one. A single sample has none, and leaves it as it is.
  const count = g.float(g.div(g.op("Size", [x]), g.op("Size", [scale])));
  const unbiased = g.mul(batch[1], g.div(count, g.op("Max", [g.sub(count, 1), 1])));
  const rate = 1 - floatOf(node, "momentum", 0.9);
  const rates = [rate, g.mul(g.mask("Greater", count, 1), rate)];
  [batch[0], unbiased].forEach((value, i) => {
    const old = running.get(names[i]);
    if (old) running.set(names[i], g.add(old, g.mul(g.sub(value, old), rates[i])));
  });
}

/** Noise becomes an input, so that it comes from the client's stream. Extends `shapes`. */
export function trainingGraph(graph: Graph, shapes: Shapes, statistics: string[]): TrainingGraph {
  const g = new Builder("training", graph);
  const noise: Noise[] = [];
  const running = new Map(statistics.map((name) => [name, name]));
  for (const node of graph.nodes) {
    const { x, y, reshapeLike, refuse } = new Site(g, node, [], shapes);
    const drawn = (draw: Noise["draw"]): string => {
      noise.push({ name: g.fresh(), count: counterFor(shapes, y), draw });
      const shaped = reshapeLike(noise.at(-1)!.name, x);
      shapes.set(shaped, shapes.get(y)!);
      return shaped;
    };
    if (node.op === "BatchNormalization") trainBatchNorm(g, node, running);
    else if (node.op === "Dropout") {
      const [ratio] = node.inputs[1]
        ? constantOf(graph, node.inputs[1]) ?? refuse("for a ratio that is not constant")
        : [0.5];
      if (ratio === 0) g.assign([y], "Identity", [x]);
      else g.assign([y], "Mul", [x, drawn(dropoutMask(ratio))]);
    } else if (node.op === "Bernoulli") {
      g.assign([y], "Identity", [g.mask("Less", drawn(drawEach(node)), x)]);
    } else if (NOISE_OPS.includes(node.op)) g.assign([y], "Identity", [drawn(drawEach(node))]);
    else g.push(node);
  }
  const outputs = [graph.outputs[0], ...[...running.values()].map((name) => ({ name }))];
  return { graph: g.finish({ outputs }), noise, statistics: running };
}

/** Brings a graph to one spelling of each operator, that of the opset that the rules use. */
import { InputError } from "../../core/errors.ts";
import { fromNumbers, type Tensor, tensor, zeros } from "../../core/tensor.ts";
import type { Attribute, Graph, Node } from "../../formats/onnx/model.ts";
import { Builder, type Operand } from "../builder.ts";
import { floatOf, graphOf, HINTS, intOf, intsOf, RECURRENT_OPS } from "../graph.ts";
import { DETACHED } from "../autodiff/backward.ts";
import { plainForm } from "../autodiff/modes.ts";

export const BASE_OPSET = 20;
const OLDEST_OPSET = 9;

/** Attributes that became inputs, in the inputs' order. */
const NOW_INPUTS: [op: RegExp, attributes: string[]][] = [
  [/^(Squeeze|Unsqueeze|Reduce.*)$/, ["axes"]],
  [/^Split$/, ["split"]],
  [/^Slice$/, ["starts", "ends", "axes"]],
  [/^Pad$/, ["pads", "value"]],
  [/^Clip$/, ["min", "max"]],
  [/^Dropout$/, ["ratio"]],
  [/^TopK$/, ["k"]],
];

function operandOf(value: Attribute | undefined): Operand {
  if (typeof value === "number") return [value];
  if (Array.isArray(value)) return value;
  return typeof value === "object" && "float" in value ? value.float : "";
}

function moveAttributes(g: Builder, node: Node): Node {
  const names = NOW_INPUTS.find(([op]) => op.test(node.op))?.[1] ?? [];
  if (!names.some((name) => name in node.attributes)) return node;
  const kept = Object.entries(node.attributes).filter(([name]) => !names.includes(name));
  const moved = names.map((name) => g.nameOf(operandOf(node.attributes[name])));
  return { ...node, inputs: [node.inputs[0], ...moved], attributes: Object.fromEntries(kept) };
}

/** What a `Constant` node holds. */
export function valueOf({ op, attributes }: Node): Tensor | undefined {
  const [value] = op === "Constant" ? Object.values(attributes) : [];
  if (typeof value === "number" || Array.isArray(value)) return tensor(value, "int64");
  if (typeof value !== "object") return undefined;
  if ("float" in value) return tensor(value.float);
  if ("floats" in value) return fromNumbers(value.floats, "float32", [value.floats.length]);
  return "tensor" in value ? value.tensor : undefined;
}

/** An element of a `SplitToSequence`, which an unoptimised export has for `split`, as a `Slice`. */
function slicePart(g: Builder, { inputs: [, position], outputs }: Node, split: Node): void {
  const [[x, lengths], axes] = [split.inputs, [intOf(split, "axis", 0)]];
  const start = g.reshape(position, [1]);
  const end = g.add(start, [1]);
  // `lengths` is either a list, or one length for all parts.
  const repeated = g.op("Tile", [g.reshape(lengths || [1], [-1]), end]);
  const edges = g.op("CumSum", [g.op("Concat", [[0], repeated], { axis: 0 }), tensor(0, "int64")]);
  const part = g.op("Slice", [
    x,
    g.op("Gather", [edges, start]),
    g.op("Gather", [edges, end]),
    axes,
  ]);
  if (lengths || intOf(split, "keepdims", 1)) g.assign(outputs, "Identity", [part]);
  else g.assign(outputs, "Squeeze", [part, axes]);
}

/** Noise of a given shape, as noise that is shaped like an input. */
export function withShapedNoise(g: Builder, node: Node): Node {
  if (node.op !== "RandomUniform" && node.op !== "RandomNormal") return node;
  const { shape: _, ...attributes } = node.attributes;
  const inputs = [g.define(zeros("float32", intsOf(node, "shape") ?? []))];
  return { ...node, op: `${node.op}Like`, inputs, attributes };
}

/** Before opset 11, the nearest element was the one before when enlarging, else the one after. */
function oldResize(g: Builder, { inputs: [x, scales], outputs, attributes }: Node): void {
  const settings = (rounding: string) => ({
    ...attributes,
    coordinate_transformation_mode: "asymmetric",
    nearest_mode: rounding,
  });
  if ((attributes.mode ?? "nearest") !== "nearest") {
    g.assign(outputs, "Resize", [x, "", scales], settings("floor"));
    return;
  }
  const smaller = g.op("Resize", [x, "", g.op("Min", [scales, 1])], settings("ceil"));
  g.assign(outputs, "Resize", [smaller, "", g.op("Max", [scales, 1])], settings("floor"));
}

/** Batch norm on fixed statistics is a scale and a shift for each channel. */
function fixedBatchNorm(g: Builder, node: Node): void {
  const [x, scale, bias, mean, variance] = node.inputs;
  const column = (value: string) => g.reshape(value, [-1, 1]);
  const factor = g.div(scale, g.op("Sqrt", [g.add(variance, floatOf(node, "epsilon", 1e-5))]));
  const centred = g.sub(g.reshape(x, [0, 0, -1]), column(mean));
  const flat = g.add(g.mul(centred, column(factor)), column(bias));
  g.assign([node.outputs[0]], "Reshape", [flat, g.op("Shape", [x])]);
}

/** Puts a node that passes no gradient before each input that is marked as detached. */
function withDetachedInputs(g: Builder, node: Node): Node {
  const { [HINTS.detachedInputs]: _, ...attributes } = node.attributes;
  const detached = intsOf(node, HINTS.detachedInputs) ?? [];
  const inputs = node.inputs.map((name, slot) =>
    detached.includes(slot) ? g.op("Identity", [name], { [DETACHED]: 1 }) : name
  );
  return { ...node, inputs, attributes };
}

/** The attributes that keep an operator's meaning, where a later opset changed a name or default. */
function keptMeaning({ op, attributes }: Node, opset: number): Record<string, Attribute> {
  if (op === "RoiAlign" && opset < 16) {
    return { coordinate_transformation_mode: "output_half_pixel" };
  }
  return op === "GridSample" && attributes.mode
    ? { mode: `${attributes.mode}`.replace(/^bi/, "") }
    : {};
}

function upgradeNode(g: Builder, node: Node, opset: number): void {
  const { op, inputs, outputs, attributes } = node;
  const constant = valueOf(node);
  const source = g.producer(inputs[0]);
  if (constant) g.define(constant, outputs[0]);
  else if (op === "SequenceAt" && source?.op === "SplitToSequence") slicePart(g, node, source);
  else if (op === "Split" && !inputs[1]) {
    g.push({ ...node, attributes: { ...attributes, num_outputs: outputs.length } });
  } else if (/^(Softmax|LogSoftmax|Hardmax)$/.test(op) && opset < 13) {
    // It used to run over all axes from `axis` on.
    const rows = g.op("Flatten", inputs, { axis: intOf(node, "axis", 1) });
    g.assign(outputs, "Reshape", [g.op(op, [rows]), g.op("Shape", inputs)]);
  } else if (op === "Upsample" || (op === "Resize" && opset < 11)) oldResize(g, node);
  else if (op === "Resize" && inputs[3]) g.push({ ...node, inputs: inputs.with(2, "") });
  else if (op === "Scatter") g.push({ ...node, op: "ScatterElements" });
  else if (op === "DFT" && opset < 20) {
    const { axis: _, ...rest } = attributes;
    g.assign(
      outputs,
      op,
      [inputs[0], inputs[1] ?? "", tensor(intOf(node, "axis", 1), "int64")],
      rest,
    );
  } else if (op === "GroupNormalization" && opset < 21) {
    // It used to have a scale and a bias for each group.
    const groups = g.reshape(inputs[0], [0, intOf(node, "num_groups", 1), -1]);
    const epsilon = { float: floatOf(node, "epsilon", 1e-5) };
    const flat = g.op("InstanceNormalization", inputs.with(0, groups), { epsilon });
    g.assign(outputs, "Reshape", [flat, g.op("Shape", [inputs[0]])]);
  } else if (attributes[HINTS.fixedStatistics]) fixedBatchNorm(g, node);
  else if (RECURRENT_OPS.includes(op)) {
    // The gradient rules read the hidden state of every step.
    g.push({ ...node, outputs: [outputs[0] || g.fresh(), ...outputs.slice(1)] });
  } else {
    const current = { ...node, attributes: { ...attributes, ...keptMeaning(node, opset) } };
    g.push(plainForm(g, withShapedNoise(g, current)));
  }
}

export function upgrade(graph: Graph, opset: number, label = "upgrade"): Graph {
  if (opset < OLDEST_OPSET) {
    throw new InputError(
      `it uses opset ${opset}, and the oldest that Covey reads is ${OLDEST_OPSET}. Export it again`,
    );
  }
  const g = new Builder(label, graph);
  graph.nodes.forEach((node, index) => {
    const attributes = Object.entries(node.attributes).map(([name, value]) => {
      const inner = graphOf(value);
      return [name, inner ? { graph: upgrade(inner, opset, `${label}/${index}/${name}`) } : value];
    });
    const bare = { ...node, attributes: Object.fromEntries(attributes), metadata: undefined };
    if (node.domain) g.push(bare);
    else upgradeNode(g, moveAttributes(g, withDetachedInputs(g, bare)), opset);
  });
  return g.finish({ values: [], metadata: undefined });
}

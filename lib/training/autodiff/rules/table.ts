import { type Node, TYPE_CODES } from "../../../formats/onnx/model.ts";
import { dataInputsOf, HINTS, intOf, intsOf, NOISE_OPS } from "../../graph.ts";
import { ACTIVATIONS } from "./activations.ts";
import { ARITHMETIC } from "./arithmetic.ts";
import { CONVOLUTION } from "./convolution.ts";
import { INDEXING } from "./indexing.ts";
import { LAYOUT } from "./layout.ts";
import { LINEAR } from "./linear.ts";
import { NORMALIZATION } from "./normalization.ts";
import { POOLING } from "./pooling.ts";
import { RECURRENT } from "./recurrent.ts";
import { REDUCTIONS } from "./reductions.ts";
import type { Rule } from "./rule.ts";

/** The gradient rule of each operator. */
export const RULES: ReadonlyMap<string, Rule> = new Map(Object.entries({
  ...ACTIVATIONS,
  ...ARITHMETIC,
  ...CONVOLUTION,
  ...INDEXING,
  ...LAYOUT,
  ...LINEAR,
  ...NORMALIZATION,
  ...POOLING,
  ...RECURRENT,
  ...REDUCTIONS,
}));

/** Operators whose output is a step function of their inputs, or noise. */
const NO_GRADIENT = new Set([
  ...["Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "IsInf", "IsNaN"],
  ...["And", "Or", "Not", "Xor", "ArgMax", "ArgMin", "NonZero", "OneHot", "Hardmax"],
  ...["Sign", "Floor", "Ceil", "Round", "Range", "ConstantOfShape", "EyeLike"],
  ...NOISE_OPS,
]);

/** Operators whose inputs after the first are settings or indices. */
const ONE_OPERAND = /^(Clip|Dropout|Expand|Gather.*|Pad|Reshape|Resize|Slice|Tile|Reduce.*)$/;

/** The inputs of a node through which a gradient can flow. */
export function operandsOf(source: Node): string[] {
  const detached = intsOf(source, HINTS.detachedInputs);
  const node = detached
    ? { ...source, inputs: source.inputs.map((name, slot) => detached.includes(slot) ? "" : name) }
    : source;
  const { float16, float32, float64 } = TYPE_CODES;
  if (NO_GRADIENT.has(node.op)) return [];
  if (node.op === "Cast" && ![float16, float32, float64].includes(intOf(node, "to", 0))) return [];
  if (node.op === "BatchNormalization") return node.inputs.slice(0, 3);
  return ONE_OPERAND.test(node.op) ? [node.inputs[0]] : dataInputsOf(node);
}

/** The operator's name, with its domain if that is not ONNX's own. */
export function operatorOf({ op, domain }: Node): string {
  return domain ? `${domain}.${op}` : op;
}

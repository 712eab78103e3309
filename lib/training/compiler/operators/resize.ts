/** Resizing by linear interpolation, or by repeating each element, and its gradient. */
import { range } from "../../graph.ts";
import { scalar, type Value, valueOf } from "../emitter.ts";
import { f } from "../formula.ts";
import { allocate, broadcast, entry, orderOf } from "../view.ts";
import { outputOf } from "./convolution.ts";
import type { Call, Operators } from "./operator.ts";

/** Along one axis, the output's element `to` gets `weight` times the input's element `from`. */
type Term = { from: number; to: number; weight: number };

/** Where an element of the output lies in the input. `scale` is the ratio of their lengths. */
const POSITIONS: Record<string, (to: number, scale: number, lengths: number[]) => number> = {
  asymmetric: (to, scale) => to / scale,
  half_pixel: (to, scale) => (to + 0.5) / scale - 0.5,
  pytorch_half_pixel: (to, scale, [, length]) => length > 1 ? (to + 0.5) / scale - 0.5 : 0,
  align_corners: (to, _, [before, after]) => after > 1 ? to * (before - 1) / (after - 1) : 0,
};

function termsOf({ node, int, refuse }: Call, scale: number, lengths: number[]): Term[] {
  const { mode = "nearest", coordinate_transformation_mode: placing = "half_pixel" } =
    node.attributes;
  // Which element is the nearest can turn on rounding, except in this form, which is PyTorch's.
  const repeats = mode === "nearest" && placing === "asymmetric" &&
    node.attributes.nearest_mode === "floor" && Number.isInteger(scale);
  const position = POSITIONS[`${placing}`];
  if (!repeats && (mode !== "linear" || !position || int("antialias", 0))) refuse("in this mode");
  return range(0, lengths[1]).flatMap((to) => {
    const at = Math.min(Math.max(position(to, scale, lengths), 0), lengths[0] - 1);
    const [from, past] = [Math.floor(at), repeats ? 0 : at % 1];
    return [{ from, to, weight: 1 - past }, { from: from + 1, to, weight: past }];
  }).filter(({ weight }) => weight > 0);
}

/** Resizes `value`, or with `back` applies the transposed map to the gradient of the result. */
function resize(call: Call, value: Value, back: boolean): Value {
  const { e, node, x, inputs, setting, refuse } = call;
  const { axes, keep_aspect_ratio_policy: policy = "stretch" } = node.attributes;
  if (axes || policy !== "stretch") refuse("with axes or a kept aspect ratio");
  const scales = inputs[3] ? undefined : setting(2);
  if (scales && scales[0] !== 1) refuse("along the batch axis");
  return outputOf(call).shape.reduce((result: Value, length, axis) => {
    const lengths = [x.shape[axis], length];
    const scale = scales?.[axis] ?? length / lengths[0];
    if (scale === 1) return result;
    if (length === lengths[0]) refuse("that scales an axis and keeps its length");
    const source = e.view(result);
    const target = allocate(source.shape.with(axis, lengths[back ? 0 : 1]), orderOf(source));
    e.loop(target, 0);
    for (const { from, to, weight } of termsOf(call, scale, lengths)) {
      const read = entry(source, axis, back ? to : from);
      const factor = broadcast(e.view(scalar(weight)), read.shape);
      e.loop(entry(target, axis, back ? from : to), f.mul(read, factor), "add");
    }
    return valueOf(target);
  }, value);
}

export const RESIZE: Operators = {
  Resize: (call) => resize(call, call.x, false),
  ResizeGradient: (call) => resize(call, call.inputs[4], true),
};

/** Convolutions and their gradients, with the channels innermost and no work spent on padding. */
import { elementCount } from "../../../core/tensor.ts";
import type { Node } from "../../../formats/onnx/model.ts";
import { type Window, windowOf } from "../../autodiff/window.ts";
import { HINTS, intOf, intsOf, range } from "../../graph.ts";
import { contract, LANES } from "../contract.ts";
import { type Emitter, type PendingProduct, scalar, type Value, valueOf } from "../emitter.ts";
import { f } from "../formula.ts";
import { type Index, inRegion, regionsOf } from "../regions.ts";
import { reshape, type View } from "../view.ts";
import { pad, sliceOf } from "./layout.ts";
import type { Call, Operators } from "./operator.ts";

/** With fewer channels than this, the boxes around padding are too small, and the image is padded. */
const FEW_CHANNELS = 16;

/** The order in memory of an image's axes. */
export function channelsLast(rank: number): number[] {
  return [0, ...range(2, rank), 1];
}

/** The share of the lanes that a row of this length uses. */
function filling(length: number): number {
  return length / (LANES * Math.ceil(length / LANES));
}

/** The order in memory of a kernel, and of an image whose batch is innermost. */
export function firstAxisLast(rank: number): number[] {
  return [...range(1, rank), 0];
}

/** The image, the kernel and the layer's output, by the index that counts their spatial axes. */
type Parts<T> = Record<Index, T>;

/** The image with zeros around it, and the window that slides over that. */
function withPadding(e: Emitter, image: View, window: Window): [View, Window] {
  const [before, after] = [window.before, window.after]
    .map((side) => side.map((length) => Math.max(length, 0)));
  const padded = e.copyOnce(
    image,
    `padded ${before} ${after}`,
    () => e.view(pad(e, valueOf(image), [0, 0, ...before], [0, 0, ...after], scalar(0))),
  );
  const rest = window.before.map((length, axis) => length - before[axis]);
  return [padded, { ...window, image: padded.shape.slice(2), before: rest }];
}

/** Spreads each part over `[batch, group, filter, channel, ...its spatial axes]`. */
function spread(parts: Parts<View>, groups: number): Parts<View> {
  const [batch] = parts.place.shape;
  const [filters, channels] = [parts.tap.shape[0] / groups, parts.tap.shape[1]];
  const lead = [batch, groups, filters, channels];
  const without = (view: View, missing: number): View => {
    const spatial = view.shape.slice(2);
    const { strides } = reshape(view, [...lead.toSpliced(missing, 1), ...spatial])!;
    return { ...view, shape: [...lead, ...spatial], strides: strides.toSpliced(missing, 0, 0) };
  };
  return {
    tap: without(parts.tap, 0),
    place: without(parts.place, 2),
    stop: without(parts.stop, 3),
  };
}

/** The kernel without the outer taps that meet only padding, and the window of what is left. */
function withoutIdleTaps(e: Emitter, kernel: Value, window: Window): [Value, Window] {
  const { image, stops, strides, dilations } = window;
  const before = [...window.before];
  const used = image.reduce((value, length, axis) => {
    const lastStop = (stops[axis] - 1) * strides[axis];
    const first = Math.max(Math.ceil((before[axis] - lastStop) / dilations[axis]), 0);
    const end = Math.min(Math.ceil((before[axis] + length) / dilations[axis]), window.kernel[axis]);
    if (end <= first) return value;
    before[axis] -= first * dilations[axis];
    return sliceOf(e, value, 2 + axis, first, end - first);
  }, kernel);
  return [used, { ...window, kernel: used.shape.slice(2), before }];
}

/** Computes the part `kept` of a convolution from the other two. Of that part it reads the shape. */
function convolve(e: Emitter, node: Node, kept: Index, parts: Parts<Value>): Value {
  const [image, stops, kernel] = [parts.place.shape, parts.stop.shape, parts.tap.shape];
  let window = windowOf(node, image.slice(2), stops.slice(2), kernel.slice(2));
  const groups = intOf(node, "group", 1);
  const depthwise = groups > 1 && groups === kernel[0] && kernel[1] === 1;

  let { tap } = parts;
  if (kept !== "tap") [tap, window] = withoutIdleTaps(e, tap, window);

  // Vectors run along the channels, or along the batch if that fills them better. The batch also
  // saves the input's gradient from transposing a kernel that is larger than the images.
  const [batch, channels] = parts[kept].shape;
  const isNarrow = kept !== "tap" && channels < LANES && filling(batch) > filling(channels);
  const byBatch = isNarrow || kept === "place" && !depthwise && filling(batch) === 1 &&
      elementCount(tap.shape) > 2 * (elementCount(image) + elementCount(stops));
  const order = (byBatch || kept === "tap" ? firstAxisLast : channelsLast)(image.length);
  const laidOut = (value: Value, innermost?: number) =>
    byBatch ? e.arranged(value, order) : e.view(value, innermost);

  const views: Partial<Parts<View>> = {};
  if (kept !== "tap") views.tap = e.view(tap, kept === "stop" || depthwise || byBatch ? 0 : 1);
  if (kept !== "stop") views.stop = laidOut(parts.stop, 1);
  if (kept !== "place" && image[1] < FEW_CHANNELS && !depthwise) {
    [views.place, window] = withPadding(e, laidOut(parts.place), window);
  } else if (kept !== "place") views.place = laidOut(parts.place, 1);

  const write: PendingProduct["write"] = (target, scale, accumulate) => {
    const all = spread({ ...views, [kept]: target } as Parts<View>, groups);
    const others = (["place", "tap", "stop"] as const).filter((index) => index !== kept);
    for (const region of regionsOf(window, kept)) {
      const part = (index: Index) => inRegion(all[index], index, region);
      contract(e, part(kept), others.map(part), scale, accumulate);
    }
  };
  const source = { order, innermost: order.slice(-1), scale: scalar(1), write };
  const result = { shape: parts[kept].shape, whole: false, source };
  return byBatch && !isNarrow ? valueOf(e.arranged(result, channelsLast(image.length))) : result;
}

/** Stands in for a node's output, whose lengths after the batch were measured at load. */
export function outputOf({ node, x, refuse }: Call): Value {
  const sample = intsOf(node, HINTS.sampleShape) ?? refuse("along the batch axis");
  return { shape: [x.shape[0], ...sample], whole: false, source: 0 };
}

function withBias({ e, inputs: [, , bias] }: Call, y: Value): Value {
  if (!bias) return y;
  return e.map(f.add, [y, e.reshape(bias, y.shape.slice(1).map((n, axis) => axis ? 1 : n))]);
}

/** The three operators of a layer whose input is the part `input`, and whose output is `output`. */
function layer(op: string, input: Index, output: Index): Operators {
  const compute = (call: Call, kept: Index): Value => {
    const { e, node, inputs: [x, tap, dy] } = call;
    const parts = { [input]: x, tap, [output]: kept === output ? outputOf(call) : dy };
    return convolve(e, { ...node, op }, kept, parts as Parts<Value>);
  };
  return {
    [op]: (call) => withBias(call, compute(call, output)),
    [`${op}InputGradient`]: (call) => compute(call, input),
    [`${op}KernelGradient`]: (call) => compute(call, "tap"),
  };
}

export const CONVOLUTION: Operators = {
  ...layer("Conv", "place", "stop"),
  ...layer("ConvTranspose", "stop", "place"),
};

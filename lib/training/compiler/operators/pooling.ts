/** Max and average pooling, and their gradients. */
import { elementCount } from "../../../core/tensor.ts";
import { type Window, windowOf } from "../../autodiff/window.ts";
import { intsOf, range } from "../../graph.ts";
import { constant, type Emitter, type Value, valueOf } from "../emitter.ts";
import { f, type Formula } from "../formula.ts";
import { type Combine, STARTS } from "../instructions.ts";
import { type Index, inRegion, regionsOf } from "../regions.ts";
import { allocate, broadcast, constantView, orderOf, type View } from "../view.ts";
import { channelsLast, outputOf } from "./convolution.ts";
import type { Call, Operators } from "./operator.ts";

/** Fewer channels than this do not fill the narrowest vector. */
const LEAST_CHANNELS = 4;

function windowIn(call: Call): Window {
  const { node, x } = call;
  const stops = outputOf(call).shape.slice(2);
  return windowOf(node, x.shape.slice(2), stops, intsOf(node, "kernel_shape")!);
}

/** Gives a view's part in the present region. `index` counts the view's spatial axes. */
type Part = (view: View, index: Index) => View;

/** Combines into `target` a term for each stop and tap. */
function slide(
  e: Emitter,
  window: Window,
  [target, index]: [View, Index],
  combine: Combine,
  term: (part: Part) => Formula,
): View {
  e.loop(target, STARTS[combine]);
  for (const region of regionsOf(window, "stop")) {
    const part: Part = (view, by) => inRegion(view, by, region);
    e.loop(part(target, index), term(part), combine);
  }
  return target;
}

/** The layer's input. Windows would skip through its rows, so vectors run along the channels. */
function imageOf({ e, x }: Call): View {
  const image = e.view(x);
  const isAlongRows = orderOf(image).at(-1)! >= 2;
  if (!isAlongRows || x.shape[1] < LEAST_CHANNELS) return image;
  return e.arranged(valueOf(image), channelsLast(x.shape.length));
}

/** A new tensor for the layer's output, laid out like `image`. */
function allocateOutput(call: Call, image: View): View {
  return allocate(outputOf(call).shape, orderOf(image));
}

/** How many elements each stop averages. With `count_include_pad`, declared padding counts too. */
function divisors({ node, int, refuse }: Call, window: Window): Value {
  if (int("count_include_pad", 0) && `${node.attributes.auto_pad}`.startsWith("SAME")) {
    refuse("that counts automatic padding");
  }
  const { image, stops, kernel, strides, dilations, before } = window;
  const counts = image.map((length, axis) => {
    const declared = intsOf(node, "pads")?.[image.length + axis] ?? 0;
    const [first, end] = int("count_include_pad", 0) ? [-Infinity, length + declared] : [0, length];
    return range(0, stops[axis]).map((stop) =>
      range(0, kernel[axis]).map((tap) =>
        stop * strides[axis] + tap * dilations[axis] - before[axis]
      )
        .filter((place) => place >= first && place < end).length || 1
    );
  });
  return constant(
    counts.reduce((all, along) => all.flatMap((a) => along.map((b) => a * b))),
    stops,
  );
}

export const POOLING: Operators = {
  MaxPool: (call) => {
    const [{ e }, image] = [call, imageOf(call)];
    const y = allocateOutput(call, image);
    return valueOf(
      slide(e, windowIn(call), [y, "stop"], "max", (part) => part(image, "place")),
    );
  },
  // Of the taps that tie for the largest element, the first gets the gradient.
  MaxPoolGradient: (call) => {
    const { e, inputs } = call;
    const [window, x, y] = [windowIn(call), imageOf(call), e.view(inputs[1])];
    const dy = e.arranged(inputs[2], orderOf(y));
    const count = elementCount(window.kernel);
    const numbers = constantView(Float32Array.from(range(0, count)), window.kernel);
    const taps = broadcast(numbers, [...x.shape.slice(0, 2), ...window.kernel]);
    const chosen = slide(
      e,
      window,
      [allocateOutput(call, x), "stop"],
      "min",
      (part) => f.select(f.equal(part(x, "place"), part(y, "stop")), part(taps, "tap"), Infinity),
    );
    return valueOf(slide(
      e,
      window,
      [allocate(x.shape, orderOf(x)), "place"],
      "add",
      (part) => f.select(f.equal(part(chosen, "stop"), part(taps, "tap")), part(dy, "stop"), 0),
    ));
  },
  AveragePool: (call) => {
    const [{ e }, window, image] = [call, windowIn(call), imageOf(call)];
    const y = allocateOutput(call, image);
    slide(e, window, [y, "stop"], "add", (part) => part(image, "place"));
    return e.map(f.div, [valueOf(y), divisors(call, window)]);
  },
  AveragePoolGradient: (call) => {
    const [{ e, x, inputs }, window] = [call, windowIn(call)];
    const order = orderOf(imageOf(call));
    const shares = e.arranged(e.map(f.div, [inputs[2], divisors(call, window)]), order);
    const dx = allocate(x.shape, order);
    return valueOf(slide(e, window, [dx, "place"], "add", (part) => part(shares, "stop")));
  },
};

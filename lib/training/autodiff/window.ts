/** The geometry that convolution and pooling share. */
import { elementCount } from "../../core/tensor.ts";
import type { Node } from "../../formats/onnx/model.ts";
import { intsOf } from "../graph.ts";

/** A window that slides over an image. Each list has an entry for each spatial axis. */
export interface Window {
  image: number[];
  /** How many places the window stops at. */
  stops: number[];
  kernel: number[];
  strides: number[];
  dilations: number[];
  /** The padding before the image. Negative if the first stop lies within it. */
  before: number[];
  /** How far the last stop reaches past the image. Negative if it leaves some unread. */
  after: number[];
}

export function windowOf(node: Node, image: number[], stops: number[], kernel: number[]): Window {
  const strides = intsOf(node, "strides") ?? image.map(() => 1);
  const dilations = intsOf(node, "dilations") ?? image.map(() => 1);
  const overhang = image.map((length, i) =>
    (stops[i] - 1) * strides[i] + (kernel[i] - 1) * dilations[i] + 1 - length
  );
  // A transposed convolution pads its result after `output_padding` has lengthened it.
  const extra = intsOf(node, "output_padding") ?? image.map(() => 0);
  const { auto_pad: automatic, output_shape: wanted } = node.attributes;
  const before = overhang.map((length, i) => {
    // As in ONNX Runtime: it may be negative, and a pooling's does not count dilations.
    const reach = node.op === "Conv" ? (kernel[i] - 1) * dilations[i] + 1 : kernel[i];
    const total = node.op === "ConvTranspose"
      ? Math.max(length + extra[i], 0)
      : (Math.ceil(image[i] / strides[i]) - 1) * strides[i] + reach - image[i];
    if (automatic === "SAME_UPPER") return Math.trunc(total / 2);
    if (automatic === "SAME_LOWER" || wanted) return Math.trunc((total + 1) / 2);
    return intsOf(node, "pads")?.[i] ?? 0;
  });
  const after = overhang.map((total, i) => total - before[i]);
  return { image, stops, kernel, strides, dilations, before, after };
}

/** ONNX's `pads` for a window. */
export function padsOf({ before, after }: Window): number[] {
  return [...before, ...after.map((length) => Math.max(length, 0))];
}

/**
 * The place in the flattened image that each tap of the kernel reads at each stop, as
 * `[taps, stops]`. Padding is -1.
 */
export function placesOf({ image, stops, kernel, strides, dilations, before }: Window): Int32Array {
  const stopCount = elementCount(stops);
  return new Int32Array(elementCount(kernel) * stopCount).map((_, index) => {
    let [tap, stop, place, scale] = [Math.floor(index / stopCount), index % stopCount, 0, 1];
    for (let i = image.length - 1; i >= 0; i--) {
      const at = stop % stops[i] * strides[i] + tap % kernel[i] * dilations[i] - before[i];
      if (at < 0 || at >= image[i]) return -1;
      place += at * scale;
      scale *= image[i];
      tap = Math.floor(tap / kernel[i]);
      stop = Math.floor(stop / stops[i]);
    }
    return place;
  });
}

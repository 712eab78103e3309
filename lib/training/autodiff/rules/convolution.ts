/** Convolutions in any number of dimensions, with stride, padding, dilation and groups. */
import type { Attribute } from "../../../formats/onnx/model.ts";
import { range } from "../../graph.ts";
import { padsOf, type Window, windowOf } from "../window.ts";
import type { Rule, Rules, Site } from "./rule.ts";

/**
 * The kernel's gradient is a convolution too: of the image with the gradient at each stop, summed
 * over the batch where the layer sums over channels, and with strides and dilations swapped.
 */
function kernelGradient(site: Site, window: Window, image: string, atStops: string): string {
  const { g, inputs: [, kernel], int, lengths } = site;
  const [group, depth] = [int("group", 1), lengths(kernel)[1]];
  const spatial = range(2, 2 + window.image.length);
  const grouped = g.reshape(image, [0, group, depth, -1]);
  const byChannel = g.reshape(g.transpose(grouped, [2, 1, 0, 3]), [depth, -1, ...window.image]);
  const wide = g.op("Conv", [byChannel, g.transpose(atStops, [1, 0, ...spatial])], {
    group,
    strides: window.dilations,
    dilations: window.strides,
    pads: padsOf(window),
  });
  const exact = window.after.every((length) => length >= 0)
    ? wide
    : g.op("Slice", [wide, spatial.map(() => 0), window.kernel, spatial]);
  // The runtime cannot always infer this shape, and a `Scan` needs it.
  return site.reshapeLike(g.transpose(exact, [1, 0, ...spatial]), kernel);
}

function attributesOf({ int }: Site, window: Window): Record<string, Attribute> {
  const { strides, dilations } = window;
  return { group: int("group", 1), strides, dilations, pads: padsOf(window) };
}

export function biasGradient({ g, y, dy, rank }: Site): string {
  return g.reduce("ReduceSum", dy, [0, ...range(2, rank(y))], false);
}

const Conv: Rule = (site) => {
  const { g, node, inputs: [x, kernel], y, dy, lengths } = site;
  const whole = windowOf(node, lengths(x, 2), lengths(y, 2), lengths(kernel, 2));
  // What lies before the first stop is cut off the image, and has no gradient.
  const unread = whole.before.map((length) => Math.max(-length, 0));
  const padStart = (value: string, pads: number[]) =>
    pads.some(Boolean) ? g.op("Pad", [value, [0, 0, ...pads, 0, 0, ...pads.map(() => 0)]]) : value;
  const window = {
    ...whole,
    image: whole.image.map((length, i) => length - unread[i]),
    before: whole.before.map((length, i) => length + unread[i]),
  };
  const dx = g.op("ConvTranspose", [dy, kernel], {
    ...attributesOf(site, window),
    output_padding: window.after.map((length) => Math.max(-length, 0)),
  });
  const image = padStart(x, unread.map((length) => -length));
  return [padStart(dx, unread), kernelGradient(site, window, image, dy), biasGradient(site)];
};

const ConvTranspose: Rule = (site) => {
  const { g, node, inputs: [x, kernel], y, dy, lengths } = site;
  const window = windowOf(node, lengths(y, 2), lengths(x, 2), lengths(kernel, 2));
  const wide = g.op("Conv", [dy, kernel], attributesOf(site, window));
  const spatial = range(2, 2 + window.stops.length);
  const dx = g.op("Slice", [wide, spatial.map(() => 0), window.stops, spatial]);
  return [dx, kernelGradient(site, window, dy, x), biasGradient(site)];
};

export const CONVOLUTION: Rules = { Conv, ConvTranspose };

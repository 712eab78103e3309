/** Activations. At a kink, each takes the side that PyTorch takes. */
import type { Builder, Operand } from "../../builder.ts";
import { pointwise, type Rules, type Site } from "./rule.ts";

/** `above` where x > 0, else `below`. Both must be finite everywhere. */
function bySign({ g, x }: Site, above: number, below: Operand): string {
  const positive = g.mask("Greater", x, 0);
  return g.add(g.mul(positive, above), g.mul(g.sub(1, positive), below));
}

function between(g: Builder, x: string, low: number, high: number): string {
  return g.mul(g.mask("Greater", x, low), g.mask("Less", x, high));
}

/** The derivative of tanh, from its value. */
function tanhSlope(g: Builder, tanh: string): string {
  return g.sub(1, g.mul(tanh, tanh));
}

function exactGelu({ g, x }: Site): string {
  const cdf = g.mul(g.add(g.op("Erf", [g.mul(x, Math.SQRT1_2)]), 1), 0.5);
  const bell = g.op("Exp", [g.mul(g.mul(x, x), -0.5)]);
  return g.add(cdf, g.mul(g.mul(x, bell), 1 / Math.sqrt(2 * Math.PI)));
}

/** Of x/2 · (1 + tanh(u)), where u = √(2/π) · (x + 0.044715 x³). */
function tanhGelu({ g, x }: Site): string {
  const [linear, cubic] = [Math.sqrt(2 / Math.PI), Math.sqrt(2 / Math.PI) * 0.044715];
  const square = g.mul(x, x);
  const tanh = g.op("Tanh", [g.mul(x, g.add(g.mul(square, cubic), linear))]);
  const inner = g.mul(x, g.add(g.mul(square, 3 * cubic), linear));
  return g.mul(g.add(g.add(tanh, 1), g.mul(tanhSlope(g, tanh), inner)), 0.5);
}

export const ACTIVATIONS: Rules = {
  Relu: pointwise(({ g, y }) => g.mask("Greater", y, 0)),
  LeakyRelu: pointwise((site) => bySign(site, 1, site.float("alpha", 0.01))),
  PRelu: (site) => {
    const { g, inputs: [x, slope], dy, unbroadcast } = site;
    return [g.mul(dy, bySign(site, 1, slope)), unbroadcast(g.mul(dy, g.op("Min", [x, 0])), slope)];
  },
  Elu: pointwise((site) => bySign(site, 1, site.g.add(site.y, site.float("alpha", 1)))),
  Celu: pointwise((site) => {
    const { g, y, float } = site;
    return bySign(site, 1, g.add(g.div(y, float("alpha", 1)), 1));
  }),
  Selu: pointwise((site) => {
    const [alpha, gamma] = [site.float("alpha", 1.67326324), site.float("gamma", 1.05070099)];
    return bySign(site, gamma, site.g.add(site.y, alpha * gamma));
  }),
  ThresholdedRelu: pointwise(({ g, x, float }) => g.mask("Greater", x, float("alpha", 1))),
  Shrink: pointwise(({ g, x, float }) => g.mask("Greater", g.op("Abs", [x]), float("lambd", 0.5))),
  // ReLU6 and Hardtanh pass nothing on at a bound, so neither does this.
  Clip: pointwise(({ g, inputs: [x, low, high] }) =>
    g.mul(g.mask("Greater", x, low || -Infinity), g.mask("Less", x, high || Infinity))
  ),

  Sigmoid: pointwise(({ g, y }) => g.mul(y, g.sub(1, y))),
  HardSigmoid: pointwise(({ g, y, float }) => g.mul(between(g, y, 0, 1), float("alpha", 0.2))),
  HardSwish: pointwise(({ g, x }) =>
    g.add(g.mul(between(g, x, -3, 3), g.add(g.div(x, 3), 0.5)), g.mask("GreaterOrEqual", x, 3))
  ),
  Tanh: pointwise(({ g, y }) => tanhSlope(g, y)),
  Softplus: pointwise(({ g, x }) => g.op("Sigmoid", [x])),
  Softsign: ({ g, x, dy }) => {
    const denominator = g.add(g.op("Abs", [x]), 1);
    return [g.div(dy, g.mul(denominator, denominator))];
  },
  Gelu: pointwise((site) =>
    site.node.attributes.approximate === "tanh" ? tanhGelu(site) : exactGelu(site)
  ),
  Swish: pointwise(({ g, x, y, float }) => {
    const alpha = float("alpha", 1);
    const gate = g.op("Sigmoid", [g.mul(x, alpha)]);
    return g.add(gate, g.mul(g.mul(y, alpha), g.sub(1, gate)));
  }),
  Mish: pointwise(({ g, x }) => {
    const tanh = g.op("Tanh", [g.op("Softplus", [x])]);
    return g.add(tanh, g.mul(g.mul(x, g.op("Sigmoid", [x])), tanhSlope(g, tanh)));
  }),

  Softmax: ({ g, y, dy, axis }) => {
    const weighted = g.mul(dy, y);
    return [g.sub(weighted, g.mul(y, g.reduce("ReduceSum", weighted, [axis(-1)])))];
  },
  LogSoftmax: ({ g, y, dy, axis }) => [
    g.sub(dy, g.mul(g.op("Exp", [y]), g.reduce("ReduceSum", dy, [axis(-1)]))),
  ],
};

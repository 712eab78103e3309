/** Elementwise arithmetic, with broadcasting. */
import { TYPE_CODES } from "../../../formats/onnx/model.ts";
import { constantOf } from "../../graph.ts";
import { pointwise, type Rule, type Rules } from "./rule.ts";

/** Sums each gradient back to the shape of its input. */
function broadcasting(rule: Rule): Rule {
  return (site) =>
    rule(site).map((gradient, slot) => gradient && site.unbroadcast(gradient, site.inputs[slot]));
}

/** Inputs that tie share the gradient evenly, as in `torch.maximum`. */
const extreme = broadcasting(({ g, inputs, y, dy }) => {
  const masks = inputs.map((input) => g.mask("Equal", input, y));
  const share = g.div(dy, masks.reduce((a, b) => g.add(a, b)));
  return masks.map((mask) => g.mul(share, mask));
});

export const ARITHMETIC: Rules = {
  Identity: ({ dy }) => [dy],
  CastLike: ({ dy }) => [dy],
  Cast: ({ dy, int, refuse }) =>
    int("to", 0) === TYPE_CODES.float32 ? [dy] : refuse("for types other than float32"),

  Add: broadcasting(({ dy }) => [dy, dy]),
  Sum: broadcasting(({ inputs, dy }) => inputs.map(() => dy)),
  Mean: broadcasting(({ g, inputs, dy }) => inputs.map(() => g.div(dy, inputs.length))),
  Sub: broadcasting(({ g, dy }) => [dy, g.op("Neg", [dy])]),
  Mul: broadcasting(({ g, inputs: [a, b], dy }) => [g.mul(dy, b), g.mul(dy, a)]),
  Div: broadcasting(({ g, inputs: [, b], y, dy }) => {
    const da = g.div(dy, b);
    return [da, g.op("Neg", [g.mul(da, y)])];
  }),
  Pow: broadcasting(({ g, inputs: [base, exponent], y, dy }) => {
    const power = g.float(exponent);
    const squared = constantOf(g.base, exponent)?.every((value) => value === 2);
    const lowered = squared ? base : g.op("Pow", [base, g.sub(power, 1)]);
    // 0 to any power stays 0, so a base of 0 counts as 1 in the logarithm.
    const log = g.op("Log", [g.add(base, g.mask("Equal", base, 0))]);
    return [g.mul(g.mul(dy, power), lowered), g.mul(g.mul(dy, y), log)];
  }),
  // y = a − q · b, where q is a whole number.
  Mod: broadcasting(({ g, inputs: [a, b], y, dy }) => [
    dy,
    g.mul(dy, g.op("Round", [g.div(g.sub(y, a), b)])),
  ]),
  Max: extreme,
  Min: extreme,
  Where: broadcasting(({ g, inputs: [condition], dy }) => [
    undefined,
    g.op("Where", [condition, dy, 0]),
    g.op("Where", [condition, 0, dy]),
  ]),

  Neg: ({ g, dy }) => [g.op("Neg", [dy])],
  Abs: pointwise(({ g, x }) => g.op("Sign", [x])),
  Reciprocal: pointwise(({ g, y }) => g.op("Neg", [g.mul(y, y)])),
  Sqrt: pointwise(({ g, y }) => g.div(0.5, y)),
  Exp: pointwise(({ y }) => y),
  Log: ({ g, x, dy }) => [g.div(dy, x)],
  Sin: pointwise(({ g, x }) => g.op("Cos", [x])),
  Cos: pointwise(({ g, x }) => g.op("Neg", [g.op("Sin", [x])])),
  Tan: pointwise(({ g, y }) => g.add(1, g.mul(y, y))),
  Asin: ({ g, x, dy }) => [g.div(dy, g.op("Sqrt", [g.sub(1, g.mul(x, x))]))],
  Acos: ({ g, x, dy }) => [g.div(g.op("Neg", [dy]), g.op("Sqrt", [g.sub(1, g.mul(x, x))]))],
  Atan: ({ g, x, dy }) => [g.div(dy, g.add(1, g.mul(x, x)))],
  Sinh: pointwise(({ g, x }) => g.op("Cosh", [x])),
  Cosh: pointwise(({ g, x }) => g.op("Sinh", [x])),
  Asinh: ({ g, x, dy }) => [g.div(dy, g.op("Sqrt", [g.add(g.mul(x, x), 1)]))],
  Acosh: ({ g, x, dy }) => [g.div(dy, g.op("Sqrt", [g.sub(g.mul(x, x), 1)]))],
  Atanh: ({ g, x, dy }) => [g.div(dy, g.sub(1, g.mul(x, x)))],
  Erf: pointwise(({ g, x }) =>
    g.mul(g.op("Exp", [g.op("Neg", [g.mul(x, x)])]), 2 / Math.sqrt(Math.PI))
  ),
};

/** Arithmetic, comparisons, activations and casts. */
import { TYPE_CODES } from "../../../formats/onnx/model.ts";
import { constant, scalar, type Value } from "../emitter.ts";
import { f, type Formula, type Operation } from "../formula.ts";
import type { Call, Operator, Operators } from "./operator.ts";

const { abs, add, atMost, div, equal, exp, less, max, min, mul, neg, select, sub, tanh } = f;

export function sigmoid(x: Formula): Formula {
  return div(1, add(1, exp(neg(x))));
}

function softplus(x: Formula): Formula {
  return add(max(x, 0), f.log1p(exp(neg(abs(x)))));
}

/** Formula 7.1.26 of Abramowitz and Stegun, which is within 1.5e-7. */
function erf(x: Formula): Formula {
  const t = div(1, add(1, mul(abs(x), 0.3275911)));
  const series = [-1.453152027, 1.421413741, -0.284496736, 0.254829592]
    .reduce((sum, factor) => mul(add(sum, factor), t), mul(t, 1.061405429));
  return mul(sub(1, mul(series, exp(neg(mul(x, x))))), select(less(x, 0), -1, 1));
}

function gelu(x: Formula, { node }: Call): Formula {
  const cubic = mul(x, add(1, mul(mul(x, x), 0.044715)));
  const gate = node.attributes.approximate === "tanh"
    ? tanh(mul(cubic, Math.sqrt(2 / Math.PI)))
    : erf(mul(x, Math.SQRT1_2));
  return mul(mul(x, 0.5), add(gate, 1));
}

const bySign = (x: Formula, below: Formula) => select(less(x, 0), below, x);
const elu = (x: Formula, alpha: number, inner = x) => bySign(x, mul(sub(exp(inner), 1), alpha));
const ramp = (x: Formula, slope: number, at: number) => min(max(add(mul(x, slope), at), 0), 1);

/** Functions that are cheap, and read their input once. */
const SIMPLE: Record<string, (x: Formula) => Formula> = {
  Relu: (x) => max(x, 0),
  Reciprocal: (x) => div(1, x),
  Sigmoid: sigmoid,
  ...Object.fromEntries(
    ["Neg", "Abs", "Sqrt", "Floor", "Ceil", "Exp", "Tanh", "Log", "Sin", "Cos", "Tan", "Asin"]
      .concat("Round", "Acos", "Atan", "Sinh", "Cosh", "Asinh", "Acosh", "Atanh")
      .map((op) => [op, f[op.toLowerCase() as Operation]]),
  ),
};

/** Functions that may read their input several times. */
const COMPOSITE: Record<string, (x: Formula, call: Call) => Formula> = {
  Sign: (x) => sub(less(0, x), less(x, 0)),
  Erf: erf,
  Gelu: gelu,
  Softplus: softplus,
  Softsign: (x) => div(x, add(abs(x), 1)),
  Mish: (x) => mul(x, tanh(softplus(x))),
  Swish: (x, { float }) => mul(x, sigmoid(mul(x, float("alpha", 1)))),
  LeakyRelu: (x, { float }) => bySign(x, mul(x, float("alpha", 0.01))),
  Elu: (x, { float }) => elu(x, float("alpha", 1)),
  Celu: (x, { float }) => elu(x, float("alpha", 1), div(x, float("alpha", 1))),
  Selu: (x, { float }) => mul(elu(x, float("alpha", 1.67326324)), float("gamma", 1.05070099)),
  HardSigmoid: (x, { float }) => ramp(x, float("alpha", 0.2), float("beta", 0.5)),
  HardSwish: (x) => mul(x, ramp(x, 1 / 6, 0.5)),
  ThresholdedRelu: (x, { float }) => select(less(float("alpha", 1), x), x, 0),
};

/** Operators whose result is boolean. */
const LOGICAL: Record<string, (a: Formula, b: Formula) => Formula> = {
  Less: less,
  LessOrEqual: atMost,
  Greater: (a, b) => less(b, a),
  GreaterOrEqual: (a, b) => atMost(b, a),
  Equal: equal,
  And: min,
  Or: max,
  Xor: (a, b) => abs(sub(a, b)),
  Not: (a) => sub(1, a),
  IsNaN: (a) => sub(1, equal(a, a)),
};

/** float32 holds integers only up to 2²⁴, so arithmetic on them must be done before the step. */
function arithmetic(operator: Operator): Operator {
  return (call) => {
    const { e, x, inputs, refuse } = call;
    if (x.whole && !inputs.every((input) => e.known(input))) refuse("on integers in the data");
    return operator(call);
  };
}

const Pow: Operator = ({ e, x, inputs: [, exponent] }) => {
  const power = exponent.shape.length === 0 ? e.known(exponent)?.[0] : undefined;
  if (power === 1) return x;
  if (power === 2) return e.map((a) => mul(a, a), [e.share(x)], x.whole);
  if (power === 3) return e.map((a) => mul(mul(a, a), a), [e.share(x)], x.whole);
  return e.map((a, b) => x.whole ? f.trunc(f.pow(a, b)) : f.pow(a, b), [x, exponent], x.whole);
};

const Mod: Operator = ({ e, x, inputs, int, refuse }) => {
  if (!x.whole) refuse("on floats");
  const round = int("fmod", 0) ? f.trunc : f.floor;
  return e.map((a, b) => sub(a, mul(round(div(a, b)), b)), inputs, true);
};

const Clip: Operator = ({ e, x, inputs: [, low, high] }) => {
  const raised = low ? e.map(max, [x, low], x.whole) : x;
  return high ? e.map(min, [raised, high], x.whole) : raised;
};

const Cast: Operator = ({ e, x, int, refuse }) => {
  const { float32, int32, int64, bool } = TYPE_CODES;
  const to = int("to", 0);
  if (to === bool) return e.map((a) => sub(1, equal(a, 0)), [x], true);
  if (to === int32 || to === int64) return x.whole ? x : e.map(f.trunc, [x], true);
  return to === float32 ? asFloat({ e, x }) : refuse("to this type");
};

function asFloat({ e, x }: Pick<Call, "e" | "x">): Value {
  if (!x.whole) return x;
  const known = e.known(x);
  return known ? constant(known.map(Math.fround), x.shape) : { ...x, whole: false };
}

function folded(build: (a: Formula, b: Formula) => Formula): Operator {
  return ({ e, inputs }) => inputs.reduce((a, b) => e.map(build, [a, b], a.whole));
}

function operatorsOf<T>(table: Record<string, T>, wrap: (entry: T) => Operator): Operators {
  return Object.fromEntries(Object.entries(table).map(([op, entry]) => [op, wrap(entry)]));
}

export const ELEMENTWISE: Operators = {
  ...operatorsOf(SIMPLE, (build) => ({ e, x }) => e.map(build, [x], x.whole)),
  ...operatorsOf(COMPOSITE, (build) => (call) => {
    const { e, x } = call;
    return e.map((a) => build(a, call), [e.share(x)], x.whole);
  }),
  ...operatorsOf(LOGICAL, (build) => ({ e, inputs }) => e.map(build, inputs, true)),
  Add: arithmetic(({ e, inputs: [a, b] }) => e.add(a, b)),
  Mul: arithmetic(({ e, inputs: [a, b] }) => e.mul(a, b)),
  Sub: arithmetic(folded(sub)),
  Div: arithmetic(({ e, x, inputs }) =>
    e.map((a, b) => x.whole ? f.trunc(div(a, b)) : div(a, b), inputs, x.whole)
  ),
  Pow: arithmetic(Pow),
  Mod: arithmetic(Mod),
  Sum: ({ e, inputs }) => inputs.reduce((a, b) => e.add(a, b)),
  Mean: ({ e, inputs }) =>
    e.map(div, [inputs.reduce((a, b) => e.add(a, b)), scalar(inputs.length)]),
  Max: folded(max),
  Min: folded(min),
  Where: ({ e, inputs }) => e.map(select, inputs, inputs[1].whole),
  PRelu: ({ e, x, inputs: [, slope] }) =>
    e.map((a, factor) => bySign(a, mul(a, factor)), [e.share(x), slope]),
  Clip,
  Cast,
  CastLike: (call) => call.inputs[1].whole ? call.refuse("to an integer") : asFloat(call),
  Identity: ({ x }) => x,
};

/** Reductions, and the layers that normalise by them. */
import { fromFront, range } from "../../graph.ts";
import { constant, type Emitter, scalar, type Value } from "../emitter.ts";
import { f, type Formula } from "../formula.ts";
import type { Call, Operator, Operators } from "./operator.ts";

/** Gives the result with the reduced axes kept. */
type Reduction = (e: Emitter, x: Value, axes: number[]) => Value;

const sum: Reduction = (e, x, axes) => e.reduce(x, axes, "add");
const mean: Reduction = (e, x, axes) => e.mean(x, axes);
const largest: Reduction = (e, x, axes) => e.reduce(x, axes, "max");
const squares = (e: Emitter, x: Value) => e.map((a) => f.mul(a, a), [e.share(x)]);

function reduction(reduce: Reduction): Operator {
  return ({ e, node, x, int, setting, refuse }) => {
    if (x.whole) refuse("on integers");
    const all = int("noop_with_empty_axes", 0) ? [] : range(0, x.shape.length);
    if (node.op.startsWith("Global")) return reduce(e, x, all.slice(2));
    const listed = setting(1)?.map((axis) => fromFront(axis, x.shape.length)) ?? [];
    const axes = listed.length > 0 ? listed : all;
    const result = reduce(e, x, axes);
    if (int("keepdims", 1)) return result;
    return e.reshape(result, x.shape.filter((_, axis) => !axes.includes(axis)));
  };
}

/** The largest element along an axis, the exponentials of the differences from it, and their sum. */
type Exponentials = Record<"top" | "each" | "total", Value> & { axis: number };

/** A loss takes both the softmax and its logarithm of one value. */
const lastExponentials = new WeakMap<Value, Exponentials>();

function exponentials(e: Emitter, x: Value, axis: number): Exponentials {
  if (lastExponentials.get(x)?.axis !== axis) {
    const top = largest(e, e.share(x), [axis]);
    const each = e.share(e.map((a, b) => f.exp(f.sub(a, b)), [x, top]));
    lastExponentials.set(x, { axis, top, each, total: sum(e, each, [axis]) });
  }
  return lastExponentials.get(x)!;
}

function inverseDeviation({ e, float }: Call, variance: Value): Value {
  const epsilon = scalar(float("epsilon", 1e-5));
  return e.map((a, b) => f.div(1, f.sqrt(f.add(a, b))), [variance, epsilon]);
}

function standardize(call: Call, x: Value, axes: number[]): Value {
  const { e } = call;
  const centred = e.share(e.map(f.sub, [e.share(x), mean(e, x, axes)]));
  return e.mul(centred, inverseDeviation(call, mean(e, squares(e, centred), axes)));
}

/** A value for each channel, shaped to broadcast against `x`. */
function perChannel({ e, x }: Call, value: Value): Value {
  return e.reshape(value, [...value.shape, ...x.shape.slice(2).map(() => 1)]);
}

function scaleAndShift(call: Call, z: Value, scale: Value, bias: Value): Value {
  const build = (a: Formula, b: Formula, c: Formula) => f.add(f.mul(a, b), c);
  return call.e.map(build, [z, perChannel(call, scale), perChannel(call, bias)]);
}

export const REDUCTIONS: Operators = {
  ReduceSum: reduction(sum),
  ReduceMean: reduction(mean),
  GlobalAveragePool: reduction(mean),
  ReduceMax: reduction(largest),
  GlobalMaxPool: reduction(largest),
  ReduceMin: reduction((e, x, axes) => e.reduce(x, axes, "min")),
  ReduceL1: reduction((e, x, axes) => sum(e, e.map(f.abs, [x]), axes)),
  ReduceL2: reduction((e, x, axes) => e.map(f.sqrt, [sum(e, squares(e, x), axes)])),
  ReduceSumSquare: reduction((e, x, axes) => sum(e, squares(e, x), axes)),
  ReduceLogSum: reduction((e, x, axes) => e.map(f.log, [sum(e, x, axes)])),
  // Exporters use it on shapes.
  ReduceProd: ({ x, int, setting, refuse }) => {
    if (x.shape.length !== 1 || !x.whole) refuse("on the data");
    return constant([setting(0)!.reduce((a, b) => a * b, 1)], int("keepdims", 1) ? [1] : [], true);
  },
  // Exporters use it to count positions.
  CumSum: ({ x, int, setting, refuse }) => {
    const last = fromFront(setting(1)![0], x.shape.length) === x.shape.length - 1;
    if (!x.whole || !last || int("exclusive", 0) || int("reverse", 0)) refuse("in this form");
    const sums = setting(0)!;
    sums.forEach((value, i) => sums[i] = value + (i % x.shape.at(-1)! > 0 ? sums[i - 1] : 0));
    return constant(sums, x.shape, true);
  },

  Softmax: ({ e, x, axis }) => {
    const { each, total } = exponentials(e, x, axis(-1));
    return e.map(f.div, [each, total]);
  },
  LogSoftmax: ({ e, x, axis }) => {
    const { top, total } = exponentials(e, x, axis(-1));
    return e.map(f.sub, [e.map(f.sub, [x, top]), e.map(f.log, [total])]);
  },

  BatchNormalization: (call) => {
    const { e, x, inputs: [, scale, bias, centre, variance] } = call;
    const centred = e.map(f.sub, [x, perChannel(call, centre)]);
    return scaleAndShift(call, centred, e.mul(scale, inverseDeviation(call, variance)), bias);
  },
  InstanceNormalization: (call) => {
    const { x, inputs: [, scale, bias] } = call;
    return scaleAndShift(call, standardize(call, x, range(2, x.shape.length)), scale, bias);
  },
  GroupNormalization: (call) => {
    const { e, x, inputs: [, scale, bias], int } = call;
    const groups = int("num_groups", 1);
    const grouped = e.reshape(x, x.shape.toSpliced(1, 1, groups, x.shape[1] / groups));
    const z = standardize(call, grouped, range(2, grouped.shape.length));
    return scaleAndShift(call, e.reshape(z, x.shape), scale, bias);
  },
  LayerNormalization: (call) => {
    const { e, x, inputs: [, scale, bias], axis } = call;
    const scaled = e.mul(standardize(call, x, range(axis(-1), x.shape.length)), scale);
    return bias ? e.add(scaled, bias) : scaled;
  },
  RMSNormalization: (call) => {
    const { e, x, inputs: [, scale], axis } = call;
    const square = mean(e, squares(e, x), range(axis(-1), x.shape.length));
    return e.mul(e.mul(x, inverseDeviation(call, square)), scale);
  },
};

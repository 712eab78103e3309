/**
 * Uses of each operator, as `[operator, shape of a sample, further inputs, attributes, options]`.
 * A further input is `w(...shape)` for a weight, `"a"` for the first input again, or a constant.
 */
import { tensor } from "../../lib/core/tensor.ts";
import { node } from "./support.ts";

const w = (...shape) => ({ weight: shape });
const ints = (values) => tensor(values, "int64");
const float = (value) => ({ float: value });
const positive = { positive: true };

/** Splits each sample in two along the batch axis, which keeps the plain form of the operator. */
const halves = (...shape) => ({ before: [node("Reshape", ["a", "halves"], "b")], halves: shape });

const UNARY = ["Identity", "Neg", "Abs", "Exp", "Sin", "Cos", "Erf", "Relu", "LeakyRelu", "Elu"];
const SMOOTH = ["Selu", "Celu", "Sigmoid", "Tanh", "Softplus", "Softsign", "Gelu", "Mish"];
const REDUCTIONS = ["Sum", "Mean", "Max", "Min", "L1", "L2", "SumSquare", "LogSumExp", "Prod"];

/** `[image, kernel, attributes]` of convolutions without groups. */
const CONVOLUTIONS = [
  [[2, 7], [3, 2, 3], { strides: [2], pads: [1, 0] }],
  [[2, 5, 6], [3, 2, 3, 2], {}],
  [[2, 6, 7], [2, 2, 3, 2], { strides: [2, 3], pads: [1, 0, 2, 1], dilations: [1, 2] }],
  [[1, 6, 6], [2, 1, 2, 2], { strides: [3, 3] }],
  [[1, 5, 5], [2, 1, 2, 4], { auto_pad: "SAME_UPPER", strides: [2, 1] }],
  [[1, 5, 5], [2, 1, 2, 4], { auto_pad: "SAME_LOWER" }],
  [[1, 3, 4, 3], [2, 1, 2, 2, 2], { strides: [1, 2, 1], pads: [0, 1, 0, 0, 0, 1] }],
];

const POOLINGS = [
  [[2, 7], { kernel_shape: [3], strides: [2] }],
  [[2, 5, 4], { kernel_shape: [2, 2], strides: [2, 2] }],
  [[1, 6, 5], { kernel_shape: [3, 3], strides: [2, 2], pads: [1, 1, 1, 1], ceil_mode: 1 }],
  [[1, 6, 5], { kernel_shape: [2, 2], dilations: [2, 1] }],
  [[1, 3, 4, 3], { kernel_shape: [2, 2, 2], strides: [1, 2, 1] }],
];

export const CASES = [
  ...[...UNARY, ...SMOOTH].map((op) => [op, [2, 3]]),
  ...["Sqrt", "Log", "Reciprocal"].map((op) => [op, [2, 3], [], {}, positive]),
  ...["LeakyRelu", "Elu", "Celu"].map((op) => [op, [6], [], { alpha: float(0.7) }]),
  ...["Atan", "Sinh", "Cosh", "Asinh"].map((op) => [op, [2, 3]]),
  ...["Tan", "Asin", "Acos", "Atanh"].map((op) => [op, [2, 3], [], {}, { spread: 0.4 }]),
  ["Acosh", [2, 3], [], {}, { positive: true, spread: 0.5 }],
  ["Swish", [6], [], { alpha: float(0.7) }, { opset: 24 }],
  ["ThresholdedRelu", [6], [], { alpha: float(0.4) }],
  ["Shrink", [6], [], { lambd: float(0.6), bias: float(0.2) }],
  ["Mod", [2], [w(2)], { fmod: 1 }],
  ["Gelu", [6], [], { approximate: "tanh" }],
  ["HardSigmoid", [9], [], { alpha: float(0.4) }],
  ["HardSwish", [9], [], {}, { spread: 2.5 }],
  ["PRelu", [3, 2], [w(3, 1)]],
  ["Clip", [9], [tensor(-1.13), tensor(1.07)]],
  ["Clip", [9], ["", tensor(1.07)]],
  ["Cast", [3], [], { to: 1 }],
  ["CastLike", [3], [tensor(1)]],
  ...["Softmax", "LogSoftmax"].flatMap((op) => [[op, [2, 3]], [op, [3, 2], [], { axis: 1 }]]),

  ...["Add", "Sub", "Mul", "Div", "Max", "Min"].flatMap((op) => [
    [op, [2, 1, 3], [w(4, 1)], {}, { positive: op === "Div" }],
    [op, [2, 3], [w()], {}, { positive: op === "Div" }],
  ]),
  ["Mul", [4], ["a"]],
  ...["Sum", "Mean", "Max"].map((op) => [op, [2, 3], [w(3), w(1, 2, 1)]]),
  ["Pow", [2, 3], [w(3)], {}, positive],
  ...[tensor(2), tensor(3), ints(3)].map((exponent) => ["Pow", [5], [exponent]]),
  ["Where", [2, 3], [w(3)], {}, { first: tensor([[1], [0]], "bool") }],

  ["Gemm", [3], [w(4, 3), w(4)], { transB: 1 }],
  ["Gemm", [3], [w(3, 4), w(1, 1)], { alpha: float(0.5), beta: float(2) }],
  ...[0, 1].map((transB) => ["Gemm", [3], [w(3, 3)], { transA: 1, transB }, {
    before: [node("Transpose", ["a"], "b")],
    dynamicOnly: true,
  }]),
  ["MatMul", [2, 3], [w(3, 4)]],
  ["MatMul", [2, 3], [w(3)]],
  ["MatMul", [1, 2, 3], [w(4, 3, 2)]],
  ["MatMul", [3, 3], ["a"]],
  ["MatMul", [3, 2], [], {}, { first: w(4, 3) }],
  ["MatMul", [3, 2], [], {}, { first: w(3) }],
  ["Einsum", [2, 3], [w(4, 3)], { equation: "nij,kj->nki" }],
  ["Einsum", [2, 3], [w(3, 4)], { equation: "...j, jk -> ..." }],
  ["Einsum", [2, 3], ["a"], { equation: "nij,nkj->nik" }],

  ...CONVOLUTIONS.flatMap(([image, kernel, attributes]) => [
    ["Conv", image, [w(...kernel), w(kernel[0])], attributes],
    ["Conv", [2, ...image], [w(...kernel), w(kernel[0])], attributes, halves(...image)],
  ]),
  ["Conv", [4, 5, 5], [w(6, 2, 2, 3), w(6)], { group: 2, strides: [2, 1], dilations: [2, 1] }],
  ["Conv", [3, 4, 4], [w(3, 1, 3, 3)], { group: 3, pads: [1, 1, 1, 1] }],
  ["ConvTranspose", [2, 3, 3], [w(2, 3, 2, 2), w(3)], { strides: [2, 2] }],
  ["ConvTranspose", [4, 3, 2], [w(4, 1, 3, 2)], {
    group: 2,
    strides: [2, 3],
    dilations: [1, 2],
    pads: [1, 0, 1, 0],
    output_padding: [1, 2],
  }],
  ...POOLINGS.flatMap(([image, attributes]) => [
    ["MaxPool", image, [], attributes],
    ["MaxPool", [2, ...image], [], attributes, halves(...image)],
    ["AveragePool", image, [], attributes],
    ["AveragePool", image, [], { ...attributes, count_include_pad: 1 }],
  ]),
  ["GlobalAveragePool", [2, 3, 2]],
  ["GlobalMaxPool", [2, 3, 2]],
  ["Resize", [1, 3, 2], ["", tensor([1, 1, 2, 2.5])], { mode: "nearest" }],
  ["Resize", [1, 4, 5], ["", tensor([1, 1, 1.5, 0.5])], { mode: "cubic" }],
  ["Resize", [2, 3, 2], ["", "", ints([4, 5])], {
    mode: "linear",
    axes: [2, 3],
    coordinate_transformation_mode: "align_corners",
  }],

  ...REDUCTIONS.flatMap((kind) => [
    [`Reduce${kind}`, [2, 3, 2], [ints([1, -1])], { keepdims: 0 }],
    [`Reduce${kind}`, [2, 3], [ints([1])]],
  ]),
  ["ReduceMean", [3], [ints([0])], {}, {
    after: [node("Mul", ["z", "a"], "y")],
    dynamicOnly: true,
  }],
  ["ReduceSum", [3], [], {}, { after: [node("Add", ["z", "a"], "y")], dynamicOnly: true }],
  ["ReduceLogSum", [2, 3], [ints([1])], {}, positive],
  ["CumSum", [2, 3], [ints(-1)], { exclusive: 1 }],

  ["Reshape", [2, 3], [ints([0, 3, -1])]],
  ["Flatten", [2, 3]],
  ["Squeeze", [1, 3], [ints([1])]],
  ["Unsqueeze", [3], [ints([1, -1])]],
  ["Transpose", [2, 3, 4], [], { perm: [0, 2, 3, 1] }],
  ["Expand", [1, 3], [ints([1, 4, 1])]],
  ["Tile", [2, 3], [ints([1, 2, 3])]],
  ["Concat", [2, 3], ["a", "a"], { axis: -1 }],
  ["Split", [2, 6], [ints([1, 2, 3])], { axis: 2 }, { outputs: ["unused", "y", "idle"] }],
  ["Split", [5], [], { axis: 1, num_outputs: 2 }, { outputs: ["unused", "y"] }],
  ["Trilu", [3, 3], [ints(1)], { upper: 0 }],
  ...["DCR", "CRD"].map((mode) => ["DepthToSpace", [8, 2, 1], [], { blocksize: 2, mode }]),
  ["SpaceToDepth", [2, 2, 4], [], { blocksize: 2 }],

  ["Gather", [2, 4], [ints([[3, 0], [-1, 3]])], { axis: 2 }],
  ["Gather", [3, 2], [ints(1)], { axis: 1 }],
  ...[[1, 1], [3, 1]].map((rows) => ["Gather", [4, 2], [ints(rows)], { axis: 1 }]),
  ...[0, 1].map((axis) => ["Gather", [4], [], { axis }, {
    before: [node("Abs", ["x"], "size"), node("Cast", ["size"], "b", { to: 7 })],
    first: w(3, 3),
    after: [node("Transpose", ["z"], "y", { perm: axis ? [1, 0, 2] : [0, 1, 2] })],
  }]),
  ["GatherElements", [2, 3], ["best"], { axis: 2 }, {
    before: [node("Identity", ["a"], "b"), node("ArgMax", ["x"], "best", { axis: 2 })],
  }],
  ["TopK", [2, 4], [ints([2])], {}, { outputs: ["y", "places"] }],
  ["GatherND", [3, 2], [ints([[0], [2], [0]])], {}, {
    before: [node("Transpose", ["a"], "b", { perm: [1, 0, 2] })],
    after: [node("Transpose", ["z"], "y", { perm: [1, 0, 2] })],
  }],
  ...["none", "add"].flatMap((reduction) => [
    ["ScatterElements", [2, 3], ["best", "part"], { axis: 2, reduction }, {
      before: [
        node("Identity", ["a"], "b"),
        node("ArgMax", ["x"], "best", { axis: 2 }),
        node("ReduceMin", ["a", "last"], "part"),
      ],
      constants: { last: ints([2]) },
    }],
    ["ScatterND", [3, 2], [ints([[2]]), "part"], { reduction }, {
      before: [
        node("Transpose", ["a"], "b", { perm: [1, 0, 2] }),
        node("ReduceMin", ["b", "first"], "part"),
      ],
      after: [node("Transpose", ["z"], "y", { perm: [1, 0, 2] })],
      constants: { first: ints([0]) },
    }],
  ]),
  ["Slice", [4, 5], [ints([1, -3]), ints([3, 2 ** 62]), ints([1, -1])]],
  ["Slice", [4, 5], [ints([-1, 0]), ints([-9, 5]), ints([1, 2]), ints([-1, 2])]],
  ["Slice", [4], [ints([0, 1]), ints([2 ** 62, 3])]],
  ["Pad", [2, 3], [ints([0, 1, -1, 0, 2, 1]), tensor(0.5)]],
  ...["reflect", "edge", "wrap"].map((mode) => [
    "Pad",
    [3, 4],
    [ints([2, 1, 0, 3]), "", ints([1, 2])],
    { mode },
  ]),

  ...[[3], [3, 2, 2]].map((shape) => ["BatchNormalization", shape, [
    w(3),
    w(3),
    tensor([0, 0, 0]),
    tensor([1, 1, 1]),
  ]]),
  ["InstanceNormalization", [2, 3, 2], [w(2), w(2)], { epsilon: float(0.1) }],
  ["GroupNormalization", [4, 3], [w(4), w(4)], { num_groups: 2 }, { opset: 21 }],
  ["LayerNormalization", [2, 4], [w(4), w(4)]],
  ["LayerNormalization", [2, 3], [w(2, 3)], { axis: 1 }],
  ...[1, 2].map((p) => ["LpNormalization", [3, 2], [], { p, axis: 1 }]),
  ...[["RNN", 1], ["GRU", 3], ["LSTM", 4]].map(([op, gates]) => [
    op,
    [3, 2],
    [w(1, 2 * gates, 2), w(1, 2 * gates, 2), w(1, 4 * gates)],
    { hidden_size: 2 },
    {
      before: [node("Transpose", ["a"], "b", { perm: [1, 0, 2] })],
      after: [node("Transpose", ["z"], "y", { perm: [2, 0, 1, 3] })],
      spread: 0.5,
    },
  ]),
  ["RMSNormalization", [2, 4], [w(4)], {}, { opset: 23 }],
];

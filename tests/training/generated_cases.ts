/**
 * Random uses of operators, over their attributes and the opsets that spell them differently.
 *
 * A generator gives `{ op, shape, inputs, attributes, opset }`. `shape` is that of a sample, and
 * `inputs` follow the first: `w(...shape)` for a weight, `""` for none, or a constant. `before` and
 * `after` are permutations around the node, and `data` says that only the raw input goes into it.
 */
import { fromNumbers, tensor } from "../../lib/core/tensor.ts";

const w = (...shape) => ({ weight: shape });
const ints = (values) => fromNumbers(values, "int64", [values.length]);
const float = (value) => ({ float: value });
const sum = (values) => values.reduce((a, b) => a + b, 0);

/** Seeded choices. */
export function chooser(random) {
  const int = (low, high) => low + Math.floor(random() * (high - low + 1));
  const pick = (...options) => options[int(0, options.length - 1)];
  const list = (count, low, high) => Array.from({ length: count }, () => int(low, high));
  const maybe = (attributes) => pick(attributes, {});
  /** An axis other than the batch, counted from either end where the opset allows it. */
  const axis = (shape, opset, at = int(1, shape.length)) =>
    opset >= 11 ? pick(at, at - shape.length - 1) : at;
  return { int, pick, list, maybe, axis };
}

/** Lists are attributes before the opset `since`, and inputs from then on. */
function spelled(opset, since, lists) {
  return opset < since ? { attributes: lists } : { inputs: Object.values(lists).map(ints) };
}

function sliding({ int, pick, list, maybe }, dilates) {
  const rank = pick(1, 2, 2, 3);
  const kernel = list(rank, 1, 3);
  const padding = pick(
    {},
    { pads: [...kernel, ...kernel].map((length) => int(0, length - 1)) },
    { auto_pad: pick("SAME_UPPER", "SAME_LOWER", "VALID") },
  );
  const attributes = {
    ...maybe({ strides: list(rank, 1, 4) }),
    ...dilates ? maybe({ dilations: list(rank, 1, 2) }) : {},
    ...padding,
  };
  return { kernel, image: list(rank, 5, rank === 3 ? 5 : 8), attributes };
}

function pooling(op, dilatesFrom) {
  return (c) => {
    const opset = c.pick(9, 10, 12, 19, 22);
    const { kernel, image, attributes } = sliding(c, opset >= dilatesFrom);
    const ceil = opset >= 10 ? c.maybe({ ceil_mode: 1 }) : {};
    const count = op === "AveragePool" ? c.maybe({ count_include_pad: 1 }) : {};
    const all = { ...attributes, ...ceil, ...count, kernel_shape: kernel };
    return { op, opset, shape: [c.int(1, 2), ...image], attributes: all };
  };
}

function recurrent(op, gates, activations) {
  return ({ int, pick, maybe }) => {
    const direction = pick("forward", "reverse", "bidirectional");
    const [count, steps, width, size] = [
      1 + +(direction[0] === "b"),
      int(1, 4),
      int(1, 3),
      int(1, 3),
    ];
    const strings = Array.from({ length: count * activations }, () => pick("Tanh", "Sigmoid"));
    const output = int(0, op === "LSTM" ? 2 : 1);
    const state = () => pick("", { state: [count, 1, size] });
    return {
      op,
      opset: pick(9, 14, 22),
      shape: [steps, width],
      inputs: [
        w(count, gates * size, width),
        w(count, gates * size, size),
        pick("", w(count, 2 * gates * size)),
        pick("", { lengths: steps }),
        ...op === "LSTM" ? [state(), state()] : [state()],
      ],
      attributes: {
        hidden_size: size,
        direction,
        ...maybe({ activations: { strings } }),
        ...op === "GRU" ? maybe({ linear_before_reset: 1 }) : {},
      },
      output,
      before: [1, 0, 2],
      after: output === 0 ? [2, 0, 1, 3] : [1, 0, 2],
    };
  };
}

export const GENERATORS = {
  Conv(c) {
    const { kernel, image, attributes } = sliding(c, true);
    const [group, depth, filters] = c.list(3, 1, 2);
    return {
      op: "Conv",
      opset: c.pick(9, 11, 22),
      shape: [group * depth, ...image],
      inputs: [w(group * filters, depth, ...kernel), ...c.pick([], [w(group * filters)])],
      attributes: { ...attributes, group },
    };
  },
  ConvTranspose(c) {
    const { kernel, attributes } = sliding(c, true);
    const [group, depth, filters] = c.list(3, 1, 2);
    const image = c.list(kernel.length, 2, 4);
    const strides = attributes.strides ?? image.map(() => 1);
    const size = c.pick(
      {},
      { output_padding: strides.map((stride) => c.int(0, stride - 1)) },
      attributes.pads ? {} : { output_shape: image.map((n, i) => n * strides[i] + c.int(-1, 1)) },
    );
    return {
      op: "ConvTranspose",
      opset: c.pick(9, 11, 22),
      shape: [group * depth, ...image],
      inputs: [w(group * depth, filters, ...kernel), ...c.pick([], [w(group * filters)])],
      attributes: { ...attributes, ...size, group },
    };
  },
  MaxPool: pooling("MaxPool", 10),
  AveragePool: pooling("AveragePool", 19),
  Resize({ pick, list, maybe }) {
    const [opset, image] = [pick(9, 10, 11, 13, 18, 19), list(2, 2, 7)];
    // In opset 10, a factor that keeps a length is refused beside one that shrinks another.
    const some = [1, 1.5, 2, 3, ...opset === 10 ? [] : [1.1], ...opset === 9 ? [] : [0.5, 0.6]];
    const factors = image.map(() => pick(...some));
    const [shape, scales] = [[1, ...image], tensor([1, 1, ...factors])];
    if (opset < 11) {
      const attributes = { mode: pick("nearest", "linear") };
      return {
        op: opset === 9 ? "Upsample" : "Resize",
        opset,
        shape,
        inputs: [scales],
        attributes,
      };
    }
    const mode = pick("nearest", "linear", "cubic");
    const sized = opset >= 18 && pick(true, false);
    const attributes = {
      mode,
      coordinate_transformation_mode: pick(
        ...["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"],
        ...opset >= 19 ? ["half_pixel_symmetric"] : [],
      ),
      nearest_mode: pick("floor", "ceil", "round_prefer_floor", "round_prefer_ceil"),
      ...mode === "cubic" ? maybe({ exclude_outside: 1, cubic_coeff_a: float(-0.5) }) : {},
      ...opset >= 18 && mode !== "nearest" ? maybe({ antialias: 1 }) : {},
      ...sized ? { axes: [2, 3] } : {},
    };
    const region = opset === 11 ? fromNumbers([], "float32", [0]) : "";
    const inputs = sized ? ["", "", ints(list(2, 1, 8))] : [region, scales];
    return { op: "Resize", opset, shape, inputs, attributes };
  },
  Softmax({ int, pick, list, maybe, axis }) {
    const [op, opset] = [pick("Softmax", "LogSoftmax", "Hardmax"), pick(9, 11, 13)];
    const shape = list(int(1, 3), 2, 3);
    return {
      op,
      opset,
      shape,
      attributes: maybe({ axis: axis(shape, opset) }),
      data: op[0] === "H",
    };
  },
  Reduce({ int, pick, list, maybe, axis }) {
    const kind = pick("Sum", "Mean", "Max", "Min", "L1", "L2", "SumSquare", "LogSumExp", "Prod");
    const [opset, shape] = [pick(9, 11, 13, 18, 20), list(int(2, 3), 1, 3)];
    const axes = pick([1], [2], [2, 1]).map((at) => axis(shape, opset, at));
    const { inputs, attributes } = spelled(opset, kind === "Sum" ? 13 : 18, { axes });
    const all = { ...attributes, ...maybe({ keepdims: 0 }) };
    return { op: `Reduce${kind}`, opset, shape, inputs, attributes: all };
  },
  Slice({ int, pick, list, axis }) {
    const [opset, shape] = [pick(9, 10, 13), list(2, 4, 6)];
    const axes = pick([1], [2], [2, 1]).map((at) => axis(shape, opset, at));
    const steps = axes.map(() => opset > 9 ? pick(1, 1, 2, -1, -2) : 1);
    const starts = steps.map((step) => step > 0 ? pick(0, 1, -4, -99) : pick(3, -1, 99));
    const ends = steps.map((step) => step > 0 ? pick(3, -1, 2 ** 40) : pick(int(0, 1), -99));
    const lists = { starts, ends, axes, ...opset > 9 ? { steps } : {} };
    return {
      op: "Slice",
      opset,
      shape,
      ...spelled(opset, 10, lists),
      after: pick(null, [0, 2, 1]),
    };
  },
  Pad({ pick, list }) {
    const opset = pick(9, 11, 13, 19);
    const mode = pick("constant", "reflect", "edge", ...opset >= 19 ? ["wrap"] : []);
    const side = () => [0, ...list(2, mode === "constant" ? -1 : 0, 2)];
    const { inputs, attributes } = spelled(opset, 11, { pads: [...side(), ...side()] });
    const around = pick({}, { before: [0, 2, 1], after: [0, 2, 1] });
    const shape = list(2, 3, 4);
    return { op: "Pad", opset, shape, inputs, attributes: { ...attributes, mode }, ...around };
  },
  Split({ int, pick, list, axis }) {
    const [opset, split] = [pick(9, 11, 13, 18), list(int(2, 3), 1, 3)];
    const even = pick(true, false);
    const shape = [2, even ? 2 * split.length : sum(split)];
    const { inputs, attributes } = even ? {} : spelled(opset, 13, { split });
    const count = even && opset >= 18 ? { num_outputs: split.length } : {};
    const all = { ...attributes, ...count, axis: axis(shape, opset, 2) };
    const output = int(0, split.length - 1);
    return { op: "Split", opset, shape, inputs, attributes: all, output, outputs: split.length };
  },
  Layout({ int, pick, list, maybe, axis }) {
    const [opset, shape] = [pick(9, 11, 13, 21), list(2, 2, 3)];
    const along = { axis: axis(shape, opset) };
    const mode = opset >= 11 ? maybe({ mode: "CRD" }) : {};
    return {
      opset,
      shape,
      ...pick(
        { op: "Squeeze", shape: [2, 1], ...spelled(opset, 13, { axes: [axis(shape, opset, 2)] }) },
        { op: "Unsqueeze", ...spelled(opset, 13, { axes: [int(1, 3)] }) },
        { op: "Gather", inputs: [ints(list(3, opset >= 11 ? -2 : 0, 1))], attributes: along },
        { op: "Tile", inputs: [ints([1, ...list(2, 1, 2)])] },
        { op: "DepthToSpace", shape: [8, ...shape], attributes: { blocksize: 2, ...mode } },
        {
          op: "CumSum",
          opset: pick(11, 14),
          inputs: [tensor(along.axis, "int64")],
          attributes: { ...maybe({ exclusive: 1 }), ...maybe({ reverse: 1 }) },
        },
      ),
    };
  },
  Normalization({ int, pick, list, maybe, axis }) {
    const shape = [4, ...list(int(1, 2), 2, 3)];
    const at = int(1, shape.length);
    const [epsilon, last] = [maybe({ epsilon: float(0.1) }), w(...shape.slice(at - 1))];
    const along = { axis: axis(shape, 17, at) };
    const grouped = { op: "GroupNormalization", attributes: { ...epsilon, num_groups: 2 } };
    return {
      shape,
      attributes: { ...epsilon, ...along },
      ...pick(
        {
          op: "InstanceNormalization",
          opset: pick(9, 22),
          inputs: [w(4), w(4)],
          attributes: epsilon,
        },
        { ...grouped, opset: 18, inputs: [w(2), w(2)] },
        { ...grouped, opset: 21, inputs: [w(4), w(4)] },
        { op: "LayerNormalization", opset: 17, inputs: pick([last], [last, last]) },
        { op: "RMSNormalization", opset: 23, inputs: [last] },
        { op: "LpNormalization", opset: 9, attributes: { ...along, p: int(1, 2) } },
      ),
    };
  },
  Gemm({ int, pick, maybe }) {
    const [width, size, transB] = [int(1, 3), int(1, 3), int(0, 1)];
    return {
      op: "Gemm",
      opset: pick(9, 11, 13),
      shape: [width],
      inputs: [transB ? w(size, width) : w(width, size), pick(w(size), w(1, size), w(1), w())],
      attributes: { transB, ...maybe({ alpha: float(0.5) }), ...maybe({ beta: float(-2) }) },
    };
  },
  Spectrum({ pick, maybe }) {
    const attributes = { ...maybe({ axis: pick(1, 2) }), ...maybe({ onesided: 1 }) };
    return { op: "DFT", opset: 17, shape: [4, 3, 1], attributes, data: true };
  },
  RNN: recurrent("RNN", 1, 1),
  GRU: recurrent("GRU", 3, 2),
  LSTM: recurrent("LSTM", 4, 3),
  Attention({ int, pick, maybe }) {
    const [keyHeads, length, keys, size] = [int(1, 2), int(1, 3), int(1, 4), int(1, 3)];
    const heads = keyHeads * int(1, 2);
    const flat = pick(true, false);
    const shaped = (count, rows, width) => flat ? [rows, count * width] : [count, rows, width];
    const visible = Array.from({ length: length * keys }, (_, i) => i % keys === 0 ? 1 : int(0, 1));
    return {
      op: "Attention",
      opset: pick(23, 24),
      shape: shaped(heads, length, size),
      inputs: [
        ...[size, int(1, 3)].map((width) => ({
          state: [1, ...shaped(keyHeads, keys, width)],
          at: 0,
        })),
        pick("", w(length, keys), fromNumbers(visible, "bool", [length, keys])),
      ],
      attributes: {
        ...flat ? { q_num_heads: heads, kv_num_heads: keyHeads } : {},
        ...maybe({ is_causal: 1 }),
        ...maybe({ scale: float(0.4) }),
        ...maybe({ softcap: float(1.5) }),
      },
    };
  },
};

/** The compiled step against the same step on ONNX Runtime, which other tests hold against PyTorch. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { createRandom } from "../../lib/core/random.ts";
import { elementCount, tensor } from "../../lib/core/tensor.ts";
import { instructionSets } from "../../lib/training/compiler/kernels/x86_features.ts";
import { OPERATORS } from "../../lib/training/compiler/lower.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { openTrainer } from "../../lib/training/trainer.ts";
import { chooser } from "./generated_cases.ts";
import { assertClose, fitOnce, FIXTURE_SGD, FIXTURES, floats, LAYERS } from "./support.ts";
import { node, recordingLog, reference, writeModel } from "./support.ts";

const COUNT = Number(Deno.env.get("COVEY_TEST_CASES") ?? 12);

const OPTIMIZERS = [
  { lr: 0.05 },
  { lr: 0.05, varying: true, mu: 0.5 },
  { lr: 0.05, momentum: 0.9, weightDecay: 0.01 },
  { lr: 0.05, clipNorm: 0.1, sharpness: 0.05 },
];

/** A network of a few layers, with enough channels to meet every form of convolution. */
function convolutional(random) {
  const { int, pick, list } = chooser(random);
  const [nodes, tensors, trained] = [[], {}, []];
  const weight = (shape, middle = 0) => {
    const size = middle ? 0.2 : 2 / Math.sqrt(elementCount(shape.slice(1)));
    tensors[`w${trained.length}`] = floats(shape, () => middle + size * (random() - 0.5));
    return trained[trained.push(`w${trained.length}`) - 1];
  };
  const fixed = (
    value,
  ) => (tensors[`c${nodes.length}_${value.data[0]}`] = value, Object.keys(tensors).at(-1));
  let [value, channels] = ["x", pick(1, 3, 17)];
  const add = (op, inputs = [], attributes) => {
    nodes.push(node(op, [value, ...inputs], `v${nodes.length}`, attributes));
    return value = nodes.at(-1).outputs[0];
  };
  const same = (size) => ({ pads: Array(4).fill(size >> 1) });
  const layers = [
    () => {
      const [size, filters] = [pick(1, 3, 5), pick(6, 16, 36)];
      const group = channels % 2 === 0 ? pick(1, 2) : 1;
      const attributes = { ...same(size), strides: list(2, 1, 2), group };
      add("Conv", [weight([filters, channels / group, size, size]), weight([filters])], attributes);
      channels = filters;
    },
    () =>
      add("Conv", [weight([channels, 1, 3, 3])], {
        ...same(3),
        group: channels,
        strides: list(2, 1, 2),
      }),
    () => add("Conv", [weight([channels, channels, 3, 3])], { ...same(5), dilations: [2, 2] }),
    () => add("ConvTranspose", [weight([channels, channels = 18, 3, 2])], { strides: [2, 2] }),
    () => {
      const skipped = value;
      add("Conv", [weight([channels, channels, 3, 3])], same(3));
      add("Tanh");
      if (int(0, 1)) return add("Add", [skipped]);
      add("Concat", [skipped], { axis: 1 });
      channels *= 2;
    },
    () => (add("Relu"), add("MaxPool", [], { kernel_shape: [3, 3], strides: [2, 2], ...same(3) })),
    () =>
      add("AveragePool", [], { kernel_shape: [3, 3], ...same(3), count_include_pad: int(0, 1) }),
    () => {
      const statistics = [0.5, 1].map((start) => fixed(floats([channels], () => start)));
      add("BatchNormalization", [weight([channels], 1), weight([channels]), ...statistics], {
        epsilon: { float: 0.1 },
      });
    },
    () =>
      add(
        "Resize",
        ["", fixed(tensor([1, 1, 2, 2]))],
        pick(
          { mode: "nearest", coordinate_transformation_mode: "asymmetric", nearest_mode: "floor" },
          { mode: "linear", coordinate_transformation_mode: pick("half_pixel", "align_corners") },
        ),
      ),
  ];
  const shape = [channels, ...list(2, 1, 7)];
  layers[0]();
  for (let i = 0; i < 4; i++) pick(...layers)();
  add("GlobalAveragePool");
  add("Flatten");
  nodes.push(node("Gemm", [value, weight([5, channels]), weight([5])], "y", { transB: 1 }));
  return { nodes, tensors, trained, shape: ["N", ...shape] };
}

/** On a system without Covey's machine code, larger steps are meant to run on ONNX Runtime. */
const obstaclesIn = ({ lines }) =>
  lines.filter((line) => instructionSets().length > 0 || !line.includes("machine code"));

function batchesFor({ input }, sizes, random) {
  return sizes.map((size) => ({
    x: floats([size, ...input.shape], () => 2 * random() - 1),
    y: tensor(Array.from({ length: size }, () => Math.floor(5 * random())), "int32"),
  }));
}

Deno.test("generated convolutional networks are compiled, and train as on ONNX Runtime", async () => {
  for (let i = 0; i < COUNT; i++) {
    const random = createRandom(i, "network");
    const model = await loadModel(writeModel(convolutional(random)), { loss: "cross_entropy" });
    const [batches, log] = [batchesFor(model, i % 3 ? [7, 7, 2] : [16, 1], random), recordingLog()];
    const options = OPTIMIZERS[i % OPTIMIZERS.length];
    const compiled = await fitOnce(model, batches, { ...options, log });
    const plain = await fitOnce(model, batches, { ...options, runtime: "node" });
    assert.deepEqual(obstaclesIn(log), [], `network ${i}`);
    assertClose(compiled.loss, plain.loss, `network ${i}: loss`);
    for (const name in plain.weights) {
      assertClose(compiled.weights[name], plain.weights[name], `network ${i}: ${name}`);
    }
  }
});

Deno.test("transformers and recurrent layers are compiled", async () => {
  const files = [
    ...["encoder.dynamo-dynamic", "decoder.script-1", "resnet.dynamo-1-plain"]
      .map((name) => [name, FIXTURES]),
    ...["lstm.dynamo-1", "gru.script-1", "rnn.script-dynamic", "masked.dynamo-2"]
      .map((name) => [name, LAYERS]),
  ];
  for (const [name, folder] of files) {
    const [{ batches, kind }, log] = [reference(name.split(".")[0], folder), recordingLog()];
    await fitOnce(await loadModel(join(folder, `${name}.onnx`), { loss: kind }), batches, { log });
    assert.deepEqual(obstaclesIn(log), [], name);
  }
});

Deno.test("a fit gives the same bytes on spare cores, and whichever batch sizes came before", async () => {
  const random = createRandom(0, "cores");
  const noise = (shape) => floats(shape, () => 0.1 * (random() - 0.5));
  const path = writeModel({
    nodes: [
      node("Conv", ["x", "kernel"], "h", { pads: [1, 1, 1, 1] }),
      node("Flatten", ["h"], "flat"),
      node("MatMul", ["flat", "head"], "y"),
    ],
    tensors: { kernel: noise([48, 32, 3, 3]), head: noise([48 * 81, 5]) },
    shape: ["N", 32, 9, 9],
  });
  const model = await loadModel(path, { loss: "cross_entropy" });
  // The second batch needs more memory than the first, which drops the first one's plan.
  const batches = batchesFor(model, [3, 30, 3], random);
  const alone = await fitOnce(model, batches, FIXTURE_SGD);
  for (const cores of [1, 3]) {
    const trainer = openTrainer(model.program, { ...FIXTURE_SGD, cores, log: recordingLog() });
    await trainer.fit(model.weights, batchesFor(model, [40], random), { random });
    assert.deepEqual(await trainer.fit(model.weights, batches, { random }), alone);
    await trainer.close();
  }
});

Deno.test("a graph that is not compiled trains on ONNX Runtime, and the log says why once", async () => {
  const path = writeModel({
    nodes: [node("Mod", ["x", "two"], "h", { fmod: 1 }), node("MatMul", ["h", "w"], "y")],
    tensors: { two: tensor(2), w: tensor([[3]]) },
    shape: ["N", 1],
    trained: ["w"],
  });
  const [model, log] = [await loadModel(path, { loss: "mse" }), recordingLog()];
  const trainer = openTrainer(model.program, { ...FIXTURE_SGD, weightDecay: 0, log });
  for (let i = 0; i < 2; i++) {
    const batch = { x: tensor([[5]]), y: tensor([[1]]) };
    const { weights } = await trainer.fit(model.weights, [batch], { random: createRandom(0) });
    assertClose(weights.w, [3 - 0.1 * 2 * (3 - 1)]);
  }
  await trainer.close();
  assert.deepEqual(log.lines, [
    "Training on ONNX Runtime, since Covey does not compile Mod on floats.",
  ]);
});

Deno.test("an id beyond an embedding is refused by the node's name", async () => {
  const path = join(FIXTURES, "decoder.script-dynamic-free.onnx");
  const batch = { x: tensor([[1, 99]], "int64"), y: tensor([[0, 0]], "int32") };
  await assert.rejects(fitOnce(await loadModel(path, { loss: "cross_entropy" }), [batch]), {
    name: "RunError",
    message:
      /cannot run on this data: Gather "\/embedding\/Gather": the index 99 is outside 0 to \d+\.$/,
  });
});

Deno.test("a model whose compiled form differs from its file is refused, with a way forward", async () => {
  const [path, relu] = [join(FIXTURES, "lenet.script-1.onnx"), OPERATORS.get("Relu")];
  OPERATORS.set("Relu", OPERATORS.get("Abs"));
  try {
    await assert.rejects(loadModel(path, { loss: "cross_entropy" }), /compiled form.*runtime=node/);
    await loadModel(path, { loss: "cross_entropy", runtime: "node" });
  } finally {
    OPERATORS.set("Relu", relu);
  }
});

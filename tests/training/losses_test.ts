import assert from "node:assert/strict";
import { createRandom } from "../../lib/core/random.ts";
import { tensor } from "../../lib/core/tensor.ts";
import { fitLabels } from "../../lib/data/labels.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { lossKind, withLossSettings } from "../../lib/training/loss_settings.ts";
import { loadRuntime } from "../../lib/training/runtime/runtime.ts";
import { openTrainer } from "../../lib/training/trainer.ts";
import { readJson, ROOT } from "../support/covey.ts";
import {
  assertClose,
  evaluateOnce,
  floats,
  node,
  PLAIN_SGD,
  recordingLog,
  rows,
  writeModel,
} from "./support.ts";

const CASES = readJson(ROOT, "tests/fixtures/losses/expected.json");

const field = (values) => ({ values, name: "y", place: (index) => `y[${index}]` });
const labelsFor = (outputShape, loss, values, log = recordingLog()) =>
  fitLabels([field(values)], { model: { outputShape }, loss, log });

/** A model whose logits are its input plus a weight of zeros, and the batch of a case for it. */
async function prepare({ settings, logits, labels }, last = node("Identity", ["z"], "y")) {
  const x = tensor(logits);
  const shape = x.shape.slice(1);
  const path = writeModel({
    nodes: [node("Add", ["x", "w"], "z"), last],
    tensors: { w: floats(shape, () => 0) },
    shape: ["N", ...shape],
    trained: ["w"],
  });
  const model = await loadModel(path, { loss: lossKind(settings.loss) });
  const [y] = labelsFor(shape, lossKind(settings.loss, shape), tensor(labels)).tensors;
  const program = withLossSettings(model.program, shape, settings, [y, y]);
  return { model: { ...model, program }, x, y };
}

async function gradientOf({ model, x, y }) {
  const trainer = openTrainer(model.program, { ...PLAIN_SGD, log: recordingLog() });
  return await trainer.gradient(model.weights, { x, y }, createRandom(0)).finally(trainer.close);
}

function scoresOf({ model, x, y }, size = 3) {
  const batches = Array.from(
    { length: Math.ceil(x.shape[0] / size) },
    (_, i) => [i * size, Math.min((i + 1) * size, x.shape[0])],
  ).map((span) => ({ x: rows(x, ...span), y: rows(y, ...span) }));
  return evaluateOnce(model, model.weights, batches);
}

for (const [name, expected] of Object.entries(CASES)) {
  Deno.test(`the loss is PyTorch's, and the metrics are scikit-learn's: ${name}`, async () => {
    const { loss: _, ...metrics } = expected.scores;
    const settings = { ...expected.settings, metrics: Object.keys(metrics) };
    const prepared = await prepare({ ...expected, settings });
    const { gradient, loss } = await gradientOf(prepared);
    assertClose(gradient.w, expected.gradient, "gradient");
    assertClose(loss, expected.scores.loss, "training loss");
    const scores = await scoresOf(prepared);
    assert.deepEqual(Object.keys(scores).sort(), Object.keys(expected.scores).sort());
    for (const key in scores) assertClose(scores[key], expected.scores[key], key);
  });
}

Deno.test("each kind of label gets its usual metrics", async () => {
  const usual = {
    "one output": "accuracy auc f1 balanced_accuracy",
    "two classes": "accuracy auc f1 balanced_accuracy",
    "one mask, dice": "accuracy dice auc f1",
    "three classes, balanced": "accuracy f1 balanced_accuracy",
    "tokens, some ignored": "accuracy perplexity",
    "pixels, weighted and some ignored": "accuracy dice",
  };
  for (const [name, metrics] of Object.entries(usual)) {
    assert.equal((await prepare(CASES[name])).model.program.metrics.join(" "), metrics, name);
  }
});

Deno.test("a model's own last sigmoid, or softmax over the channels, is not applied twice", async () => {
  const endings = [
    ["several labels, weighted", node("Sigmoid", ["z"], "y")],
    ["one mask, dice", node("Sigmoid", ["z"], "y")],
    ["pixels, weighted and some ignored", node("LogSoftmax", ["z"], "y", { axis: 1 })],
    ["pixels, dice and some ignored", node("Softmax", ["z"], "y", { axis: 1 })],
  ];
  for (const [name, last] of endings) {
    const { gradient } = await gradientOf(await prepare(CASES[name], last));
    assertClose(gradient.w, CASES[name].gradient, name);
  }
});

Deno.test("labels of one class have no AUC, and a batch of ignored labels has no gradient", async () => {
  const settings = { loss: "bce" };
  const scores = await scoresOf(await prepare({ settings, logits: [[1], [-1]], labels: [1, 1] }));
  assert.deepEqual([scores.auc, scores.accuracy, scores.f1], [undefined, 0.5, 2 / 3]);
  for (const [loss, labels] of [["bce", [[-100, -100]]], ["cross_entropy", [-100]]]) {
    const result = await gradientOf(
      await prepare({ settings: { loss }, logits: [[1, 2]], labels }),
    );
    assertClose([result.loss, ...result.gradient.w.data], [0, 0, 0]);
  }
});

Deno.test("bce takes an output without an axis of its own, and refuses a last softmax", async () => {
  const { logits, ...rest } = CASES["one output"];
  const settings = { loss: "bce", classWeights: [1] };
  const prepared = await prepare({ ...rest, settings, logits: logits.flat() });
  assertClose((await gradientOf(prepared)).gradient.w, rest.gradient);
  assertClose((await scoresOf(prepared)).auc, rest.scores.auc);
  const softmax = await prepare(CASES["several labels, weighted"], node("Softmax", ["z"], "y"));
  await assert.rejects(gradientOf(softmax), /ends in a softmax, and bce takes logits/);
});

Deno.test("a test batch whose values would be very large runs in parts", async () => {
  // Each sample is spread over 2^23 elements, so four run at a time. The output is the input.
  const path = writeModel({
    nodes: [
      node("Mul", ["x", "w"], "z"),
      node("Expand", ["z", "width"], "wide"),
      node("ReduceMax", ["wide", "axes"], "y"),
    ],
    tensors: { w: tensor([1]), width: tensor([1, 2 ** 23], "int64"), axes: tensor([1], "int64") },
    shape: ["N", 1],
    trained: ["w"],
  });
  const model = await loadModel(path, { loss: "mse" });
  const { prototype } = (await loadRuntime()).ort.InferenceSession;
  const [run, sizes] = [prototype.run, []];
  prototype.run = function (feeds, ...rest) {
    sizes.push(feeds.x.dims[0]);
    return run.call(this, feeds, ...rest);
  };
  const batch = { x: floats([6, 1], (i) => i), y: floats([6, 1], () => 0) };
  const { loss } = await evaluateOnce(model, model.weights, [batch])
    .finally(() => prototype.run = run);
  assertClose(loss, (1 + 4 + 9 + 16 + 25) / 6);
  assert.deepEqual(sizes, [4, 2]);
});

Deno.test("labels are read as people store them", () => {
  const text = { dtype: "text", shape: [3], data: ["yes", "no", "yes"] };
  assert.deepEqual(labelsFor([1], "bce", text), {
    tensors: [tensor([[1], [0], [1]])],
    classes: ["no", "yes"],
  });
  const log = recordingLog();
  const image = tensor([[[0, 255], [255, 255]]], "uint8");
  assert.deepEqual(labelsFor([1, 2, 2], "bce", image, log).tensors, [tensor([[[[0, 1], [1, 1]]]])]);
  assert.match(log.lines.join(), /holds 0 and 255, which are read as 0 and 1/);

  const classes = tensor([[[0, 2], [1, 0]]], "int32");
  const oneHot = tensor([[[[1, 0], [0, 1]], [[0, 0], [1, 0]], [[0, 1], [0, 0]]]]);
  for (const stored of [classes, { ...classes, shape: [1, 1, 2, 2] }, oneHot]) {
    for (const output of [[3, 2, 2], [3, null, null]]) {
      assert.deepEqual(labelsFor(output, "cross_entropy", stored).tensors, [classes]);
    }
  }
  labelsFor([2, 2], "cross_entropy", tensor([[0, 1]]), log);
  assert.match(log.lines.at(-1), /classes are taken to be on its last axis/);
});

Deno.test("labels and settings that do not suit the loss are refused with a remedy", async () => {
  const three = { dtype: "text", shape: [3], data: ["a", "b", "c"] };
  const labels = [
    [[1], "bce", tensor([0, 2]), /y\[1\] is 2, but a target of bce or dice lies between 0 and 1/],
    [[1], "bce", three, /has 3 classes, but bce with one output takes two/],
    [[3, 2, 2], "cross_entropy", tensor([[[0, 255], [1, 2]]]), /store -100 in its place/],
    [[3, 2, 2], "cross_entropy", tensor([[0, 1, 2, 0, 1]]), /come first, store .* \[2, 2\]/],
  ];
  for (const [output, loss, values, message] of labels) {
    assert.throws(() => labelsFor(output, loss, values), { name: "InputError", message });
  }
  const settings = [
    ["two classes", { classWeights: [1, 2, 3] }, /has 3 numbers, but needs 2: one for each/],
    ["one output", { classWeights: [1, 2] }, /needs 1: under bce, each is the weight of/],
    ["one output", { metrics: ["perplexity"] }, /Leave perplexity out of metrics/],
    ["one output", { loss: "bce+dice" }, /compares masks, but a label has the shape \[1\]/],
  ];
  for (const [name, change, message] of settings) {
    const changed = { ...CASES[name], settings: { ...CASES[name].settings, ...change } };
    await assert.rejects(prepare(changed), { name: "InputError", message });
  }
});

import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError, RunError } from "../../lib/core/errors.ts";
import { byteSize, tensor } from "../../lib/core/tensor.ts";
import { decodeOnnx } from "../../lib/formats/onnx/read.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { ROOT } from "../support/covey.ts";
import { python, runPython, testNeeding } from "../support/needs.ts";
import {
  assertClose,
  evaluateOnce,
  fitOnce,
  FIXTURE_SGD,
  FIXTURES,
  floats,
  node,
  reference,
  writeFile,
  writeModel,
} from "./support.ts";

const CLASSES = { loss: "cross_entropy" };
const fixture = (name, options = CLASSES) => loadModel(join(FIXTURES, `${name}.onnx`), options);
const matrix = (rows, columns) => floats([rows, columns], (i) => Math.sin(i + 1));
const ints = (values) => tensor(values, "int64");

/** y = ...rest(h), where h = x · w has the shape `[N, 2]`. */
function layerThen(rest, more = {}) {
  return writeModel({
    shape: ["N", 3],
    ...more,
    nodes: [node("MatMul", ["x", "w"], "h"), ...rest],
    tensors: { w: matrix(3, 2), ...more.tensors },
  });
}

function assertRefused(path, pattern, options = { loss: "mse" }) {
  return assert.rejects(loadModel(path, options), (error) => {
    assert.ok(error instanceof InputError, error);
    assert.ok(error.message.startsWith(`${path}: `));
    assert.match(error.message, pattern);
    assert.doesNotMatch(error.message, /\.(cc|h):\d|onnxruntime::|\n/);
    return true;
  });
}

Deno.test("the jobs' models have the layers and inputs that their jobs describe", async () => {
  const expected = [
    ["digits/app/model.onnx", [64], 65 * 64 + 65 * 10],
    ["fashion-mnist/app/mlp.onnx", [1, 28, 28], 785 * 200 + 201 * 200 + 201 * 10],
    ["fashion-mnist/app/lenet.onnx", [1, 28, 28], 26 * 6 + 151 * 16 + 257 * 120 + 121 * 84 + 850],
  ];
  for (const [file, shape, parameters] of expected) {
    const model = await loadModel(join(ROOT, "jobs", file), CLASSES);
    assert.deepEqual(model.input, { dtype: "float32", shape });
    assert.deepEqual([model.outputShape, model.statistics, model.warnings], [[10], [], []]);
    assert.equal(byteSize(model.weights), 4 * parameters);
  }
});

Deno.test("weights keep their names, and buffers and literals are not among them", async () => {
  const names = ["fc1", "fc2", "fc3"].flatMap((layer) => [`${layer}.bias`, `${layer}.weight`]);
  for (const file of ["mlp.dynamo-dynamic-external", "mlp.dynamo-1", "mlp.script-dynamic"]) {
    assert.deepEqual(Object.keys((await fixture(file)).weights).sort(), names);
  }
});

Deno.test("merged tensors are separate again, and shared ones are one", async () => {
  // Besides the embedding and class token: two layers of 464 each, and the head.
  const encoder = 56 + 8 + 2 * 464 + 27;
  // The head is the embedding, and `mix` counts once.
  const decoder = 56 + 32 + 2 * 16 + 216 + 64;
  for (const how of ["dynamo-dynamic", "script-dynamic", "script-1"]) {
    assert.equal(byteSize((await fixture(`encoder.${how}`)).weights), 4 * encoder, how);
  }
  for (const how of ["dynamo-4", "script-dynamic-free", "script-1"]) {
    assert.equal(byteSize((await fixture(`decoder.${how}`)).weights), 4 * decoder, how);
  }
});

Deno.test("running statistics are federated, and listed", async () => {
  const expected = [2, 4, 6].flatMap((
    i,
  ) => [`layers.${i}.running_mean`, `layers.${i}.running_var`]);
  for (const how of ["dynamo-dynamic", "script-dynamic"]) {
    const { statistics, weights } = await fixture(`preactivation.${how}`);
    assert.deepEqual(statistics.toSorted(), expected);
    assert.ok(expected.every((name) => name in weights));
  }
});

Deno.test("a batch norm that the exporter folded away is reported, and the rest trains", async () => {
  const model = await fixture("resnet.dynamo-dynamic");
  assert.deepEqual(model.statistics, []);
  assert.equal(model.warnings.length, 1);
  assert.match(model.warnings.join(), /folded batch norm.*optimize=False/);
  const { batches } = reference("resnet");
  const { weights } = await fitOnce(model, batches, { lr: 0.1 });
  const lossOf = async (w) => (await evaluateOnce(model, w, batches)).loss;
  assert.ok(await lossOf(weights) < await lossOf(model.weights));
});

Deno.test("a guess is reported, and the model's metadata overrules it", async () => {
  const rest = [node("Mul", ["h", "gain"], "a"), node("Div", ["a", "two"], "y")];
  const tensors = { gain: tensor([2, 3]), two: tensor(2) };
  const load = (trained) => loadModel(layerThen(rest, { tensors, trained }), CLASSES);
  const guessed = await load();
  assert.deepEqual(Object.keys(guessed.weights), ["w", "gain"]);
  assert.match(guessed.warnings.join(), /trained as a guess: gain\./);
  const chosen = await load(["two"]);
  assert.deepEqual([Object.keys(chosen.weights), chosen.warnings], [["two"], []]);
  await assertRefused(layerThen(rest, { tensors, trained: ["gian"] }), /Did you mean "gain"\?$/);
  await assertRefused(layerThen(rest, { tensors, trained: "w" }), /must be a JSON list/);
});

Deno.test("free dimensions are null, and samples of any length train", async () => {
  for (const how of ["dynamo-dynamic-free", "script-dynamic-free"]) {
    const model = await fixture(`decoder.${how}`);
    assert.deepEqual(model.input, { dtype: "int64", shape: [null] });
    assert.deepEqual(model.outputShape, [null, 7]);
    const short = { x: ints([[1, 2, 3]]), y: tensor([[2, 3, 4]], "int32") };
    assert.equal((await fitOnce(model, [short])).steps, 1);
  }
});

Deno.test("every operator without a rule is named, unless no gradient passes through it", async () => {
  const nodes = [
    node("Det", ["x"], "prepared"),
    node("MatMul", ["prepared", "w"], "h"),
    node("LRN", ["h"], "a"),
    node("LpPool", ["a"], "b"),
    { ...node("Relu", ["b"], "c"), domain: "my.ops" },
    node("DFT", ["h"], "side"),
    node("Sign", ["side"], "sign"),
    node("Mul", ["c", "sign"], "y"),
  ];
  const path = writeModel({ nodes, tensors: { w: matrix(3, 2) }, shape: ["N", 3] });
  await assertRefused(path, /no gradient rule for LRN, LpPool, my\.ops\.Relu\. /);
});

Deno.test("models that cannot be trained are refused with the reason", async () => {
  const relu = [node("Relu", ["h"], "y")];
  const mask = { name: "mask", dtype: "float32", shape: [1, 2] };
  const refusals = [
    [
      layerThen([node("Mul", ["h", "mask"], "y")], { inputs: [mask] }),
      /"x" and "mask".*first axis/,
    ],
    [layerThen(relu, { tensors: { w: tensor([[1], [2], [3]], "float64") } }), /model\.float\(\)/],
    [layerThen([node("Relu", ["nothing"], "y")]), /reads "nothing" before/],
    [layerThen([node("Relu", ["h"], "__proto__")]), /"__proto__"/],
    [layerThen([node("Sign", ["h"], "y")]), /no weights to train/],
    [layerThen(relu, { shape: [2 ** 30, 3] }), /over the limit/],
    [layerThen(relu, { opset: 7 }), /opset 7/],
    [
      layerThen(relu, { shape: ["N", 4] }),
      /ONNX Runtime cannot run it: MatMul "MatMul_h": .*mismatch/,
    ],
    [layerThen([node("Transpose", ["h"], "y")], { shape: [5, 3] }), /batch as its first axis/],
    [
      layerThen([node("Cast", ["h"], "d", { to: 11 }), node("Cast", ["d"], "y", { to: 1 })]),
      /Cast "Cast_d" has no gradient rule for types other than float32/,
    ],
  ];
  for (const [path, pattern] of refusals) await assertRefused(path, pattern);
  const single = layerThen(relu, { tensors: { w: matrix(3, 1) } });
  await assertRefused(single, /needs an output for each class/, CLASSES);
});

Deno.test("a fixed-batch model whose samples affect each other is refused", async () => {
  const centred = [node("ReduceMean", ["h", "axes"], "mean"), node("Sub", ["h", "mean"], "y")];
  const path = layerThen(centred, { shape: [4, 3], tensors: { axes: ints([0]) } });
  await assertRefused(path, /batches of exactly 4.*other samples.*dynamic batch size/);
});

Deno.test("a batch size that tracing wrote into a dynamic export is freed", async () => {
  const load = (size) => {
    const more = { tensors: { target: ints([size, 2]) } };
    return loadModel(layerThen([node("Reshape", ["h", "target"], "y")], more), CLASSES);
  };
  const batches = [{ x: matrix(5, 3), y: tensor([0, 1, 1, 0, 1], "int32") }];
  const expected = await fitOnce(await load(-1), batches);
  assertClose((await fitOnce(await load(8), batches)).weights.w, expected.weights.w);
});

Deno.test("a branch on a shape is settled, and one on the data refused", async () => {
  const branch = (op) => ({
    graph: {
      nodes: [node(op, ["h"], op)],
      initializers: new Map(),
      inputs: [],
      outputs: [{ name: op }],
    },
  });
  const choice = node("If", ["wide"], "y", {
    then_branch: branch("Neg"),
    else_branch: branch("Exp"),
  });
  const withCondition = (measure, two) =>
    layerThen([measure, node("Equal", ["measure", "two"], "wide"), choice], { tensors: { two } });
  const path = withCondition(node("Shape", ["h"], "measure", { start: 1 }), ints([2]));
  const model = await loadModel(path, { loss: "mse" });
  const { loss } = await fitOnce(model, [{ x: tensor([[1, 0, 0]]), y: tensor([[1, 1]]) }]);
  assertClose(loss, ((1 + Math.sin(1)) ** 2 + (1 + Math.sin(2)) ** 2) / 2);
  await assertRefused(withCondition(node("ReduceSum", ["h"], "measure"), tensor(2)), /on the data/);
});

Deno.test("a last Softmax or its logarithm changes nothing under cross-entropy", async () => {
  const batches = [{ x: matrix(4, 3), y: tensor([0, 1, 1, 0], "int32") }];
  const train = async (rest, more) =>
    fitOnce(await loadModel(layerThen(rest, more), CLASSES), batches);
  const expected = await train([node("Identity", ["h"], "y")]);
  const endings = [
    [[node("Softmax", ["h"], "y")]],
    [[node("Softmax", ["h"], "y")], { shape: [1, 3] }],
    [[node("Softmax", ["h"], "y", { axis: 1 })], { opset: 11 }],
    [[node("LogSoftmax", ["h"], "y", { axis: 1 })], { shape: [3, 3] }],
    [[node("Softmax", ["h"], "p"), node("Log", ["p"], "y")]],
  ];
  for (const ending of endings) {
    const { loss, weights } = await train(...ending);
    assertClose(loss, expected.loss);
    assertClose(weights.w, expected.weights.w);
  }
});

Deno.test("of several outputs the first is trained on, and the user is told", async () => {
  const path = layerThen([node("Tanh", ["h"], "y"), node("Sinh", ["h"], "extra")], {
    outputs: [{ name: "extra", dtype: "float32" }],
  });
  assert.match((await loadModel(path, CLASSES)).warnings.join(), /first output, "y"/);
});

Deno.test("a program is plain data, and the same at every load", async () => {
  const [first, second] = [await fixture("encoder.script-1"), await fixture("encoder.script-1")];
  assert.deepEqual(structuredClone(first.program), second.program);
  const isPlain = (value) =>
    ["string", "number"].includes(typeof value) || ArrayBuffer.isView(value) ||
    ([Object, Array].includes(value.constructor) && Object.values(value).every(isPlain));
  assert.ok(isPlain(first.program));
});

const EXPORTED = [
  "mlp.dynamo-dynamic-external",
  "mlp.script-4-opset9",
  "resnet.script-2-training",
  "preactivation.dynamo-dynamic",
  "encoder.dynamo-2",
  "decoder.script-1",
];

async function trainAndExport(name) {
  const model = await fixture(name);
  const { weights } = await fitOnce(model, reference(name.split(".")[0]).batches, FIXTURE_SGD);
  return { weights, path: writeFile(model.export(weights)) };
}

Deno.test("an exported model holds the trained weights, and loads again by itself", async () => {
  for (const name of EXPORTED) {
    const { weights, path } = await trainAndExport(name);
    assert.deepEqual((await loadModel(path, CLASSES)).weights, weights, name);
  }
});

Deno.test("an exported model draws no noise, and weights that do not fit are refused", async () => {
  const model = await fixture("dropouts.dynamo-dynamic-training", { loss: "mse" });
  const { nodes } = decodeOnnx(model.export(model.weights), "trained").graph;
  assert.ok(
    nodes.every(({ op, inputs }) =>
      !/Random|Bernoulli/.test(op) && (op !== "Dropout" || inputs.length === 2)
    ),
  );
  assert.throws(() => model.export({}), RunError);
});

testNeeding(
  python("onnx", "onnxruntime", "safetensors"),
  "in onnxruntime, an exported model gives the outputs of the model that PyTorch trained",
  async () => {
    const files = [];
    for (const name of EXPORTED) {
      files.push(
        (await trainAndExport(name)).path,
        join(FIXTURES, `${name.split(".")[0]}.safetensors`),
      );
    }
    const printed = await runPython(
      `
import os, sys
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnx, onnxruntime
from safetensors.numpy import load_file
for path, expected in zip(sys.argv[1::2], map(load_file, sys.argv[2::2])):
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    size = session.get_inputs()[0].shape[0]
    size = size if isinstance(size, int) else 13
    print(abs(session.run(None, {"x": expected["x"][:size]})[0] - expected["output"][:size]).max())
`,
      ...files,
    );
    assertClose(printed.trim().split("\n").map(Number), EXPORTED.map(() => 0), "error", 1e-3);
  },
);

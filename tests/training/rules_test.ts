import assert from "node:assert/strict";
import { createRandom, sample } from "../../lib/core/random.ts";
import { cloneWeights, tensor } from "../../lib/core/tensor.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { RULES } from "../../lib/training/autodiff/rules/table.ts";
import { openTrainer } from "../../lib/training/trainer.ts";
import { CASES } from "./rule_cases.ts";
import {
  assertClose,
  fitOnce,
  floats,
  node,
  PLAIN_SGD,
  recordingLog,
  spaced,
  writeModel,
} from "./support.ts";

const BATCH = 3;
const NUDGE = 2e-3;

/** y = op(x + w0, ...), so that the gradient of w0 is that of the operator's first input. */
function describeCase([op, shape, further = [], attributes = {}, options = {}], random) {
  const { before = [], after = [], halves, first, opset } = options;
  const tensors = { w0: floats(shape, () => 0), ...options.constants };
  const trained = op === "Gather" && first ? [] : ["w0"];
  const nameOf = (input, i) => {
    if (typeof input === "string") return input;
    tensors[`w${i + 1}`] = input.weight
      ? spaced(input.weight, random, options, 0.17 + i / 7)
      : input;
    if (input.weight) trained.push(`w${i + 1}`);
    return `w${i + 1}`;
  };
  const inputs = [...first ? [first] : [], before.length > 0 ? "b" : "a", ...further].map(nameOf);
  if (halves) {
    tensors.halves = tensor([-1, ...halves], "int64");
    tensors.joined = tensor([-1], "int64");
  }
  const rejoin = [
    node("Shape", ["x"], "count", { end: 1 }),
    node("Concat", ["count", "joined"], "rows", { axis: 0 }),
    node("Reshape", ["z", "rows"], "y"),
  ];
  const last = halves ? rejoin : after;
  const tested = node(op, inputs, options.outputs ?? (last.length > 0 ? "z" : "y"), attributes);
  return {
    nodes: [node("Add", ["x", "w0"], "a"), ...before, tested, ...last],
    tensors,
    trained,
    opset,
  };
}

async function checkCase(entry, label) {
  const [, shape, , , options = {}] = entry;
  const random = createRandom(1, label);
  const parts = describeCase(entry, random);
  const load = (batch) =>
    loadModel(writeModel({ ...parts, shape: [batch, ...shape] }), { loss: "mse" });
  const model = await load("N");
  const x = spaced([BATCH, ...shape], random, options);
  const batches = [{ x, y: floats([BATCH, ...model.outputShape], () => 2 * random() - 1) }];

  const trainer = openTrainer(model.program, { ...PLAIN_SGD, log: recordingLog() });
  const fit = (weights) => trainer.fit(weights, batches, { random });
  const { weights: stepped, loss } = await fit(model.weights);
  for (const name of parts.trained) {
    const { data } = model.weights[name];
    // With a learning rate of 1, a step subtracts the gradient.
    const gradient = data.map((value, i) => value - stepped[name].data[i]);
    const largest = Math.max(...gradient.map(Math.abs));
    assert.ok(largest > 0, `${label}: ${name} has no gradient`);
    for (const i of sample([...data.keys()], 16, random)) {
      const lossAt = async (change) => {
        const weights = cloneWeights(model.weights);
        weights[name].data[i] += change;
        return (await fit(weights)).loss;
      };
      const slope = (await lossAt(NUDGE) - await lossAt(-NUDGE)) / (2 * NUDGE);
      // The second term is what rounding the loss to float32 can do to the slope.
      const allowed = 2e-3 * largest + 2e-7 * loss / NUDGE;
      assert.ok(
        Math.abs(slope - gradient[i]) <= allowed,
        `${label}: ${name}[${i}] has the gradient ${gradient[i]}, but the slope ${slope}`,
      );
    }
  }
  await trainer.close();

  const plain = await fitOnce(model, batches, { runtime: "node" });
  for (const name in stepped) {
    assertClose(stepped[name], plain.weights[name], `${label}, on ONNX Runtime: ${name}`);
  }

  if (options.dynamicOnly) return;
  const fixed = await fitOnce(await load(2), batches);
  for (const name in stepped) {
    assertClose(fixed.weights[name], stepped[name], `${label}, fixed: ${name}`);
  }
}

Deno.test("every rule in the table has a case", () => {
  assert.deepEqual([...new Set(CASES.map(([op]) => op))].sort(), [...RULES.keys()].sort());
});

Deno.test("the manual lists every rule in the table", () => {
  const manual = Deno.readTextFileSync(new URL("../../docs/onnx.md", import.meta.url));
  assert.deepEqual([...RULES.keys()].filter((op) => !manual.includes(`\`${op}\``)), []);
});

for (const [op, cases] of Map.groupBy(CASES, ([op]) => op)) {
  Deno.test(`${op} has the gradient that finite differences give, from a fixed batch too`, async () => {
    for (const [i, entry] of cases.entries()) await checkCase(entry, `${op} case ${i}`);
  });
}

Deno.test("of elements that tie, max pooling picks the first and amax all, as in PyTorch", async () => {
  const gradientOf = async (reduction) => {
    const path = writeModel({
      nodes: [node("Add", ["x", "bias"], "h"), reduction],
      tensors: { bias: floats([2, 2], () => 0), axes: tensor([2, 3], "int64") },
      shape: ["N", 1, 2, 2],
    });
    // The loss is (3 − 2.5)², whose derivative is 1.
    const batch = { x: tensor([[[[1, 3], [3, 2]]]]), y: tensor([[2.5]]) };
    const { weights } = await fitOnce(await loadModel(path, { loss: "mse" }), [batch]);
    return weights.bias.data.map((value) => -value);
  };
  assertClose(await gradientOf(node("MaxPool", ["h"], "y", { kernel_shape: [2, 2] })), [
    0,
    1,
    0,
    0,
  ]);
  assertClose(await gradientOf(node("ReduceMax", ["h", "axes"], "y")), [0, 0.5, 0.5, 0]);
});

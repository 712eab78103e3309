import assert from "node:assert/strict";
import { join } from "node:path";
import { RunError } from "../../lib/core/errors.ts";
import { createRandom } from "../../lib/core/random.ts";
import { cloneWeights, mapWeights, tensor } from "../../lib/core/tensor.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { openTrainer } from "../../lib/training/trainer.ts";
import {
  assertClose,
  countSessions,
  evaluateOnce,
  fitOnce,
  FIXTURE_SGD,
  FIXTURES,
  floats,
  node,
  recordingLog,
  reference,
  rows,
  writeModel,
} from "./support.ts";

const fixture = (name, loss = "cross_entropy") =>
  loadModel(join(FIXTURES, `${name}.onnx`), { loss });
const open = (model, options) =>
  openTrainer(model.program, { ...FIXTURE_SGD, log: recordingLog(), ...options });
const extras = (seed = 0) => ({ random: createRandom(seed) });
const mean = (values) => values.reduce((a, b) => a + b) / values.length;

/** y = ...before(x) · w, for `width` features. */
function linear(width, start, before = [node("Identity", ["x"], "h")], tensors = {}) {
  const nodes = [...before, node("MatMul", ["h", "w"], "y")];
  const w = floats([width, 1], () => start);
  return loadModel(
    writeModel({ nodes, tensors: { w, ...tensors }, shape: ["N", width], trained: ["w"] }),
    { loss: "mse" },
  );
}

Deno.test("state carries through hundreds of steps, from one buffer that is overwritten", async () => {
  const model = await linear(1, 0);
  const sizeAt = (step) => step % 100 === 99 ? 1 : 2;
  function* batches() {
    const [x, y] = [tensor([[1], [1]]), tensor([[0], [0]])];
    for (let step = 0; step < 250; step++) {
      y.data.fill(Math.sin(step / 9));
      const head = (t) => ({
        ...t,
        shape: [sizeAt(step), 1],
        data: t.data.subarray(0, sizeAt(step)),
      });
      yield { x: head(x), y: head(y) };
    }
  }
  let [w, velocity, adam, m, v, losses] = [0, 0, 0, 0, 0, 0];
  for (let step = 0; step < 250; step++) {
    const target = Math.sin(step / 9);
    losses += sizeAt(step) * (w - target) ** 2;
    velocity = 0.9 * velocity + 2 * (w - target) + 0.01 * w;
    w -= 0.1 * velocity;
    const gradient = 2 * (adam - target);
    [m, v] = [0.9 * m + 0.1 * gradient, 0.999 * v + 0.001 * gradient ** 2];
    adam -= 0.1 * m / (1 - 0.9 ** (step + 1)) / (Math.sqrt(v / (1 - 0.999 ** (step + 1))) + 1e-8);
  }
  const result = await fitOnce(model, batches(), FIXTURE_SGD);
  assert.equal(result.steps, 250);
  assertClose([result.weights.w.data[0], result.loss], [w, losses / 498]);
  assertClose((await fitOnce(model, batches(), { optimizer: "adam", lr: 0.1 })).weights.w, [adam]);
});

Deno.test("a fit leaves its argument alone, and gives the same bytes whatever ran before", async () => {
  const [model, { batches }] = [await fixture("resnet.script-dynamic-plain"), reference("resnet")];
  const trainer = await open(model);
  const start = cloneWeights(model.weights);
  const first = await trainer.fit(model.weights, batches, extras());
  const kept = cloneWeights(first.weights);
  await trainer.fit(first.weights, batches.toReversed(), extras());
  assert.deepEqual([model.weights, first.weights], [start, kept]);

  const onOddAddresses = mapWeights(start, ({ data, ...rest }) => {
    const shared = new Float32Array(new SharedArrayBuffer(data.byteLength + 4), 4);
    shared.set(data);
    return { ...rest, data: shared };
  });
  assert.deepEqual(await trainer.fit(onOddAddresses, batches, extras()), first);
  await trainer.close();
  assert.deepEqual(await fitOnce(model, batches, FIXTURE_SGD), first);
});

Deno.test("trainers share one session, take turns on it, and close it", async () => {
  const [model, { batches }] = [await fixture("mlp.script-dynamic"), reference("mlp")];
  const alone = [];
  for (const batch of batches) alone.push(await fitOnce(model, [batch, batches[0]], FIXTURE_SGD));

  const total = await countSessions(async (count) => {
    const trainers = await Promise.all(
      batches.map(() => open({ program: structuredClone(model.program) })),
    );
    const fits = trainers.map((it, i) => it.fit(model.weights, [batches[i], batches[0]], extras()));
    assert.deepEqual(await Promise.all(fits), alone);
    assert.deepEqual(count, { created: 1, open: 1, mostOpen: 1 });
    for (const trainer of trainers) await trainer.close();
  });
  assert.deepEqual(total, { created: 1, open: 0, mostOpen: 1 });
});

Deno.test("with no samples a fit takes no step, and there is nothing to evaluate", async () => {
  const [model, { x, y }] = [await fixture("mlp.script-dynamic"), reference("mlp")];
  const result = await fitOnce(model, [{ x: rows(x, 0, 0), y: rows(y, 0, 0) }]);
  assert.deepEqual(result, { weights: model.weights, steps: 0, loss: NaN });
  assert.notEqual(result.weights["fc1.bias"].data, model.weights["fc1.bias"].data);
  await assert.rejects(evaluateOnce(model, model.weights, []), /no samples/);
});

/** From w = 0, one step towards the target 1/2 with inputs of 1 sets w to the mean of h. */
async function meanActivations(model, batchSize, seed) {
  const weights = mapWeights(model.weights, ({ shape }) => floats(shape, () => 0));
  const x = floats([batchSize, ...model.input.shape], () => 1);
  const batch = { x, y: floats([batchSize, 1], () => 0.5) };
  return Object.values((await fitOnce({ ...model, weights }, [batch], {}, extras(seed))).weights)[0]
    .data;
}

Deno.test("dropout drops its share, scales the rest, and follows the client's stream", async () => {
  // The node does not ask for training mode.
  const model = await linear(4001, 1, [node("Dropout", ["x", "ratio"], "h")], {
    ratio: tensor(0.2),
  });
  const mask = await meanActivations(model, 1, 1);
  assert.deepEqual(new Set(mask), new Set([0, 1.25]));
  for (const half of [0, 1]) {
    assertClose(mean(mask.filter((_, i) => i % 2 === half)), 1, "mean", 0.05);
  }
  const bothDropped = mask.filter((value, i) => value === 0 && mask[i + 1] === 0).length;
  assertClose(bothDropped / 4000, 0.2 * 0.2, "neighbours", 0.015);
  assert.deepEqual(await meanActivations(model, 1, 1), mask);
  assert.notDeepEqual(await meanActivations(model, 1, 2), mask);
});

Deno.test("exported dropouts are drawn for each sample, and are off in evaluation", async () => {
  for (const how of ["dynamic", "4"]) {
    const model = await fixture(`dropouts.dynamo-${how}-training`, "mse");
    const one = await meanActivations(model, 1, 1);
    assert.deepEqual(new Set(one.subarray(0, 32)), new Set([0, 2]));
    assert.ok(one.subarray(0, 32).every((value, i) => value === one[i - i % 4]), "whole channels");
    assert.deepEqual(new Set(one.subarray(32)), new Set([0, Math.fround(4 / 3)]));
    assertClose(await meanActivations(model, 500, 1), Array(64).fill(1), "mean", 0.2);

    const weights = { "fc.weight": floats([1, 64], () => 1) };
    const batch = { x: floats([3, 16, 2, 2], () => 1), y: floats([3, 1], () => 60) };
    assert.deepEqual(await evaluateOnce(model, weights, [batch]), { loss: (64 - 60) ** 2 });
  }
});

Deno.test("other noise comes from the client's stream too, and is at its mean in evaluation", async () => {
  const kinds = [
    ["RandomNormalLike", { mean: { float: 3 }, scale: { float: 2 } }, 4],
    ["RandomUniformLike", { low: { float: 0 }, high: { float: 6 } }, 3],
  ];
  for (const [op, attributes, variance] of kinds) {
    const model = await linear(4096, 1 / 4096, [node(op, ["x"], "h", attributes)]);
    const draws = await meanActivations(model, 1, 1);
    assertClose([mean(draws), mean(draws.map((v) => (v - 3) ** 2))], [3, variance], op, 0.07);
    assert.deepEqual(await meanActivations(model, 1, 1), draws);
    const batch = { x: floats([1, 4096], () => 0), y: tensor([[0]]) };
    assertClose((await evaluateOnce(model, model.weights, [batch])).loss, 9);
  }
});

Deno.test("a last batch of one sample leaves batch norm's running variance as it is", async () => {
  const [model, { x, y }] = [
    await fixture("preactivation.script-dynamic"),
    reference("preactivation"),
  ];
  const { weights } = await fitOnce(model, [{ x: rows(x, 0, 1), y: rows(y, 0, 1) }]);
  assert.ok(Object.values(weights).every(({ data }) => data.every(Number.isFinite)));
  assert.deepEqual(weights["layers.2.running_var"], model.weights["layers.2.running_var"]);
  assert.notDeepEqual(weights["layers.2.running_mean"], model.weights["layers.2.running_mean"]);
});

Deno.test("what does not fit the model is explained, and the trainer goes on working", async () => {
  const [model, { batches: [good] }] = [await fixture("mlp.script-dynamic"), reference("mlp")];
  const trainer = await open(model);
  const expected = await trainer.fit(model.weights, [good], extras());
  const { "fc1.bias": _, ...incomplete } = model.weights;
  const problems = [
    [{ x: floats([5, 7], () => 0) }, /takes float32 \[N, 6\], but a batch is float32 \[5, 7\]/],
    [{ y: tensor([0, 1], "int32") }, /needs labels of int32 \[5\], but a batch has int32 \[2\]/],
    [{ y: tensor([0, 1, 3, 0, 0], "int32") }, /classes 0 to 2, but a label is 3/],
    [{}, /needs "fc1.bias" as float32 \[48\], but the weights lack it/, incomplete],
    [{}, /opened with corrected: true/, model.weights, model.weights],
  ];
  for (const [change, message, weights = model.weights, correction] of problems) {
    const fit = trainer.fit(weights, [good, { ...good, ...change }], { ...extras(), correction });
    await assert.rejects(fit, { name: "RunError", message });
  }
  assert.deepEqual(await trainer.fit(model.weights, [good], extras()), expected);
  await trainer.close();
  await assert.rejects(fitOnce(model, [good], { corrected: true }), /the corrections lack it/);
});

Deno.test("the runtime's own errors name the node, without its source code", async () => {
  const model = await fixture("decoder.script-dynamic-free");
  const batchOf = (
    tokens,
  ) => [{ x: tensor([tokens], "int64"), y: tensor([tokens.map(() => 0)], "int32") }];
  const problems = [
    [[1, 99], /Gather "\/embedding\/Gather": indices element out of data bounds, idx=99/],
    [[1, 1, 1, 1, 1], /Gather "\/positions\/Gather": indices element out of data bounds/],
  ];
  for (const runtime of ["node", "wasm"]) {
    for (const [tokens, pattern] of problems) {
      await assert.rejects(fitOnce(model, batchOf(tokens), { runtime }), (error) => {
        assert.ok(error instanceof RunError);
        assert.match(error.message, pattern);
        assert.doesNotMatch(error.message, /\.(cc|h):\d|onnxruntime::|Scan/);
        return true;
      });
    }
  }
});

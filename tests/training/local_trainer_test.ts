import assert from "node:assert/strict";
import { join } from "node:path";
import { createRandom } from "../../lib/core/random.ts";
import { mapWeights, tensor } from "../../lib/core/tensor.ts";
import { parseSafetensors } from "../../lib/formats/tensors/safetensors.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { headOf, layersOf } from "../../lib/training/layers.ts";
import { LocalTrainer } from "../../lib/training/local_trainer.ts";
import { ROOT } from "../support/covey.ts";
import { assertClose, countSessions, floats, node, recordingLog, writeModel } from "./support.ts";

const FOLDER = join(ROOT, "tests/fixtures/local_training");
const STORED = parseSafetensors(Deno.readFileSync(join(FOLDER, "expected.safetensors")), "");
const group = (name) =>
  Object.fromEntries(
    Object.entries(STORED).filter(([key]) => key.startsWith(`${name}/`))
      .map(([key, value]) => [key.slice(name.length + 1), value]),
  );
const [{ x, y, centres }, other, correction] = ["data", "other", "correction"].map(group);
const net = await loadModel(join(FOLDER, "net.onnx"), { loss: "cross_entropy" });

const PLAIN = { optimizer: "sgd", lr: 0.3, momentum: 0, weightDecay: 0, batchSize: 9, epochs: 4 };
const HEAVY = { momentum: 0.8, weightDecay: 0.05 };
const PULLED = { mu: 0.7, anchor: other, correction };

/** Calls `work` with a trainer whose sessions are closed afterwards. */
async function withTrainer(work, { model = net, data = { x, y }, defaults, ...setup } = {}) {
  const run = new AbortController();
  const samples = { count: data.x.shape[0], ...data, inputDtype: "float32" };
  try {
    await work(
      new LocalTrainer({
        program: model.program,
        log: recordingLog(),
        signal: run.signal,
        random: createRandom(0),
        train: { samples },
        defaults: { ...PLAIN, weights: model.weights, ...defaults },
        ...setup,
      }),
    );
  } finally {
    run.abort();
    await new Promise((resolve) => setTimeout(resolve));
  }
}

function assertWeightsClose(actual, expected, what) {
  assert.deepEqual(Object.keys(actual).sort(), Object.keys(expected).sort(), what);
  for (const name in expected) assertClose(actual[name], expected[name], `${what} ${name}`);
}

function ownLoss(t) {
  const theirs = t.frozen(other);
  const teacher = theirs.output.div(2);
  const gap = teacher.logSoftmax().sub(t.output.div(2).logSoftmax());
  const pooled = t.inputOf("top");
  return t.loss.add(teacher.softmax().mul(gap).sum(-1).mean().mul(0.5))
    .add(t.features.sub(t.target.matmul(t.constant(centres))).square().mean())
    .sub(t.features.cosine(theirs.features).mean())
    .add(t.outputOf("conv").abs().mean().mul(0.01))
    .add(pooled.mul(pooled.detach()).mean().mul(0.1))
    .add(t.weight("top.2.weight").norm().mul(0.01));
}

Deno.test("each way to train ends where PyTorch does, with rates as constants or as inputs", async () => {
  const cases = {
    plain: {},
    heavy: HEAVY,
    pulled: PULLED,
    pulled_heavy: { ...PULLED, ...HEAVY },
    clipped: { ...PULLED, ...HEAVY, clipNorm: 0.2 },
    clipped_adam: { optimizer: "adam", lr: 0.05, weightDecay: 0.1, clipNorm: 0.05 },
    adamw: { ...PULLED, optimizer: "adamw", lr: 0.05, weightDecay: 0.5 },
    only: { ...HEAVY, only: headOf(net.program) },
    sharpness: { ...HEAVY, sharpness: 0.3 },
    own: { ...HEAVY, loss: ownLoss },
  };
  for (const [name, options] of Object.entries(cases)) {
    for (const scheduled of [false, true]) {
      await withTrainer(async (local) => {
        const { weights, steps, samples } = await local.train(options);
        assertWeightsClose(weights, group(name), name);
        assert.deepEqual([steps, samples], [4, 36]);
      }, { defaults: options, scheduled });
    }
  }
});

Deno.test("a gradient is PyTorch's, whatever the optimizer's settings", () =>
  withTrainer(async (local) => {
    for (const [name, options] of [["gradient", {}], ["own_gradient", { loss: ownLoss }]]) {
      const [{ loss, ...expected }, result] = [group(name), await local.gradient(options)];
      assertWeightsClose(result.gradient, expected, name);
      assertClose(result.loss, loss);
    }
    const { gradient } = await local.gradient({
      loss: (t) => t.features.sum(),
      only: ["top.0.bias", "top.2.bias"],
    });
    assert.deepEqual(Object.keys(gradient), ["top.0.bias", "top.2.bias"]);
    assert.deepEqual(gradient["top.2.bias"], tensor([0, 0, 0]));
  }, { defaults: { ...HEAVY, clipNorm: 0.01, mu: 1 } }));

Deno.test("activations are PyTorch's in inference mode, in the samples' order", () =>
  withTrainer(async (local) => {
    const { convolved, pooled, features } = group("values");
    const reads = [[undefined, pooled], [(t) => t.outputOf("conv"), convolved], [
      (t) => t.inputOf("top.2"),
      features,
    ]];
    for (const [of, expected] of reads) {
      const { values, labels } = await local.activations({ weights: other, of });
      assert.deepEqual([values.shape, labels], [expected.shape, y]);
      assertClose(values, expected);
    }
    assert.deepEqual(local.labelCounts(4), [3, 3, 3, 0]);
  }, { defaults: { batchSize: 4 }, head: "top" }));

Deno.test("layers are named as in PyTorch, and the head is the last", () => {
  assert.deepEqual(
    layersOf(net.program).map(({ name, op, weights }) => [name, op, weights.length]),
    [
      ["conv", "Conv", 1],
      ["norm", "BatchNormalization", 4],
      ["top.0", "Gemm", 2],
      ["top.2", "Gemm", 2],
    ],
  );
  assert.deepEqual(headOf(net.program), ["top.2.weight", "top.2.bias"]);
  assert.equal(headOf(net.program, "top").length, 4);
  assert.throws(() => headOf(net.program, "to"), /no layer "to". Its layers are conv, norm, top.0/);
});

Deno.test("new rates, numbers, constants and frozen weights open no session", async () => {
  const count = await countSessions(() =>
    withTrainer(async (local) => {
      const losses = new Set();
      for (let i = 1; i <= 12; i++) {
        const theirs = mapWeights(other, (t) => ({ ...t, data: t.data.map((v) => v + i / 100) }));
        const { loss } = await local.train({
          ...{ lr: 0.1 / i, momentum: 1 / (i + 1), weightDecay: i / 100, mu: i / 10, clipNorm: i },
          loss: (t) =>
            t.lossOf(t.output.add(t.constant([i, 0, 0])))
              .add(t.output.sub(t.frozen(theirs).output).square().mean().mul(i)),
        });
        losses.add(loss);
      }
      assert.equal(losses.size, 12);
    })
  );
  assert.deepEqual(count, { created: 1, open: 0, mostOpen: 1 });
});

Deno.test("a loss whose form keeps changing holds a bounded number of sessions", async () => {
  const count = await countSessions(() =>
    withTrainer(async (local) => {
      for (let i = 0; i < 12; i++) {
        await local.gradient({
          loss: (t) => Array(i).fill(1).reduce((sum, n) => sum.add(n), t.loss),
        });
      }
    })
  );
  assert.deepEqual(count, { created: 12, open: 0, mostOpen: 8 });
});

Deno.test("steps and gradients go through every sample before any comes again", async () => {
  // Sample i is the i-th unit vector, so the gradient shows which samples a batch held.
  const path = writeModel({
    nodes: [node("MatMul", ["x", "w"], "y")],
    tensors: { w: floats([5, 1], () => 0) },
    shape: ["N", 5],
    trained: ["w"],
  });
  const data = { x: floats([5, 5], (i) => Number(i % 6 === 0)), y: floats([5, 1], () => 1) };
  const held = ({ data }) => [...data.keys()].filter((i) => data[i] !== 0);
  await withTrainer(async (local) => {
    const first = held((await local.gradient()).gradient.w);
    assert.deepEqual(held((await local.gradient({ batch: "same" })).gradient.w), first);
    assert.deepEqual(held((await local.train({ steps: 3, batch: "same" })).weights.w), first);
    const rest = await local.train();
    assert.deepEqual([...first, ...held(rest.weights.w)].sort(), [0, 1, 2, 3, 4]);
    assert.deepEqual([rest.steps, rest.samples, local.work], [2, 3, 13]);
    assert.equal((await local.train({ epochs: 2 })).steps, 6);
  }, { model: await loadModel(path, { loss: "mse" }), data, defaults: { batchSize: 2, steps: 2 } });
});

Deno.test("a wrong option or loss is explained, and the trainer goes on working", () =>
  withTrainer(async (local) => {
    let kept;
    await local.gradient({ loss: (t) => kept = t.loss });
    const problems = [
      [{ learningRate: 1 }, /train has no option "learningRate", only weights, /],
      [{ lr: NaN }, /lr of train must be a number from 0, not NaN/],
      [{ steps: 1.5 }, /steps of train must be a whole number from 0, not 1.5/],
      [{ steps: 1, epochs: 1 }, /epochs or steps, not both/],
      [{ only: ["top"] }, /no tensor "top" to train, only /],
      [{ mu: 1, anchor: {} }, /but the anchor's weights lack it/],
      [{ loss: (t) => t.output.sum(-1) }, /must be one number, but it is \[2\]/],
      [{ loss: (t) => t.output.add(t.features).sum() }, /Add cannot take \[N, 3\] and \[N, 5\]/],
      [{ loss: (t) => t.output.add(centres).sum() }, /a tensor. Pass it through constant/],
      [{ loss: (t) => t.inputOf("fc").sum() }, /has no layer "fc". Its layers are conv, .*2\.$/],
      [{ loss: (t) => t.frozen(other).output.sum() }, /depends on none of the weights/],
      [{ loss: (t) => t.loss.add(kept) }, /made in an earlier call/],
      [{ loss: () => 1 }, /must be an expression, but it is number/],
      [{ loss: (t) => t.loss.neg().log() }, /Training diverged: the loss is NaN/],
    ];
    for (const [options, message] of problems) await assert.rejects(local.train(options), message);
    await assert.rejects(local.evaluate({ split: "test" }), /no test samples/);
    assertWeightsClose((await local.train()).weights, group("plain"), "plain");
  }));

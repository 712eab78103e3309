/** Whole models against PyTorch: three steps on batches of 5, 5 and 3, and then inference. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { loadModel } from "../../lib/training/import/model.ts";
import { assertClose, evaluateOnce, fitOnce, FIXTURE_SGD, FIXTURES, reference } from "./support.ts";

/** Dropout cannot be compared, and a folded batch norm makes another model. Both have own tests. */
const APART = /^dropouts\.|^resnet\.dynamo-dynamic\./;

const EXPORTS = Array.from(Deno.readDirSync(FIXTURES), ({ name }) => name)
  .filter((name) => name.endsWith(".onnx") && !APART.test(name)).sort();

const BUFFERS = ["centre", "std", "waves", "bias"];

async function assertTrainsLikePyTorch(file, options, prefix = "") {
  const { under, batches, kind } = reference(file.split(".")[0]);
  const [expected, state] = [under(prefix), under(`${prefix}state/`)];
  const { runtime } = options;
  const model = await loadModel(join(FIXTURES, file), { loss: kind, runtime });
  const correction = options.corrected ? under("correction/") : undefined;
  const { weights, steps, loss } = await fitOnce(model, batches, options, { correction });

  const [first, second, third] = expected.losses.data;
  assert.equal(steps, 3);
  assertClose(loss, (5 * first + 5 * second + 3 * third) / 13, "training loss");
  const named = Object.keys(weights).filter((name) => name in state);
  assert.ok(named.length >= 2);
  for (const name of named) {
    assert.ok(!BUFFERS.includes(name), `${name} is a buffer`);
    assert.deepEqual(weights[name].shape, state[name].shape);
    assertClose(weights[name], state[name], name, 1e-4);
  }

  const scores = await evaluateOnce(model, weights, batches, { runtime });
  assertClose(scores.loss, expected.loss.data[0], "loss after training", 1e-4);
  if (kind === "mse") return assert.equal(scores.accuracy, undefined);
  const [labels, classes] = [under("").y.data, expected.output.shape.at(-1)];
  const right = labels.filter((label, i) => {
    const row = expected.output.data.subarray(i * classes, (i + 1) * classes);
    return row[label] === Math.max(...row);
  });
  assert.equal(scores.accuracy, right.length / labels.length);
}

for (const file of EXPORTS) {
  Deno.test(`${file} trains as in PyTorch`, () => assertTrainsLikePyTorch(file, FIXTURE_SGD));
}

for (const file of new Map(EXPORTS.map((file) => [file.split(".")[0], file])).values()) {
  Deno.test(`${file} trains as in PyTorch on Wasm`, () =>
    assertTrainsLikePyTorch(file, { ...FIXTURE_SGD, runtime: "wasm" }));
}

const OPTIMIZERS = {
  plain: { lr: 0.1 },
  decay: { lr: 0.1, weightDecay: 0.1 },
  prox: { lr: 0.1, mu: 2 },
  scaffold: { ...FIXTURE_SGD, corrected: true },
  adam: { optimizer: "adam", lr: 0.01 },
  adam_all: { optimizer: "adam", lr: 0.01, weightDecay: 0.1, mu: 2, corrected: true },
};

for (const [run, options] of Object.entries(OPTIMIZERS)) {
  Deno.test(`the optimizer ${JSON.stringify(options)} steps as torch.optim does`, () =>
    assertTrainsLikePyTorch("mlp.script-dynamic.onnx", options, `${run}/`));
}

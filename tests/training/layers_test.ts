/** Recurrent layers, bags, attention and what exporters record, against PyTorch's three steps. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import {
  assertClose,
  evaluateOnce,
  fitOnce,
  FIXTURE_SGD,
  LAYERS,
  reference,
  writeFile,
} from "./support.ts";

const CLASSES = { loss: "cross_entropy" };
const fixture = (name, options) =>
  loadModel(join(LAYERS, `${name}.onnx`), { ...CLASSES, ...options });

/** The exporter has made these into other models. */
const APART = /^(folded|twin)\.\w+-dynamic$|^changing/;
const EXPORTS = Array.from(Deno.readDirSync(LAYERS), ({ name }) => name)
  .flatMap((name) => name.match(/.*(?=\.onnx$)/) ?? []).filter((name) => !APART.test(name)).sort();

const NOTES = [
  [/^all_fixed/, /exported in eval mode/],
  // The runtime refuses this mask, although it is valid.
  [/^attention/, /could not check its forward pass/],
  [/^gru\.script/, /guess: first\./],
];

async function assertTrainsLikePyTorch(name, runtime) {
  const { under, batches, losses, loss: lossAfter } = reference(name.split(".")[0], LAYERS);
  const model = await fixture(name, { runtime });
  assert.match(model.warnings.join(), NOTES.find(([file]) => file.test(name))?.[1] ?? /^$/);
  const { weights, loss } = await fitOnce(model, batches, { ...FIXTURE_SGD, runtime });
  const [first, second, third] = losses.data;
  assertClose(loss, (5 * first + 5 * second + 3 * third) / 13, "training loss");
  const state = under("state/");
  for (const [key, value] of Object.entries({ ...model.fixed, ...weights })) {
    if (key in state) assertClose(value, state[key], key, 1e-4);
  }
  const scores = await evaluateOnce(model, weights, batches, { runtime });
  assertClose(scores.loss, lossAfter.data[0], "loss after training", 1e-4);
}

for (const name of EXPORTS) {
  Deno.test(`${name} trains as in PyTorch`, () => assertTrainsLikePyTorch(name));
}

for (const name of ["packed.script-dynamic", "attention.dynamo-dynamic-opset23"]) {
  Deno.test(`${name} trains as in PyTorch on Wasm`, () => assertTrainsLikePyTorch(name, "wasm"));
}

Deno.test("parameters that the exporter folded or dropped are named", async () => {
  const [folded, dropped] = (await fixture("folded.dynamo-dynamic")).warnings;
  assert.match(folded, /computes from masked\.weight, log_scale, so .*optimize=False/);
  assert.match(dropped, /not in the graph, and are not trained: gate\./);
  const { warnings } = await fixture("folded.script-dynamic");
  assert.match(warnings.join(), /computes from onnx::Gemm_\d+, so .*do_constant_folding=False/);
});

Deno.test("a buffer that changes is named, and so is a parameter that was repeated", async () => {
  const [changed, repeated] = (await fixture("changing.dynamo-2")).warnings;
  assert.match(changed, /changes calls as it runs/);
  assert.match(repeated, /folded what the model computes from extra,/);
});

Deno.test("a detach() that the exporter has merged away is named", async () => {
  assert.match((await fixture("twin.dynamo-dynamic")).warnings.join(), /detach.*optimize=False/);
});

Deno.test("an unoptimised export has the state dict's names, tied ones included", async () => {
  for (const name of ["zeros", "characters"]) {
    const { weights, tied } = await fixture(`${name}.dynamo-dynamic-plain`);
    const names = Object.keys(reference(name, LAYERS).under("state/"));
    assert.deepEqual(Object.keys({ ...weights, ...tied }).sort(), names.sort());
  }
  assert.deepEqual((await fixture("zeros.dynamo-1")).tied, { "embedding.weight": "head.weight" });
  const { tied } = await fixture("zeros.script-dynamic");
  assert.deepEqual(tied, { "head.weight": "embedding.weight" });
});

Deno.test("a trained file trains on as the first one would", async () => {
  const names = ["detached.dynamo-dynamic", "fixed_norm.script-dynamic", "zeros.dynamo-1"];
  for (const name of [...names, "bags.script-dynamic", "masked.dynamo-2"]) {
    const { batches } = reference(name.split(".")[0], LAYERS);
    const first = await fixture(name);
    const second = await loadModel(writeFile(first.export(first.weights)), CLASSES);
    assert.deepEqual(second.warnings, [], name);
    const [expected, actual] = [await fitOnce(first, batches), await fitOnce(second, batches)];
    assert.deepEqual(Object.keys(actual.weights).sort(), Object.keys(expected.weights).sort());
    for (const key in expected.weights) {
      assertClose(actual.weights[key], expected.weights[key], key);
    }
  }
});

Deno.test("several inputs are one sample, whose size gives their free length", async () => {
  const model = await fixture("masked.dynamo-dynamic-free");
  assert.deepEqual(model.inputs, [
    { name: "input_ids", dtype: "int64", shape: [null] },
    { name: "attention_mask", dtype: "int64", shape: [null] },
    { name: "age", dtype: "float32", shape: [] },
  ]);
  assert.deepEqual(model.input, { dtype: "float32", shape: [null] });
  assert.deepEqual((await fixture("masked.dynamo-2")).input.shape, [5 + 5 + 1]);
  const lossOf = async (...sample) =>
    (await fitOnce(model, [{ x: tensor([sample]), y: tensor([1], "int32") }])).loss;
  // Tokens that are masked out change nothing, and the last input does.
  const short = await lossOf(3, 4, 1, 1, 0.5);
  assertClose(await lossOf(3, 4, 6, 1, 1, 0, 0.5), short);
  assert.ok(Math.abs(await lossOf(3, 4, 1, 1, 2) - short) > 1e-3);
});

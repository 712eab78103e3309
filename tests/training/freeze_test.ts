/** Which tensors train: the setting `freeze`, the module's record, adapters and checkpoints. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { mapWeights, tensor } from "../../lib/core/tensor.ts";
import { readOnnx } from "../../lib/formats/onnx/read.ts";
import { readWeights, writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { isFrozenBy } from "../../lib/training/import/freeze.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { scratch } from "../support/covey.ts";
import { DIGITS, run } from "../support/jobs.ts";
import {
  assertClose,
  fitOnce,
  FIXTURES,
  floats,
  LAYERS,
  node,
  reference,
  writeModel,
} from "./support.ts";

const load = (path, options) => loadModel(path, { loss: "cross_entropy", ...options });
const namesIn = (weights) => Object.keys(weights).sort();
const matrix = (seed) => floats([2, 2], (i) => Math.sin(seed + i));

/** A chain of products with these weights. */
function chain(names, metadata) {
  const values = ["x", ...names.slice(1).map((_, i) => `h${i}`), "y"];
  return writeModel({
    shape: ["N", 2],
    nodes: names.map((name, i) => node("MatMul", [values[i], name], values[i + 1])),
    tensors: Object.fromEntries(names.map((name, i) => [name, matrix(i)])),
    metadata,
  });
}

Deno.test("a pattern fits a tensor or a module, and the last one decides", () => {
  const frozen = (patterns, name) => isFrozenBy(patterns.split(","), [name]);
  assert.equal(frozen("layer1", "layer1.0.weight"), true);
  assert.equal(frozen("layer1", "layer10.weight"), undefined);
  assert.equal(frozen("weight", "fc.weight"), undefined);
  assert.equal(frozen("*.bn*", "a.b.bn2.bias"), true);
  assert.equal(frozen("a*a", "a"), undefined);
  assert.equal(frozen("a(b", "a(b.weight"), true);
  assert.equal(frozen("*,!head", "head.bias"), false);
  assert.equal(frozen("!head,*", "head.bias"), true);
});

Deno.test("frozen layers leave the weights, and the others get the same first step", async () => {
  // Both exports fold the encoder's matrices, and give them names of their own.
  for (const how of ["dynamo-dynamic", "script-dynamic"]) {
    const path = join(FIXTURES, `encoder.${how}.onnx`);
    const [whole, part] = [await load(path), await load(path, { freeze: ["encoder", "cls"] })];
    assert.deepEqual(namesIn(part.weights), ["embedding.weight", "head.bias", "head.weight"]);
    const batches = reference("encoder").batches.slice(0, 1);
    const [expected, { weights }] = [await fitOnce(whole, batches), await fitOnce(part, batches)];
    for (const name in weights) assertClose(weights[name], expected.weights[name], name);
  }
});

Deno.test("a pattern that fits nothing, or leaves nothing, is refused", async () => {
  const path = chain(["net.body.weight", "net.head.weight"]);
  const refused = (freeze, message) =>
    assert.rejects(load(path, { freeze }), { name: "InputError", message });
  await refused(["net.bdoy"], /"net.bdoy" in freeze matches none .*Did you mean "net.body"\?$/);
  await refused(["!head"], /did you mean "!\*\.head"\?$/);
  await refused(["net"], /freeze leaves none of its weights to train\.$/);
});

Deno.test("batch norm in eval mode is named, and freeze settles it either way", async () => {
  const statistics = async (path, ...freeze) => {
    const model = await load(path, { freeze });
    return [model.statistics.length, model.warnings.join()];
  };
  const evaluated = join(FIXTURES, "preactivation.dynamo-dynamic.onnx");
  const [count, note] = await statistics(evaluated);
  assert.equal(count, 6);
  assert.match(note, /eval mode: layers\.2, layers\.4, layers\.6\. They train as in model\.train/);
  assert.deepEqual(await statistics(evaluated, "*running_*"), [0, ""]);
  const mixed = join(LAYERS, "fixed_norm.dynamo-dynamic-plain.onnx");
  assert.deepEqual(await statistics(mixed), [2, ""]);
  assert.deepEqual(await statistics(mixed, "!fixed"), [4, ""]);
  const [kept, said] = await statistics(join(LAYERS, "all_fixed.dynamo-dynamic-plain.onnx"));
  assert.equal(kept, 0);
  assert.match(said, /eval mode: norm\. They keep their statistics/);
});

Deno.test("PEFT's base is frozen, and other adapters get a note", async () => {
  const names = ["q.base_layer.weight", "q.lora_A.weight", "k.weight", "fc.modules_to_save.weight"];
  const model = await load(chain(names));
  assert.deepEqual(Object.keys(model.weights), [names[1], names[3]]);
  assert.match(model.warnings.join(), /PEFT's adapters, so only their 2 tensors/);
  const more = await load(chain(names), { freeze: ["!k"] });
  assert.deepEqual(Object.keys(more.weights), names.slice(1));

  const own = chain(["fc.weight", "fc.lora_A"]);
  assert.match((await load(own)).warnings.join(), /all weights are trained.*'\*,!\*lora_\*'/);
  const chosen = await load(own, { freeze: ["*", "!*lora_*"] });
  assert.deepEqual([Object.keys(chosen.weights), chosen.warnings], [["fc.lora_A"], []]);
});

Deno.test("with the module's record, nothing is guessed", async () => {
  const record = {
    version: 1,
    parameters: ["mask", "alias", "unused"],
    frozen: ["body.weight"],
    buffers: ["table.weight", "bn.running_mean", "bn.running_var"],
    tied: [["alias", "mask"]],
    eval: ["bn", "drop"],
  };
  const path = writeModel({
    shape: ["N", 1],
    nodes: [
      node("Mul", ["x", "mask"], "a"),
      node("Dropout", ["a", "half", "off"], "b"),
      node("BatchNormalization", [
        "b",
        "body.weight",
        "table.weight",
        "bn.running_mean",
        "bn.running_var",
      ], "y"),
    ],
    tensors: {
      ...mapWeights({ mask: 1, "body.weight": 6, "table.weight": 1 }, (value) => tensor([value])),
      ...mapWeights({ "bn.running_mean": 1, "bn.running_var": 9 }, (value) => tensor([value])),
      half: tensor(0.5),
      off: tensor(0, "bool"),
    },
    metadata: { "covey.module": record },
  });
  const model = await load(path, { loss: "mse" });
  assert.deepEqual([namesIn(model.weights), model.tied, model.warnings], [["mask"], {
    alias: "mask",
  }, []]);
  assert.deepEqual(namesIn(model.fixed), [...record.frozen, ...record.buffers].sort());
  // y = (2 · 1 − 1) / 3 · 6 + 1 = 3, so the gradient of (y − 2)² is 2 · 2 · 2.
  const { weights, loss } = await fitOnce(model, [{ x: tensor([[2]]), y: tensor([[2]]) }]);
  assertClose([loss, weights.mask.data[0]], [1, 1 - 8]);

  const refusals = [
    [{ ...record, version: 2 }, /has the version 2\. Upgrade/],
    [[], /must be a JSON object with "version": 1/],
    [{ ...record, tied: ["a"] }, /list of names under "tied"/],
    [{ ...record, frozn: [] }, /Did you mean "frozen"\?/],
  ];
  for (const [bad, message] of refusals) {
    await assert.rejects(load(chain(["w"], { "covey.module": bad })), {
      name: "InputError",
      message,
    });
  }
});

Deno.test("a checkpoint replaces frozen tensors too, unless they were folded", async () => {
  const identity = tensor([[1, 0], [0, 1]]);
  const from = (weights) => ({ freeze: ["body"], checkpoint: { path: "last.npz", weights } });
  const path = chain(["body", "head"]);
  const model = await load(path, { ...from({ body: identity, head: identity }), loss: "mse" });
  const x = tensor([[3, 4]]);
  assert.equal((await fitOnce(model, [{ x, y: x }])).loss, 0);
  assert.deepEqual((await load(path, from({ head: identity }))).fixed, { body: matrix(0) });
  await assert.rejects(load(path, from({ body: identity })), {
    message: 'last.npz: has no tensor "head", only body. Use a checkpoint of this model.',
  });
  const weights = reference("zeros", LAYERS).under("state/");
  const options = { freeze: ["layer"], checkpoint: { path: "last.npz", weights } };
  await assert.rejects(load(join(LAYERS, "zeros.dynamo-1.onnx"), options), /exporter has folded/);
});

Deno.test("a run stores tied names and no frozen tensor, and its ONNX file has all", async () => {
  const { x, y } = reference("zeros", LAYERS);
  const data = join(scratch(), "texts.npz");
  await writeWeights(data, { x_train: x, y_train: y, x_test: x, y_test: y });
  const model = join(LAYERS, "zeros.dynamo-dynamic-plain.onnx");
  const set = { model, data, rounds: 1, epochs: 1, freeze: "conv, norm,gate,layer" };
  const { weights, workspace } = await run(DIGITS, { set, nClients: 2, inline: true });
  assert.deepEqual(namesIn(weights), ["head.weight", "kernel", "offset"]);
  const stored = join(workspace, "server/simulate_job/models/server");
  assert.deepEqual(await readWeights(`${stored}.npz`), {
    ...weights,
    "embedding.weight": weights["head.weight"],
  });
  const [before, after] = [model, `${stored}.onnx`].map((it) => readOnnx(it).graph.initializers);
  assert.deepEqual(after.get("conv.weight"), before.get("conv.weight"));
  assert.deepEqual(after.get("kernel"), weights.kernel);
});

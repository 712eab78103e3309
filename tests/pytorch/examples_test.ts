import assert from "node:assert/strict";
import { join } from "node:path";
import { readWeights } from "../../mod.ts";
import { readJson, scratch } from "../support/covey.ts";
import { testNeeding, transformers, TRANSFORMERS_PYTHON } from "../support/needs.ts";
import { FIXTURES, inPython } from "./support.ts";

const NEED = transformers("peft", "torch", "onnx", "onnxscript");
const MODELS = "lora/server/simulate_job/models";

let results;

/** The folder with a workspace for each example. */
function examples() {
  return results ??= (async () => {
    const cwd = scratch();
    await inPython([join(FIXTURES, "run_examples.py")], cwd, TRANSFORMERS_PYTHON);
    return cwd;
  })();
}

testNeeding(NEED, "the character LSTM learns more than the letters' frequencies", async () => {
  const { metrics } = readJson(await examples(), "char_lstm/result.json");
  // English has over 4 bits a character when they are taken one at a time.
  assert.ok(metrics.test_perplexity < 2 ** 4, JSON.stringify(metrics));
});

testNeeding(NEED, "the U-Net finds the discs", async () => {
  const { metrics } = readJson(await examples(), "unet/result.json");
  assert.ok(metrics.test_dice > 0.8, JSON.stringify(metrics));
});

testNeeding(NEED, "LoRA trains and sends only the adapters and the head", async () => {
  const cwd = await examples();
  const [sent, whole, base] = await Promise.all(
    [`${MODELS}/server.npz`, `${MODELS}/server.pt`, "tiny/model.safetensors"]
      .map((path) => readWeights(join(cwd, path))),
  );
  const names = Object.keys(sent);
  assert.deepEqual(names.filter((name) => !/lora_[AB]|modules_to_save/.test(name)), []);
  // Each B starts as zeros.
  const trained = names.filter((name) => /lora_B/.test(name) && sent[name].data.some(Boolean));
  assert.equal(trained.length, 2);
  for (const [name, tensor] of Object.entries(base)) {
    const key = `base_model.model.distilbert.${name.replace(/([qv]_lin)/, "$1.base_layer")}`;
    assert.deepEqual(whole[key], tensor, name);
  }
});

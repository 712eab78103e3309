import assert from "node:assert/strict";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { defaultAdapter } from "../../lib/gpu/adapters.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { testNeeding } from "../support/needs.ts";
import {
  assertClose,
  fitOnce,
  FIXTURE_SGD,
  FIXTURES,
  floats,
  node,
  recordingLog,
  reference,
  writeModel,
} from "./support.ts";

const lenet = () =>
  loadModel(join(FIXTURES, "lenet.dynamo-dynamic.onnx"), { loss: "cross_entropy" });
const adapter = await defaultAdapter();

testNeeding(
  adapter ? undefined : "a WebGPU adapter",
  "on WebGPU, LeNet trains as in PyTorch",
  async () => {
    const [gpu, log, { batches, under }] = [
      await adapter.requestDevice(),
      recordingLog(),
      reference("lenet"),
    ];
    let submissions = 0;
    const submit = gpu.queue.submit.bind(gpu.queue);
    gpu.queue.submit = (commands) => (submissions++, submit(commands));
    const options = { ...FIXTURE_SGD, gpu, softwareGpu: true, log };
    const { weights } = await fitOnce(await lenet(), batches, options);
    gpu.destroy();
    assert.match(log.lines.join(), /^Training on WebGPU/);
    assert.ok(submissions >= batches.length);
    for (const [name, expected] of Object.entries(under("state/"))) {
      assertClose(weights[name], expected, name, 1e-4);
    }
  },
);

Deno.test("a software adapter is passed over, with the reason", async () => {
  const [gpu, log] = [{ adapterInfo: { isFallbackAdapter: true } }, recordingLog()];
  assert.equal((await fitOnce(await lenet(), reference("lenet").batches, { gpu, log })).steps, 3);
  assert.deepEqual(log.lines, ["Training on the processor: the WebGPU adapter is a software one."]);
});

Deno.test("a graph that WebGPU cannot run trains on the processor, with the reason", async () => {
  const nodes = [
    node("Mul", ["x", "weight"], "h"),
    node("MaxPool", ["h"], "y", { kernel_shape: [400, 400] }),
  ];
  const path = writeModel({ nodes, tensors: { weight: tensor(1) }, shape: ["N", 1, 400, 400] });
  const [gpu, log] = [{ adapterInfo: { isFallbackAdapter: false } }, recordingLog()];
  const batch = { x: floats([1, 1, 400, 400], () => 2), y: tensor([[0]]) };
  const { weights } = await fitOnce(await loadModel(path, { loss: "mse" }), [batch], { gpu, log });
  assert.match(
    log.lines.join(),
    /not on WebGPU: the gradient of a large MaxPool needs its indices/,
  );
  // The loss is (2w)², and only one of the elements that tie passes its gradient of 8 on.
  assertClose(weights.weight, [1 - 8]);
});

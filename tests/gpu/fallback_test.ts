/** What the console says, and what the run does, when `-gpu` is given and the GPU does not train. */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { delimiter, join } from "node:path";
import { readWeights } from "../../mod.ts";
import { covey, readJson, scratch, writeTree } from "../support/covey.ts";
import { needsOneAdapter, NO_ADAPTER, ONE_ADAPTER } from "../support/gpu.ts";
import { DIGITS, HELLO } from "../support/jobs.ts";
import { testNeeding } from "../support/needs.ts";
import { assertClose } from "../training/support.ts";

/** Runs a job that has to finish, and gives its workspace and what it printed to standard error. */
async function run(job, args, env = ONE_ADAPTER) {
  const workspace = scratch();
  const flags = ["-w", workspace, "-n", "3", "-t", "1", "--task-timeout", "120", ...args];
  const { code, stderr } = await covey(["simulate", job, ...flags], { env });
  assert.equal(code, 0, stderr);
  return { workspace, stderr };
}

const SHORT = ["--set", "rounds=1", "--set", "epochs=1", "--set", "batch_size=200"];

/** The digits job, on a software adapter that poses as hardware. `fault` runs as site-2 starts. */
function digitsWith(fault) {
  const job = scratch();
  cpSync(DIGITS, job, { recursive: true });
  const config = "app/config/config_fed_client.json";
  return writeTree({
    [config]: { ...readJson(job, config), components: [{ id: "fault", path: "fault.Fault" }] },
    "app/custom/fault.js": `
      Object.defineProperty(GPUAdapterInfo.prototype, "isFallbackAdapter", { get: () => false });
      export class Fault {
        async onEvent(event, ctx) {
          if (event !== "SWAP_IN" || ctx.site !== "site-2") return;
          const device = await ctx.gpu();
          ${fault}
        }
      }`,
  }, job);
}

const FAULTS = {
  "an exception": `device.createBindGroup = () => { throw new Error("over a limit"); };`,
  "a validation error": `
    const { prototype } = GPUComputePassEncoder, dispatch = prototype.dispatchWorkgroups;
    prototype.dispatchWorkgroups = function () { dispatch.call(this, 2 ** 30); };`,
  "a lost device": "device.destroy();",
};

const modelOf = ({ workspace }) =>
  readWeights(join(workspace, readJson(workspace, "result.json").files.model));
let onProcessor;

for (const [name, fault] of Object.entries(FAULTS)) {
  testNeeding(needsOneAdapter, `after ${name} in a step, the processor trains`, async () => {
    const result = await run(digitsWith(fault), [...SHORT, "-gpu", "0"]);
    assert.match(Deno.readTextFileSync(join(result.workspace, "site-1/log.txt")), /on WebGPU/);
    assert.deepEqual(result.stderr.match(/site-\d: Training continues on the processor/g), [
      "site-2: Training continues on the processor",
    ]);
    onProcessor ??= await modelOf(await run(DIGITS, SHORT));
    const model = await modelOf(result);
    for (const name in onProcessor) assertClose(model[name], onProcessor[name], name, 1e-4);
  });
}

testNeeding(
  needsOneAdapter,
  "the console says when -gpu leaves training on the processor",
  async () => {
    const notices = async (job, ...args) => (await run(job, args)).stderr.match(/Training on.*/g);
    assert.deepEqual(await notices(DIGITS, ...SHORT, "-gpu", "0"), [
      "Training on the processor: the WebGPU adapter is a software one.",
    ]);
    assert.deepEqual(await notices(DIGITS, ...SHORT, "-gpu", "0", "--set", "runtime=node"), [
      "Training on the processor: the runtime is node, and only auto uses a GPU.",
    ]);
    assert.deepEqual(await notices(HELLO, "-gpu", "0"), [
      "Training on the processor in spite of -gpu: the executor did not call ctx.gpu().",
    ]);
    assert.equal(await notices(HELLO), null);
  },
);

testNeeding(
  needsOneAdapter,
  "NVIDIA cards that WebGPU lacks are named, with the cause",
  async () => {
    const bin = writeTree({
      "nvidia-smi": "#!/bin/sh\necho '0, NVIDIA A100'\necho '1, NVIDIA A100'\n",
    });
    Deno.chmodSync(join(bin, "nvidia-smi"), 0o755);
    const PATH = bin + delimiter + Deno.env.get("PATH");
    const env = { ...ONE_ADAPTER, PATH };
    const cause =
      /nvidia-smi shows NVIDIA A100, which WebGPU does not see\. .*NVIDIA's Vulkan driver/;
    assert.match((await covey(["devices"], { env })).stdout, cause);
    assert.match((await run(HELLO, ["-gpu", "0"], env)).stderr, cause);
    const refusal = await covey(["simulate", HELLO, "-w", scratch(), "-gpu", "0,1"], { env });
    assert.equal(refusal.code, 2);
    assert.match(refusal.stderr, cause);
    const { stderr } = await run(HELLO, ["-gpu", "0,1"], { ...NO_ADAPTER, PATH });
    assert.match(stderr, /DENO_WEBGPU_BACKEND=dx12 rules out Vulkan[^]*run on the CPU/);
  },
);

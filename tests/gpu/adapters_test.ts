/** Each test is a process of its own, because the adapters depend on its environment. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { finished, writeTree } from "../support/covey.ts";
import {
  needsOneAdapter,
  needsTwoAdapters,
  NO_ADAPTER,
  ONE_ADAPTER,
  TWO_ADAPTERS,
} from "../support/gpu.ts";
import { testNeeding } from "../support/needs.ts";

const lib = (path) => JSON.stringify(new URL(`../../lib/${path}`, import.meta.url).href);

const PRELUDE = `
  import { listAdapters, openDevice } from ${lib("gpu/adapters.ts")};
  import { openBackend } from ${lib("aggregation/kernels/backend.ts")};
  import { gpuThread, threadEnded } from ${lib("gpu/teardown.ts")};
  // The name comes from the device itself, not from what Covey says about it.
  const open = (id) => openDevice(id).then(
    (opened) => opened && [opened.info.id, opened.device.adapterInfo.description.split(" ")[0]],
    (error) => error.name + ": " + error.message,
  );
  const describe = async (choice) => {
    const backend = await openBackend(choice);
    backend.close();
    return backend.name + ": " + backend.description;
  };
  const inWorker = (id) => new Promise((resolve) => {
    const worker = new Worker(import.meta.url, { type: "module", name: String(id) });
    worker.onmessage = async ({ data: [result, thread] }) => {
      const exists = () => Deno.stat(thread).then(() => true, () => false);
      const before = await exists();
      worker.terminate();
      await threadEnded(thread);
      resolve(before && !await exists() ? result : "the end of the thread was not awaited");
    };
  });
`;

/** What `body` returns. It must print nothing, and leave the environment as it was. */
async function evaluate(env, body, permissions = ["-A"]) {
  const folder = writeTree({
    "main.js": `${PRELUDE}
      if (self.name) {
        postMessage([await open(self.name === "undefined" ? undefined : +self.name), gpuThread()]);
      } else {
        const before = Deno.env.toObject();
        const result = await (async () => { ${body} })();
        console.log(JSON.stringify([result, before, Deno.env.toObject()]));
      }`,
  });
  const { XDG_RUNTIME_DIR: _, ...inherited } = Deno.env.toObject();
  const { code, stdout, stderr } = await finished(
    new Deno.Command(Deno.execPath(), {
      args: ["run", ...permissions, join(folder, "main.js")],
      clearEnv: true,
      env: { ...inherited, ...env },
      stdout: "piped",
      stderr: "piped",
    }).spawn(),
  );
  assert.deepEqual({ code, stderr }, { code: 0, stderr: "" });
  const [result, before, after] = JSON.parse(stdout);
  assert.deepEqual(after, before);
  return result;
}

Deno.test("with no adapter nothing is listed or opened, and the CPU aggregates", async () => {
  const results = await evaluate(
    NO_ADAPTER,
    `return [await listAdapters(), await open(), await open(3),
      await describe("auto"), await describe("webgpu")]`,
  );
  assert.deepEqual(results, [
    [],
    null,
    null,
    "cpu: CPU (Wasm SIMD)",
    "cpu: CPU (Wasm SIMD), because there is no WebGPU adapter",
  ]);
});

const needsNoCard = Deno.build.os === "linux" &&
    !["dri", "nvidiactl", "dxg", "mali0", "kgsl-3d0"].some((node) => existsSync(`/dev/${node}`))
  ? undefined
  : "Linux without a GPU";

testNeeding(needsNoCard, "without device nodes, auto does not touch WebGPU", async () => {
  const body = `GPU.prototype.requestAdapter = () => { throw new Error("asked"); };
    return [await describe("auto"), typeof gpuThread()]`;
  assert.deepEqual(await evaluate({}, body), ["cpu: CPU (Wasm SIMD)", "undefined"]);
});

testNeeding(needsOneAdapter, "auto takes hardware only; webgpu takes software too", async () => {
  const [software, forced, hardware] = await evaluate(
    ONE_ADAPTER,
    `Deno.readDirSync = (folder) => [{ name: folder === "/dev" ? "dri" : "renderD128" }];
    const results = [await describe("auto"), await describe("webgpu")];
    Object.defineProperty(GPUAdapterInfo.prototype, "isFallbackAdapter", { value: false });
    return [...results, await describe("auto")];`,
  );
  assert.equal(software, "cpu: CPU (Wasm SIMD)");
  assert.match(forced, /^webgpu: WebGPU on llvmpipe .*, a software adapter$/);
  assert.match(hardware, /^webgpu: WebGPU on llvmpipe \(.*\)$/);
});

testNeeding(needsOneAdapter, "without Mesa's layer, WebGPU's preferences are used", async () => {
  const body = "return [(await listAdapters()).length, await open(0), await open()]";
  const expected = [1, [0, "llvmpipe"], [0, "llvmpipe"]];
  assert.deepEqual(await evaluate({ ...ONE_ADAPTER, NODEVICE_SELECT: "1" }, body), expected);
  assert.deepEqual(await evaluate(ONE_ADAPTER, body, ["-R", "-E"]), expected);
});

testNeeding(needsTwoAdapters, "ids are stable, and an unknown one lists the adapters", async () => {
  const body = "return [await listAdapters(), await open(2)]";
  const [adapters, refusal] = await evaluate(TWO_ADAPTERS, body);
  assert.deepEqual(adapters.map(({ id, name, software }) => [id, name.split(" ")[0], software]), [
    [0, "llvmpipe", true],
    [1, "SwiftShader", true],
  ]);
  assert.match(refusal, /^InputError: There is no GPU adapter 2.*\n +0 +llvmpipe.*\n +1 +Swift/);
  const VK_ICD_FILENAMES = TWO_ADAPTERS.VK_ICD_FILENAMES.split(":").reverse().join(":");
  const changed = { ...TWO_ADAPTERS, VK_ICD_FILENAMES, MESA_VK_DEVICE_SELECT: "1ae0:c0de" };
  assert.deepEqual(await evaluate(changed, "return await listAdapters()"), adapters);
});

testNeeding(needsTwoAdapters, "workers get their own adapters, beside the server's", async () => {
  // The user's own choice is the default, and does not override an id.
  const [server, workers] = await evaluate(
    { ...TWO_ADAPTERS, MESA_VK_DEVICE_SELECT: "10005:0", DRI_PRIME: "1" },
    `const backend = await openBackend("webgpu");
    return [backend.description, await Promise.all([1, 0, undefined, 1].map(inWorker))];`,
  );
  assert.match(server, /llvmpipe/);
  const [first, second] = [[0, "llvmpipe"], [1, "SwiftShader"]];
  assert.deepEqual(workers, [second, first, first, second]);
});

testNeeding(needsTwoAdapters, "a thread held to its first adapter refuses another", async () => {
  // Recent Mesa behaves like this wrapper: it reads the choice once for each thread.
  const [first, second] = await evaluate(
    TWO_ADAPTERS,
    `const first = await open(0);
    const { requestAdapter } = GPU.prototype;
    GPU.prototype.requestAdapter = function () {
      Deno.env.set("MESA_VK_DEVICE_SELECT", "10005:0");
      return requestAdapter.call(this);
    };
    return [first, await open(1)];`,
  );
  assert.deepEqual(first, [0, "llvmpipe"]);
  assert.match(second, /^RunError: Cannot open GPU adapter 1 .*already opened another.*--inline/);
});

testNeeding(
  needsOneAdapter,
  "a choice that is ignored or cannot be checked is refused",
  async () => {
    const listing = ["1234:42", "10005:0", "10005:0"]
      .map((model, i) => `  GPU ${i}: ${model} "Card" discrete GPU 0000:0${i}:00.0\n`).join("");
    const [ignored, twin] = await evaluate(
      ONE_ADAPTER,
      `const stderr = new TextEncoder().encode(${JSON.stringify(listing)});
    Deno.Command.prototype.output = async () => ({ stderr });
    return [await open(0), await open(2)];`,
    );
    assert.match(ignored, /^RunError: Cannot open GPU adapter 0 .*offered llvmpipe.* instead/);
    assert.match(twin, /^RunError: Cannot open GPU adapter 2 .*already opened another/);
  },
);

testNeeding(needsTwoAdapters, "the shader passes its trial on a second compiler", async () => {
  const env = { ...TWO_ADAPTERS, MESA_VK_DEVICE_SELECT: "1ae0:c0de" };
  assert.match(await evaluate(env, 'return await describe("webgpu")'), /^webgpu: .*SwiftShader/);
});

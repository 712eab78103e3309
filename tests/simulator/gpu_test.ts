import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { readWeights } from "../../mod.ts";
import { covey, readJson, scratch, writeTree } from "../support/covey.ts";
import {
  needsOneAdapter,
  needsTwoAdapters,
  NO_ADAPTER,
  ONE_ADAPTER,
  TWO_ADAPTERS,
} from "../support/gpu.ts";
import { DIGITS, HELLO, refused, serverConfig, trainer, writeJob } from "../support/jobs.ts";
import { testNeeding } from "../support/needs.ts";
import { assertClose } from "../training/support.ts";

const job = writeJob(
  "const worker = crypto.randomUUID();" +
    trainer('console.log("seat", ctx.site, worker, (await ctx.gpu())?.adapterInfo.description)'),
  serverConfig({ num_rounds: 1 }),
);

/** The clients of each worker, with its adapter. */
async function seats(gpu, env) {
  const result = await covey([
    "simulate",
    job,
    "-w",
    scratch(),
    "-c",
    "c1,c2,c3,c4,c5",
    "-gpu",
    gpu,
  ], { env });
  assert.equal(result.code, 0, result.stderr);
  const lines = [...result.stdout.matchAll(/^seat (\S+) (\S+) (\w+)/gm)];
  const workers = [...Map.groupBy(lines, (line) => line[2]).values()];
  return {
    ...result,
    groups: workers.map((group) => `${group.map((line) => line[1])} ${group[0][3]}`).sort(),
  };
}

testNeeding(
  needsTwoAdapters,
  "GPU groups are dealt in turn, each in one worker on its adapter",
  async () => {
    assert.deepEqual((await seats("0,1", TWO_ADAPTERS)).groups, [
      "c1,c3,c5 llvmpipe",
      "c2,c4 SwiftShader",
    ]);
    assert.deepEqual((await seats("0,0", TWO_ADAPTERS)).groups, [
      "c1,c3,c5 llvmpipe",
      "c2,c4 llvmpipe",
    ]);
    assert.deepEqual((await seats("[1,0], [0]", TWO_ADAPTERS)).groups, [
      "c1,c3,c5 SwiftShader",
      "c2,c4 llvmpipe",
    ]);
  },
);

testNeeding(
  needsTwoAdapters,
  "devices lists the adapters, and so does the refusal of an unknown one",
  async () => {
    const env = TWO_ADAPTERS;
    assert.match(
      (await covey(["devices"], { env })).stdout,
      /^0 {2}software {2}llvmpipe.*\n1 {2}software {2}SwiftShader/,
    );
    const { code, stderr } = await covey(["simulate", HELLO, "-w", scratch(), "-gpu", "0,7"], {
      env,
    });
    assert.equal(code, 2);
    assert.match(stderr, /no adapter 7.*\n {2}0: llvmpipe.*\n {2}1: SwiftShader/);
  },
);

Deno.test("with no adapter the groups run on the CPU, and say so", async () => {
  const { groups, stderr } = await seats("0,5", NO_ADAPTER);
  assert.deepEqual(groups, ["c1,c3,c5 undefined", "c2,c4 undefined"]);
  assert.match(stderr, /No GPU adapter.*CPU/);
  await refused(HELLO, { gpu: "0,1,2" }, /3 groups are more than the 2 clients/);
});

testNeeding(
  needsOneAdapter,
  "webgpu aggregates on a software adapter, which auto passes over",
  async () => {
    for (const [choice, used] of [["webgpu", "webgpu"], ["auto", "cpu"]]) {
      const workspace = scratch();
      await covey(["simulate", HELLO, "-w", workspace, "-n", "3", "--aggregate", choice], {
        env: ONE_ADAPTER,
      });
      assert.equal(readJson(workspace, "result.json").aggregate, used);
      assert.match(
        Deno.readTextFileSync(join(workspace, "server/log.txt")),
        new RegExp(`Aggregation: ${used}`, "i"),
      );
      const { numpy_key } = await readWeights(join(workspace, "simulate_job/models/server.npy"));
      assert.deepEqual([...numpy_key.data], [4, 5, 6, 7, 8, 9, 10, 11, 12]);
    }
  },
);

testNeeding(needsOneAdapter, "a group on hardware trains on WebGPU in its worker", async () => {
  const folder = scratch();
  cpSync(DIGITS, folder, { recursive: true });
  const config = "app/config/config_fed_client.json";
  writeTree({
    [config]: { ...readJson(folder, config), components: [{ id: "it", path: "fake.Hardware" }] },
    "app/custom/fake.ts": `export class Hardware {}
      Object.defineProperty(GPUAdapterInfo.prototype, "isFallbackAdapter", { value: false });`,
  }, folder);
  const train = async (...flags) => {
    const workspace = scratch();
    const set = ["rounds=1", "epochs=1", "batch_size=256"].flatMap((it) => ["--set", it]);
    const { code, stderr } = await covey(
      ["simulate", folder, "-w", workspace, "-n", "1", "--aggregate", "cpu", ...set, ...flags],
      { env: ONE_ADAPTER },
    );
    assert.equal(code, 0, stderr);
    const model = join(workspace, "server/simulate_job/models/server.npz");
    return { workspace, weights: await readWeights(model) };
  };
  const [gpu, cpu] = await Promise.all([train("-gpu", "0"), train()]);
  assert.match(Deno.readTextFileSync(join(gpu.workspace, "site-1/log.txt")), /Training on WebGPU/);
  for (const name in cpu.weights) assertClose(gpu.weights[name], cpu.weights[name], name, 1e-4);
});

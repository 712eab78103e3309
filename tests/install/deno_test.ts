import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { delimiter, join } from "node:path";
import { scratch, writeTree } from "../support/covey.ts";
import { serveFolder } from "../support/http.ts";
import { testNeeding } from "../support/needs.ts";
import {
  assertNoOnnxRuntime,
  assertRunsHello,
  assertStartsJob,
  assertTrainsDigits,
  DENO,
  denoCache,
  foreignProject,
  needsPosix,
  PATH_WITH_DENO,
  snapshot,
  succeed,
} from "./support.ts";

const clone = snapshot();

/** Installs the command, and runs it in someone else's project. */
async function installAndRun(source, cwd) {
  const [root, cache] = [scratch(), await denoCache()];
  const env = { ...cache.env, PATH: `${join(root, "bin")}${delimiter}${PATH_WITH_DENO}` };
  await succeed([DENO, "install", "-g", "-A", "-n", "covey", "--root", root, ...source], {
    cwd,
    env,
  });
  const covey = [join(root, "bin/covey")];
  const options = { cwd: foreignProject(), env };
  await assertRunsHello(covey, options);
  assertNoOnnxRuntime(cache);
  cache.shareNpm();
  await assertTrainsDigits(covey, options);
  await assertStartsJob(covey, options);
  assert.deepEqual(readdirSync(join(options.cwd, "node_modules")), ["zod"]);
  return { covey, options };
}

testNeeding(needsPosix, "deno install from a clone runs the bundled jobs anywhere", async () => {
  const before = readdirSync(clone);
  await installAndRun(["-c", "deno.json", "cli.ts"], clone);
  assert.deepEqual(readdirSync(clone), before);
});

testNeeding(needsPosix, "deno install from a URL does too, and then needs no server", async () => {
  await using host = serveFolder(clone);
  const { covey, options } = await installAndRun([`${host.url}cli.ts`], scratch());
  for (const name of readdirSync(join(clone, "workers"))) {
    assert.ok(
      host.requests.some(({ path }) => path === `workers/${name}`),
      `${name} is not cached`,
    );
  }
  await host.close();
  await assertRunsHello(covey, { ...options, cwd: scratch() });
});

Deno.test("package.json brings neither node_modules nor npm's deno into a checkout", async () => {
  const cache = await denoCache({ allBut: /deno/ });
  const before = readdirSync(clone);
  const help = await succeed([DENO, "task", "covey", "--help"], { cwd: clone, env: cache.env });
  assert.match(help, /Usage: covey/);
  assert.deepEqual(readdirSync(clone), before);
  assert.deepEqual(cache.packages().filter((name) => name.includes("deno")), []);
});

const SCRIPT = `
const { simulate, readWeights, writeWeights, tensor } = await import(Deno.args[0] + "mod.ts");
const last = ({ weights }) => weights.numpy_key.data.at(-1);
await writeWeights("start.safetensors", { numpy_key: tensor([100]) });
console.log(JSON.stringify({
  bundled: last(await simulate({ job: "hello-numpy-sag", nClients: 8, threads: 2 })),
  inline: last(await simulate({ job: "hello-numpy-sag", inline: true, set: { delta: 10 } })),
  own: last(await simulate({ job: "own", threads: 1 })),
  file: last({ weights: await readWeights("start.safetensors") }),
}));`;

const OWN_JOB = {
  "own/config/config_fed_server.conf": `
    format_version = 2
    workflows = [{ id = train, path = covey.Rounds, args { num_rounds = 2 } }]
    components = [{ id = persistor, path = nvflare.app_common.np.np_model_persistor.NPModelPersistor }]`,
  "own/config/config_fed_client.json": {
    format_version: 2,
    executors: [{ tasks: ["train"], executor: { path: "double.Double" } }],
  },
  "own/custom/double.js": `export class Double {
    execute({ weights }) {
      weights.numpy_key.data = weights.numpy_key.data.map((x) => 2 * x);
      return { weights };
    }
  }`,
};

Deno.test("simulate() runs when imported over HTTP, without fetching ONNX Runtime", async () => {
  await using host = serveFolder(clone);
  const cache = await denoCache();
  const cwd = writeTree({ "main.mjs": SCRIPT, "package.json": { type: "commonjs" }, ...OWN_JOB });
  const printed = await succeed([
    DENO,
    "run",
    "-A",
    "--node-modules-dir=none",
    "main.mjs",
    host.url,
  ], {
    cwd,
    env: cache.env,
  });
  // The model's last weight starts at 9.
  assert.deepEqual(JSON.parse(printed), {
    bundled: 9 + 3,
    inline: 9 + 3 * 10,
    own: 9 * 2 * 2,
    file: 100,
  });
  assert.ok(host.requests.some(({ path }) => path === "workers/client.ts"));
  assertNoOnnxRuntime(cache);
});

/** How ONNX Runtime is loaded. Each test has a process of its own, since the runtime stays loaded. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { finished, ROOT, scratch } from "../support/covey.ts";
import { assertClose, node, reference, writeFile, writeModel } from "./support.ts";

const url = (path) => JSON.stringify(new URL(path, import.meta.url).href);
const FIT = url("../fixtures/train/fit.ts");

const [first, second, third] = reference("lenet").losses.data;
const LOSS = (5 * first + 5 * second + 3 * third) / 13;

/** Runs a script that prints JSON. */
async function run(code, flags = ["-A"]) {
  const script = writeFile(new TextEncoder().encode(code), `${crypto.randomUUID()}.js`);
  const { ORT_DISABLE_TELEMETRY: _, ...inherited } = Deno.env.toObject();
  const child = new Deno.Command(Deno.execPath(), {
    args: ["run", "--quiet", "--config", join(ROOT, "deno.json"), ...flags, script],
    clearEnv: true,
    env: { ...inherited, DENO_NO_UPDATE_CHECK: "1" },
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const { code: status, stdout, stderr } = await finished(child);
  assert.deepEqual([status, stderr], [0, ""]);
  return JSON.parse(stdout);
}

Deno.test("workers load the runtime at once, are stopped in mid-training, and others follow", async () => {
  const results = await run(`
    const results = [];
    for (let round = 0; round < 2; round++) {
      const workers = [1, 2, 3].map(() => new Worker(${FIT}, { type: "module" }));
      const answers = workers.map((worker) => new Promise((resolve) => worker.onmessage = resolve));
      for (const { data } of await Promise.all(answers)) results.push(data);
      for (const worker of workers) worker.terminate();
    }
    results.push(await (await import(${FIT})).fit());
    console.log(JSON.stringify(results));
  `);
  assertClose(results[0].loss, LOSS);
  assert.deepEqual(results, Array(7).fill({ loss: results[0].loss, lines: [] }));
});

Deno.test("a process keeps its exit status when it ends while workers train", async () => {
  const loss = await run(`
    const { loss } = await (await import(${FIT})).fit();
    const workers = [1, 2, 3].map(() => new Worker(${FIT}, { type: "module" }));
    await Promise.all(workers.map((worker) => new Promise((resolve) => worker.onmessage = resolve)));
    console.log(loss);
    Deno.exit(0);
  `);
  assertClose(loss, LOSS);
});

Deno.test("where native code does not load, training is on Wasm and says so", async () => {
  // The compiler has no Mod on floats, so this model needs ONNX Runtime.
  const path = writeModel({
    nodes: [node("Mod", ["x", "two"], "h", { fmod: 1 }), node("MatMul", ["h", "w"], "y")],
    tensors: { two: tensor(2), w: tensor([[3]]) },
    shape: ["N", 1],
    trained: ["w"],
  });
  const [compiled, other] = await run(
    `import { loadModel } from ${url("../../lib/training/import/model.ts")};
    import { tensor } from ${url("../../lib/core/tensor.ts")};
    import { fitOnce, recordingLog } from ${url("./support.ts")};
    const [model, log] = [await loadModel(${
      JSON.stringify(path)
    }, { loss: "mse" }), recordingLog()];
    const { loss } = await fitOnce(model, [{ x: tensor([[5]]), y: tensor([[1]]) }], { log });
    console.log(JSON.stringify([await (await import(${FIT})).fit("auto"), { loss, lines: log.lines }]));`,
    ["--allow-read", "--allow-env", "--allow-sys"],
  );
  assertClose([compiled.loss, other.loss], [LOSS, (5 % 2 * 3 - 1) ** 2]);
  assert.match(other.lines.at(-1), /^onnxruntime-node does not load here: .*Training on Wasm/);
  if (Deno.build.target !== "x86_64-unknown-linux-gnu") return;
  assert.match(compiled.lines.join(), /^Covey's machine code cannot run here: .*is slower/);
});

Deno.test("telemetry is switched off, so the runtime stores no device id", async () => {
  const home = scratch();
  const setting = await run(`
    for (const name of ["HOME", "XDG_CACHE_HOME"]) Deno.env.set(name, ${JSON.stringify(home)});
    await (await import(${FIT})).fit();
    console.log(Deno.env.get("ORT_DISABLE_TELEMETRY"));
  `);
  assert.equal(setting, 1);
  assert.deepEqual([...Deno.readDirSync(home)], []);
});

Deno.test("importing the library and refusing a model load no runtime", async () => {
  const nodes = [node("MatMul", ["x", "w"], "h"), node("Det", ["h"], "y")];
  const path = writeModel({ nodes, tensors: { w: tensor([[1]]) }, shape: ["N", 1] });
  // Either runtime needs more permissions than this.
  const message = await run(
    `import ${url("../../lib/training/trainer.ts")};
    import { loadModel } from ${url("../../lib/training/import/model.ts")};
    const error = await loadModel(${JSON.stringify(path)}, { loss: "mse" }).catch((error) => error);
    console.log(JSON.stringify(error.message));`,
    [`--allow-read=${path}`],
  );
  assert.match(message, /no gradient rule for Det/);
});

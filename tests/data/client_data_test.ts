/** Executors other than the ONNX trainer take their client's share of the data. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readWeights } from "../../mod.ts";
import { inProcess, NUMPY } from "../python/support.ts";
import { classesTest } from "../python_classes/support.ts";
import { readJson, writeTree } from "../support/covey.ts";
import { clientConfig, DIGITS, run, valuesOf } from "../support/jobs.ts";
import { NVFLARE_PYTHON, PYTHON, testNeeding } from "../support/needs.ts";

const DATA = join(DIGITS, "app/digits.npz");

function job(client, files, training = {}) {
  const args = { model: join(DIGITS, "app/model.onnx"), data: DATA, partition: "{partition}" };
  return writeTree({
    "config/config_fed_server.json": {
      format_version: 2,
      partition: "iid",
      workflows: [{ path: "covey.Rounds", args: { num_rounds: 1 } }],
      components: [{ id: "persistor", path: "covey.Training", args: { ...args, ...training } }],
    },
    "config/config_fed_client.json": client,
    ...files,
  });
}

const typescript = (body, training, client = {}) =>
  job({ ...clientConfig({ path: "own.Own" }), ...client }, {
    "custom/own.ts": `export class Own { async execute({ weights }, ctx) { ${body} } }`,
  }, training);

/** Each of ten clients holds one digit, and reports it, its count and the sum of its pixels. */
async function checkShares(folder, options) {
  const result = await run(folder, { nClients: 10, set: { partition: "labels:1" }, ...options });
  const { x_train: x, y_train: y } = await readWeights(DATA);
  const digits = valuesOf(result, "digit");
  assert.equal(new Set(digits).size, 10);
  const rowsOf = (digit) => [...y.data.keys()].filter((row) => y.data[row] === digit);
  const ink = (row) => x.data.subarray(64 * row, 64 * row + 64).reduce((sum, it) => sum + it, 0);
  assert.deepEqual(valuesOf(result, "count"), digits.map((digit) => rowsOf(digit).length));
  assert.deepEqual(
    valuesOf(result, "ink"),
    digits.map((digit) => rowsOf(digit).reduce((sum, row) => sum + ink(row), 0)),
  );
  assert.doesNotMatch(result.warnings.join(), /its share|no effect/);
  assert.ok(readJson(result.workspace, "result.json").details.labels);
}

Deno.test("an executor in TypeScript takes its share, in tensors of its own", () =>
  checkShares(typescript(`
    (await ctx.data()).x.data.fill(0);
    const { x, y, count, classes } = await ctx.data();
    if (x.dtype !== "float32" || String(x.shape) !== count + ",64") throw new Error("wrong form");
    const ink = x.data.reduce((sum, it) => sum + it);
    return { weights, metrics: { digit: Number(classes[y.data[0]]), count, ink } };`)));

Deno.test("a filter that only looks at the model does not count as taking the data", async () => {
  const filters = [{ path: "covey.Compression", args: { method: "int8" } }];
  const chain = { task_result_filters: [{ tasks: ["train"], filters }] };
  const { warnings } = await run(typescript("return { weights };", {}, chain), { nClients: 2 });
  assert.match(warnings.join(), /No client took its share/);
});

Deno.test("a client gets its own test file, and no samples as empty tensors", async () => {
  const rows = (...labels) =>
    [
      [...Array(64).keys()].map((i) => `p${i}`).concat("label"),
      ...labels.map((it) => [...Array(64).fill(it), it]),
    ].join("\n");
  const data = writeTree({
    "site-1/train.csv": rows(1, 2, 3),
    "site-1/test.csv": rows(7, 8),
    "site-2/train.csv": rows(4),
  });
  const result = await run(
    typescript(
      `
      const { x, count } = await ctx.data("test");
      return { weights, metrics: { count, size: x.data.length, first: x.data[0] ?? -1 } };`,
      { data },
    ),
    { nClients: 2 },
  );
  const seen = ["count", "size", "first"].map((name) => valuesOf(result, name));
  assert.deepEqual(seen, [[2, 0], [128, 0], [7, -1]]);
});

Deno.test("asking for data that is not there says what to do", async () => {
  await assert.rejects(run(typescript(`await ctx.data("test");`)), /Set client_test/);
  await assert.rejects(run(typescript(`await ctx.data("valid");`)), /"train" and "test"/);
  const executor = { execute: (_, ctx) => ctx.data() };
  await assert.rejects(run("hello-numpy-sag", { executor }), /Make covey.Training/);
});

const REPORT =
  `{"digit": int(data.classes[data.y[0]]), "count": data.count, "ink": float(data.x.sum())}`;

testNeeding(NUMPY, "a Python script takes its share, also before flare.init()", () => {
  const { executor } = inProcess();
  const folder = job(clientConfig(executor), {
    "custom/client.py": `import nvflare.client as flare
from covey_client import load_data
data = load_data()
flare.init()
while flare.is_running():
    model = flare.receive()
    assert (load_data().x == data.x).all() and data.x.shape == (data.count, 64)
    try:
        load_data("test")
    except RuntimeError as error:
        assert "client_test" in str(error)
        flare.send(flare.FLModel(params=model.params, metrics=${REPORT}))
`,
  });
  return checkShares(folder, { python: PYTHON, threads: 2 });
});

classesTest("a Python class takes its share", () => {
  const folder = job(clientConfig({ path: "own.Own" }), {
    "custom/own.py": `from covey_client import load_data
from nvflare.apis.dxo import DXO, from_shareable
from nvflare.apis.executor import Executor
class Own(Executor):
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        data = load_data()
        meta = {"initial_metrics": ${REPORT}}
        return DXO("WEIGHTS", from_shareable(shareable).data, meta).to_shareable()
`,
  });
  return checkShares(folder, { python: NVFLARE_PYTHON, threads: 2 });
});

import assert from "node:assert/strict";
import { join } from "node:path";
import { readJson, ROOT } from "../support/covey.ts";
import { valuesOf } from "../support/jobs.ts";
import { testNeeding } from "../support/needs.ts";
import { fedAvg, inProcess, NUMPY, pythonJob, runScript, script } from "./support.ts";

testNeeding(NUMPY, "a Client API job gives the model that NVFlare gave", async () => {
  const job = join(ROOT, "tests/fixtures/python/python-script");
  const { values, workspace } = await runScript(job, { nClients: 3, threads: 3 });
  const expected = readJson(job, "expected.json").values.flat();
  assert.equal(values.length, 9);
  values.forEach((value, i) => assert.ok(Math.abs(value / expected[i] - 1) < 1e-6, `${value}`));
  assert.match(Deno.readTextFileSync(join(workspace, "site-2/log.txt")), /: rounds seen: 3\n/);
});

testNeeding(
  NUMPY,
  "a script is told its site, task and round, in training and in evaluation",
  async () => {
    const job = pythonJob(
      `import nvflare.client as flare
from nvflare.apis.dxo import MetaKey
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import ModelName
from nvflare.app_common.np.constants import NPConstants
from nvflare.client.config import ConfigKey, TransferType
flare.init()
kind = flare.get_config()[ConfigKey.TASK_EXCHANGE][ConfigKey.TRANSFER_TYPE]
print(flare.system_info(), flare.get_job_id(), kind == TransferType.FULL)
while flare.is_running():
    m = flare.receive(timeout=0)
    assert m is flare.receive() and m.meta[MetaKey.SITE_NAME] == "site-1"
    flags = flare.is_train(), flare.is_evaluate(), flare.is_submit_model()
    print(flare.get_task_name(), *map(int, flags), m.current_round, m.total_rounds)
    if flare.is_train():
        assert m.params_type == ParamsType.FULL
        flare.send(FLModel(params={NPConstants.NUMPY_KEY: [3]}), clear_cache=False)
        assert flare.receive() is m
        flare.clear()
    elif flare.is_submit_model():
        assert m.params is None and m.meta["submit_model_name"] == ModelName.BEST_MODEL
        flare.send(FLModel(params={"numpy_key": [7.0]}))
    else:
        flare.send(FLModel(metrics={"seen": m.params["numpy_key"][0]}))
print("over:", flare.receive())`,
      {
        client: inProcess({ train_task_name: "fit" }),
        workflows: [fedAvg({ task_name: "fit" }), { name: "CrossSiteModelEval" }],
        components: [{ id: "json", name: "ValidationJsonGenerator" }],
      },
    );
    const { printed, values, workspace } = await runScript(job);
    assert.deepEqual(printed(), [
      "{'job_id': 'simulate_job', 'site_name': 'site-1'} simulate_job True",
      "fit 1 0 0 0 2",
      "fit 1 0 0 1 2",
      "submit_model 0 0 1 None None",
      "validate 0 1 0 None None",
      "over: None",
    ]);
    assert.deepEqual(values, [3]);
    assert.deepEqual(
      readJson(workspace, "server/simulate_job/cross_site_val/cross_val_results.json"),
      {
        "site-1": { "site-1": { seen: 7 } },
      },
    );
  },
);

testNeeding(NUMPY, "output goes to the site's log, and never into the channel", async () => {
  const body = `print("é", np.float32(1.5))
os.write(1, bytes(range(128, 256)) * 4000 + b"\\n")
print("10%\\r100%", file=sys.stderr)
print("input:", repr(sys.stdin.read()))
w = np.arange(300_000, dtype="float32")`;
  const job = pythonJob(
    script(body, {
      before: "import logging",
      after: "logging.getLogger('own').info('done'); print('no newline', end='')",
    }),
    { persistor: null, workflows: [fedAvg({ num_rounds: 1, model: Array(300_000).fill(0) })] },
  );
  const { printed, values } = await runScript(job);
  assert.deepEqual(values, Array.from({ length: 300_000 }, (_, i) => i));
  assert.deepEqual(printed().filter((line) => !line.startsWith("\ufffd")), [
    "é 1.5",
    "100%",
    "input: ''",
    "own - INFO - done",
    "no newline",
  ]);
});

testNeeding(
  NUMPY,
  "metrics and every writer reach metrics.jsonl and the server's listeners",
  async () => {
    const before = `from nvflare.client.tracking import MLflowWriter, SummaryWriter, WandBWriter
board, mlflow, wandb = SummaryWriter(), MLflowWriter(), WandBWriter()`;
    const body = `board.add_scalar(tag="loss", scalar=np.float32(0.5), global_step=np.int64(4))
board.add_scalars("pair", {"a": 1})
mlflow.log_metrics({"m": float("inf")}, step=2)
mlflow.log_params({"rate": 0.1})
wandb.log({"w": 3})
flare.log("picture", np.full((1, 2), 9, "uint8"), flare.AnalyticsDataType.IMAGE, global_step=1)`;
    const send =
      `params={"numpy_key": w}, metrics={"acc": np.array([2]), "by": {"class": True}, "no": "x"}`;
    const job = pythonJob(script(body, { before, send }), {
      workflows: [fedAvg({ num_rounds: 1 })],
      components: [{ id: "ear", path: "ear.Ear" }],
      files: {
        "custom/ear.ts": `export class Ear {
        onEvent(event, ctx) {
          if (event !== "START_RUN") return;
          ctx.onNotice((_, { analytics: { type, tag, value, step } }) =>
            ctx.log("heard", type, tag, String(value.data ?? value), step));
        }
      }`,
      },
    });
    const { metrics, printed } = await runScript(job);
    assert.deepEqual(
      metrics.filter(({ site }) => site === "site-1").map(({ name, value }) => [name, value]),
      [["loss", 0.5], ["pair/a", 1], ["m", NaN], ["w", 3], ["acc", 2], ["by/class", 1]],
    );
    assert.deepEqual(printed("server").filter((line) => line.startsWith("heard")), [
      "heard SCALAR loss 0.5 4",
      "heard SCALAR pair/a 1 undefined",
      "heard SCALAR m Infinity 2",
      "heard TEXT rate 0.1 undefined",
      "heard SCALAR w 3 undefined",
      "heard IMAGE picture 9,9 1",
    ]);
    assert.match(printed().join(), /The metric 'no' is not a number/);
  },
);

testNeeding(
  NUMPY,
  "DIFF is taken from the model as it was sent, even if changed in place",
  async () => {
    const job = pythonJob(script("w += 2", { send: "params={'numpy_key': w, 'extra': w}" }), {
      client: inProcess({ params_transfer_type: "DIFF" }),
      workflows: [{ name: "ScatterAndGather", args: { num_rounds: 3 } }],
      components: [
        { id: "shareable_generator", name: "FullModelShareableGenerator" },
        { id: "aggregator", name: "InTimeAccumulateWeightedAggregator" },
      ],
    });
    assert.deepEqual((await runScript(job)).values, [6]);
  },
);

testNeeding(NUMPY, "SCAFFOLD's control variates cross in meta, both ways", async () => {
  const body = `c = model.meta["scaffold_c_global"]["numpy_key"]
flare.log("c", c, flare.AnalyticsDataType.SCALAR)
meta = {"scaffold_c_diff": {"numpy_key": np.float32([4 * n])}, "NUM_STEPS_CURRENT_ROUND": 2 * n - 1}`;
  const job = pythonJob(script(body, { send: "params=model.params, meta=meta" }), {
    workflows: [{ name: "Scaffold", args: { num_clients: 2, num_rounds: 3 } }],
  });
  // Each round adds (1·4 + 3·8) / 4.
  const result = await runScript(job, { nClients: 2, threads: 2 });
  assert.deepEqual(valuesOf(result, "c", "site-2"), [0, 7, 14]);
});

testNeeding(NUMPY, "the decorators pass the model in and send what is returned", async () => {
  const job = pythonJob(`import nvflare.client as flare
flare.init()
@flare.evaluate
def rate(model=None):
    return {"before": model.params["numpy_key"]}
@flare.train()
def train(model=None, step=0):
    return flare.FLModel(params={"numpy_key": model.params["numpy_key"] + step})
while flare.is_running():
    rate()
    train(None, step=5)`);
  const result = await runScript(job);
  assert.deepEqual([result.values, valuesOf(result, "before")], [[10], [0, 5]]);
});

testNeeding(NUMPY, "misuse of the API raises an error that says what to do", async () => {
  const job = pythonJob(
    `import numpy as np
import nvflare.client as flare
def attempt(call):
    try:
        call()
    except Exception as error:
        print(error)
def send(**fields):
    attempt(lambda: flare.send(flare.FLModel(**fields)))
attempt(flare.receive)
flare.init()
attempt(lambda: __import__("nvflare.no_such_module.api"))
send(params={})
flare.receive()
attempt(lambda: flare.send({}))
send()
send(params=np.zeros(1))
send(params={"w": "text"})
send(params={"w": np.zeros(1, complex)})
send(params={}, meta={"a": [object()]})
send(params={}, meta={"NUM_STEPS_CURRENT_ROUND": -1})
circle = {}
circle["c"] = circle
send(params={}, meta=circle)
attempt(lambda: flare.log("x", [1, 2], flare.AnalyticsDataType.SCALAR))
send(params={"numpy_key": [1]})
flare.shutdown()
print(flare.is_running())`,
    { workflows: [fedAvg({ num_rounds: 1 })] },
  );
  const { printed, values } = await runScript(job);
  const expected = [
    /^Call flare.init\(\) before/,
    /has no module 'nvflare.no_such_module'/,
    /Call flare.receive\(\) before each send/,
    /takes an FLModel, not a dict/,
    /neither params nor metrics/,
    /^params must be a dict/,
    /^params\['w'\] is a str, and must be an array/,
    /^params\['w'\] is a complex128 array/,
    /^meta.a\[0\] is a object, which cannot be sent/,
    /^NUM_STEPS_CURRENT_ROUND is -1/,
    /^meta.c.c.* is nested more than 100 deep/,
    /'x' is logged as a SCALAR, so it must be one number/,
    /^False$/,
  ];
  assert.equal(printed().length, expected.length, printed().join("\n"));
  expected.forEach((pattern, i) => assert.match(printed()[i], pattern));
  assert.deepEqual(values, [1]);
});

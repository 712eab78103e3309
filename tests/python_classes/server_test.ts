import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, readJson, readLines, scratch } from "../support/covey.ts";
import {
  clientConfig,
  DIGITS,
  refused,
  run,
  serverConfig,
  trainer,
  valuesOf,
} from "../support/jobs.ts";
import { inProcess, script } from "../python/support.ts";
import {
  AC,
  classesJob,
  classesTest,
  flow,
  flowServer,
  messagesOf,
  OPTIONS,
  PERSISTOR,
  runClasses,
  step,
} from "./support.ts";

/** Clients that Covey runs, whose executor does `body`. */
function inTypeScript(body) {
  return {
    client: {
      format_version: 2,
      executors: [{ tasks: ["*"], executor: { path: "trainer.Trainer" } }],
    },
    files: { "custom/trainer.ts": trainer(body) },
  };
}

const SPELL = `def spell(results):
    return np.float32([int("".join(str(int(r.params["numpy_key"][0])) for r in results))])
`;

classesTest("results come in the clients' order however a controller waits for them", async () => {
  const body = `got, done = [], threading.Event()
def take(result):
    got.append(result)
    if len(got) == 6: done.set()
self.send_model(data=model, callback=take)
while self.get_num_standing_tasks(): time.sleep(600)
self.send_model(data=model, callback=take)
done.wait()
got += self.send_model_and_wait(data=model, targets=["site-2"])
model.params = {"numpy_key": spell(got)}`;
  // The first client is the slowest.
  const clients = inTypeScript("await new Promise((r) => setTimeout(r, 150 - 50 * n)); w[0] = n");
  const job = classesJob([SPELL, flow(body)], { server: flowServer(), ...clients });
  assert.deepEqual((await runClasses(job, { nClients: 3, threads: 3 })).values, [1231232]);
});

classesTest("a controller's deadlines pass in simulated time", async () => {
  const body = `got = []
for model.current_round, rule in enumerate([dict(timeout=2500), dict(min_responses=1, wait_time_after_min_received=10)]):
    got += self.broadcast_model(data=model, **rule)
model.params = {"numpy_key": spell(got)}`;
  const clients = inTypeScript("await ctx.sleep(4000 - 1000 * n); w[0] = n");
  const job = classesJob([SPELL, flow(body)], { server: flowServer(), ...clients });
  const result = await runClasses(job, { nClients: 3 });
  assert.deepEqual([result.values, result.simulatedSeconds], [[323], 2500 + 1000 + 10]);
  const rounds = readLines(result.workspace, "rounds.jsonl");
  assert.deepEqual(rounds.map(({ counted, late }) => [counted, late]), [["1-2", "0"], [
    "2",
    "0-1",
  ]]);
});

classesTest("a relay hands each client the last one's result, and any data", async () => {
  const classes = `class Flow(Controller):
    def start_controller(self, fl_ctx): pass
    def stop_controller(self, fl_ctx): pass
    def control_flow(self, abort_signal, fl_ctx):
        def passed(client_task, fl_ctx): client_task.task.data = client_task.result
        task = Task("train", Shareable({"seen": {0: b"start"}}), result_received_cb=passed)
        self.relay_and_wait(task, fl_ctx, ["site-2", "site-1", "site-2"], dynamic_targets=False)
        print(task.data["seen"])
class Step(Executor):
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        return Shareable({"seen": {**shareable["seen"], len(shareable["seen"]): fl_ctx.get_identity_name()}})
`;
  const result = await runClasses(classesJob(classes, { server: flowServer() }));
  assert.ok(
    messagesOf(result, "server").includes("{0: b'start', 1: 'site-2', 2: 'site-1', 3: 'site-2'}"),
  );
});

const LARGEST = `class Largest(Aggregator):
    def __init__(self):
        super().__init__()
        self.got = []
    def accept(self, shareable, fl_ctx):
        self.got.append(from_shareable(shareable).data["numpy_key"] + fl_ctx.get_prop("current_round"))
        return True
    def aggregate(self, fl_ctx):
        return DXO(DataKind.WEIGHTS, {"numpy_key": np.max(self.got, axis=0)}).to_shareable()
    def reset(self, fl_ctx):
        self.got = []
`;

const TEXT_PERSISTOR = `from nvflare.app_common.abstract.model import make_model_learnable
from nvflare.app_common.abstract.model_persistor import ModelPersistor
class Text(ModelPersistor):
    def load_model(self, fl_ctx):
        return make_model_learnable({"numpy_key": np.float32([100])}, {})
    def save_model(self, model, fl_ctx):
        run_dir = fl_ctx.get_workspace().get_run_dir(fl_ctx.get_job_id())
        np.savetxt(os.path.join(run_dir, "model.txt"), model["weights"]["numpy_key"])
`;

classesTest(
  "Covey's workflow uses a Python aggregator and persistor, and can be resumed",
  async () => {
    const server = {
      format_version: 2,
      num_rounds: 2,
      workflows: [{ path: "covey.Rounds", args: { num_rounds: "{num_rounds}" } }],
      components: [{ id: "aggregator", path: "parts.Largest" }, {
        id: "persistor",
        path: "parts.Text",
      }],
    };
    const job = classesJob([LARGEST, TEXT_PERSISTOR], { server, ...inTypeScript("w[0] -= n") });
    const { values, files, workspace } = await runClasses(job);
    // Each round takes the client that lost 1, and adds the round's number.
    assert.deepEqual([values, Number(Deno.readTextFileSync(files.model))], [[99], 99]);
    const resumed = await runClasses(job, { workspace, resume: true, set: { num_rounds: 3 } });
    assert.deepEqual(resumed.values, [100]);
    assert.match(resumed.warnings.join(), /Python's memory is lost/);
  },
);

classesTest(
  "NVFlare's workflow in Python uses Covey's aggregator, algorithm and ONNX trainer",
  async () => {
    const workflow = {
      name: "ScatterAndGather",
      args: { num_rounds: 2, persistor_id: "persistor" },
    };
    const training = {
      model: join(DIGITS, "app/model.onnx"),
      data: join(DIGITS, "app/digits.npz"),
    };
    const components = [
      { id: "persistor", path: "covey.Training", args: training },
      { id: "aggregator", path: "covey.Aggregator", args: { rule: "median" } },
      { id: "shareable_generator", path: "covey.Algorithm", args: { algorithm: "fedavgm" } },
    ];
    const job = (...more) =>
      classesJob("class Idle(FLComponent): pass", {
        server: { format_version: 2, workflows: [workflow], components: [...components, ...more] },
        client: clientConfig({ path: "covey.OnnxTrainer", args: { lr: 0.1, batch_size: 2000 } }),
      });
    const hosted = await runClasses(job({ id: "idle", path: "parts.Idle" }), { nClients: 3 });
    const plain = await run(job(), { nClients: 3, aggregate: "cpu" });
    // The samples are summed in another order, since the hosted workflow's random streams differ.
    for (const [name, { data }] of Object.entries(plain.weights)) {
      assert.ok(
        data.every((value, i) => Math.abs(value - hosted.weights[name].data[i]) < 1e-5),
        name,
      );
    }
    assert.equal(valuesOf(hosted, "test_accuracy").length, 2);
  },
);

classesTest(
  "a script gets and sends params that are no arrays, and a receiver its analytics",
  async () => {
    const receiver = `from nvflare.app_common.widgets.streaming import AnalyticsReceiver
class Printer(AnalyticsReceiver):
    def initialize(self, fl_ctx): pass
    def finalize(self, fl_ctx): pass
    def save(self, fl_ctx, shareable, record_origin):
        dxo = from_shareable(shareable)
        print(record_origin, dxo.meta["analytics_data_type"].name, dxo.data["track_key"], dxo.data["track_value"])
`;
    const body = `model.params["kernel"] = ["rbf", 2.0, 2]
print(self.send_model_and_wait(data=model)[0].params["answer"])`;
    const source = script("writer.log_param('depth', 3)\nwriter.log_metric('loss', 0.5, 1)", {
      before: "from nvflare.client.tracking import MLflowWriter\nwriter = MLflowWriter()",
      send: "params={'numpy_key': w, 'answer': [model.params['kernel'], None, 1.5, 3.0]}",
    });
    const job = classesJob([receiver, flow(`${body}\ndel model.params["kernel"]`)], {
      server: flowServer([{ id: "printer", path: "parts.Printer" }]),
      client: clientConfig(inProcess().executor),
      files: { "custom/client.py": source },
    });
    const printed = messagesOf(await runClasses(job, { nClients: 1 }), "server");
    for (
      const line of [
        "site-1 PARAMETER depth 3",
        "site-1 SCALAR loss 0.5",
        "[['rbf', 2.0, 2], None, 1.5, 3.0]",
      ]
    ) {
      assert.ok(printed.includes(line), `${line} in\n${printed.join("\n")}`);
    }
  },
);

classesTest("a job without rounds, as for statistics, is not said to have had 0", async () => {
  const job = classesJob(flow("pass"), {
    server: flowServer(),
    client: clientConfig({ name: "NPTrainer" }),
  });
  const workspace = join(scratch(), "run");
  const { stdout } = await covey(["simulate", job, "-w", workspace, "--python", OPTIONS.python]);
  assert.match(stdout, /^Finished \w+ with 2 clients in /m);
  assert.doesNotMatch(Deno.readTextFileSync(join(workspace, "report.html")), /\b0 rounds/);
});

classesTest("cross-site evaluation in Python fills the report's table", async () => {
  const executor = `class Step(Executor):
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        n = int(fl_ctx.get_identity_name()[5:])
        if task_name == "submit_model":
            return DXO(DataKind.WEIGHTS, {"numpy_key": np.float32([n])}).to_shareable()
        return DXO(DataKind.METRICS, {"score": 10 * n + float(from_shareable(shareable).data["numpy_key"][0])}).to_shareable()
class Idle(FLComponent): pass
`;
  const client = {
    format_version: 2,
    executors: [{ tasks: ["*"], executor: { path: "parts.Step" } }],
  };
  const expected = {
    "site-1": { "site-1": { score: 11 }, "site-2": { score: 12 } },
    "site-2": { "site-1": { score: 21 }, "site-2": { score: 22 } },
  };
  // Without the idle class, the workflow is Covey's own.
  for (const components of [[], [{ id: "idle", path: "parts.Idle" }]]) {
    const server = { format_version: 2, workflows: [{ name: "CrossSiteModelEval" }], components };
    const { workspace } = await runClasses(classesJob(executor, { server, client }));
    assert.deepEqual(readJson(workspace, "result.json").details.crossSite, expected);
  }
});

classesTest("what goes wrong under a Python workflow never passes for success", async () => {
  const fails = (classes, pattern, options) => {
    const job = classesJob(classes, { server: flowServer(), ...options });
    return assert.rejects(runClasses(job, { nClients: 1 }), pattern);
  };
  const clients = inTypeScript("");
  await fails(flow("1 / 0"), /parts.py", line \d+, in run[^]*ZeroDivisionError/, clients);
  await fails(
    flow("self.send_model_and_wait(data=model, targets=['nobody'])"),
    /nobody is no client/,
    clients,
  );
  await fails(
    flow("self.send_model(data=model, callback=lambda result: 1 / 0)\ntime.sleep(1)"),
    /raised exceptions/,
    clients,
  );
  await fails(
    [step("raise ValueError('no data')"), flow("self.send_model_and_wait(data=model)")],
    /site-1, .*task "train": Traceback[^]*ValueError: no data\nFlow stopped the run/,
  );
});

classesTest("a workflow that tolerates a client's error says so, and counts it", async () => {
  const server = serverConfig({ min_clients: 1, num_rounds: 1 }, {
    components: [{ id: "idle", path: "parts.Idle" }],
  });
  const job = classesJob([step("w = w + 1 / (n - 1)"), "class Idle(FLComponent): pass"], {
    server,
  });
  const { values, warnings, workspace } = await runClasses(job);
  assert.deepEqual([values, readJson(workspace, "result.json").skippedErrors], [[1], 1]);
  assert.match(warnings.join("\n"), /site-1, round 0[^]*ZeroDivisionError/);
});

classesTest("what cannot hold is refused before the run", async () => {
  const job = classesJob([flow("pass"), step()], { server: flowServer() });
  await refused(
    job,
    { ...OPTIONS, resume: true },
    /workflows\[0\]: Flow runs in Python.*Leave out --resume/,
  );
  await refused(
    job,
    { ...OPTIONS, nats: "nats://127.0.0.1:1" },
    /cannot run on a cluster[^]*a Python class/,
  );
});

classesTest("every class that cannot run is named with its place and remedy", async () => {
  const components = [
    { path: "parts.Stepp" },
    { path: "nowhere.Thing" },
    { path: "needy.Thing" },
    { path: "broken.Thing" },
    { path: "parts.Sized", args: { widht: 1, inner: { path: "parts.Gone", args: {} } } },
    { path: "nvflare.app_opt.xgboost.histogram_based_v2.fed_executor.FedXGBHistogramExecutor" },
    { path: `${AC}.filters.svt_privacy.SVTPrivasy` },
  ].map((spec, i) => ({ id: `c${i}`, ...spec }));
  const job = classesJob([step(), "class Sized:\n    def __init__(self, width, inner): pass"], {
    server: { format_version: 2, workflows: [{ path: "parts.Step" }], components: [PERSISTOR] },
    client: clientConfig({ path: "parts.Step" }, { components }),
    files: { "custom/needy.py": "import not_installed_here", "custom/broken.py": "\nx = (" },
  });
  await refused(
    job,
    OPTIONS,
    /server.json: workflows\[0\]: parts.Step must be a subclass of .*Controller/,
    /client.json: components\[0\]: .*no class "Stepp". Did you mean "Step"/,
    /components\[1\]: there is no module "nowhere".*custom\//,
    /components\[2\]: .*needs the package "not_installed_here".*pip install not_installed_here/,
    /components\[3\]: .*\n[^]*broken.py", line 2[^]*SyntaxError/,
    /components\[4\].args: Sized has no argument "widht". Did you mean "width"/,
    /components\[4\].args.inner: .*no class "Gone"/,
    /components\[5\]: .*needs NVFlare's network/,
    /components\[6\]: .*Did you mean "SVTPrivacy"/,
  );
});

classesTest("swarm peers train among themselves, and stay alive at -t 1", async () => {
  const ccwf = `${AC}.ccwf`;
  const swarm = {
    path: `${ccwf}.SwarmClientController`,
    args: { learn_task_check_interval: 0.05, min_responses_required: 3 },
  };
  const job = classesJob(
    step("w = w * 2 + n\nmeta = {'NUM_STEPS_CURRENT_ROUND': 1, 'initial_metrics': {'score': n}}"),
    {
      server: {
        format_version: 2,
        workflows: [{ path: `${ccwf}.SwarmServerController`, args: { num_rounds: 2 } }],
      },
      client: {
        format_version: 2,
        executors: [{ tasks: ["train"], executor: { path: "parts.Step" } }, {
          tasks: ["swarm_*"],
          executor: swarm,
        }],
        components: [
          PERSISTOR,
          {
            id: "shareable_generator",
            path: `${ccwf}.comps.simple_model_shareable_generator.SimpleModelShareableGenerator`,
          },
          {
            id: "aggregator",
            name: "InTimeAccumulateWeightedAggregator",
            args: { expected_data_kind: "WEIGHTS" },
          },
        ],
      },
    },
  );
  const result = await runClasses(job, { nClients: 3, threads: 1 });
  // The mean of 1, 2 and 3, and then 2 × 2 + 2.
  assert.deepEqual([result.values, result.rounds], [[6], 2]);
  assert.deepEqual(valuesOf(result, "score", "site-3"), [3, 3]);
  assert.match(result.warnings[0], /All 3 clients stay alive in spite of -t 1/);
});

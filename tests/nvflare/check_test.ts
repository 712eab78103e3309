import assert from "node:assert/strict";
import { join } from "node:path";
import { ENTRIES, findEntry, sideOf } from "../../lib/job/catalog/table.ts";
import { planJob } from "../../lib/job/plan.ts";
import { covey, ROOT, scratch, writeTree } from "../support/covey.ts";
import { fixture, spec } from "./support.ts";

const AC = "nvflare.app_common";
const TRAINER = { tasks: ["*"], executor: spec("NPTrainer") };

function writeJob(server, client, files = {}) {
  return writeTree({
    "config/config_fed_server.json": { format_version: 2, workflows: [spec("FedAvg")], ...server },
    "config/config_fed_client.json": { format_version: 2, executors: [TRAINER], ...client },
    ...files,
  });
}

const NO_PYTHON = "/no/such/python";
const plan = (job) => planJob({ job, workspace: "/nowhere", python: NO_PYTHON });

Deno.test("check passes a job that can run, names what has no effect, and writes nothing", async () => {
  const job = writeJob({
    workflows: [spec("FedAvg", { task_check_period: 1 }), spec("CrossSiteModelEval")],
    task_result_filters: [{ tasks: ["train"], filters: [spec("PercentilePrivacy", { gamma: 0 })] }],
  }, {
    spare: "{undefined_variable}",
    components: [spec("ConvertToFedEvent", { events_to_convert: ["analytix_log_stats", "mine"] })],
  });
  const cwd = scratch();
  const { code, stdout, stderr } = await covey(["check", job, "-n", "3"], { cwd });
  assert.deepEqual([code, stderr], [0, ""]);
  const expected = [
    /^warning: .*spare: \{undefined_variable\} is not defined/,
    /^warning: .*filters\[0\] has no effect: its arguments switch it off/,
    /^note: .*workflows\[0\]: task_check_period has no effect/,
    /^note: .*gamma is not above 0, so this filter changes nothing/,
    /^note: .*the event name "mine" has no effect/,
    /can run: 3 clients; workflows: FedAvg, CrossSiteModelEval\.$/,
  ];
  const lines = stdout.trimEnd().split("\n");
  assert.equal(lines.length, expected.length, stdout);
  lines.forEach((line, i) => assert.match(line, expected[i]));
  assert.deepEqual([...Deno.readDirSync(cwd)], []);
});

Deno.test("without NVFlare, check lists every class that needs it", async () => {
  const job = writeJob({
    workflows: [{ path: "mine.Boss" }, { path: "nvflare.app_opt.pt.fedopt_ctl.FedOpt" }],
    components: [{
      id: "a",
      path: "nvflare.app_opt.tracking.mlflow.mlflow_receiver.MLflowReceiver",
    }],
  }, {
    executors: [{ tasks: ["train"], executor: { path: "mine.Worker" } }],
    task_result_filters: [{ tasks: ["train"], filters: [{ path: "custom.mine.Blur" }] }],
    components: [{ id: "b", path: "mine.Cifar" }, { id: "c", path: "elsewhere.pkg.Thing" }],
  }, {
    "custom/mine.py": "class Boss(Controller): ...\nclass Worker(\r\n  Executor\r\n): ...\n" +
      "class Blur(DXOFilter): ...\nclass Cifar(ModelLearner): ...\nraise SystemExit('never run')\n",
  });
  const { code, stdout, stderr } = await covey(["check", job, "--python", NO_PYTHON]);
  assert.deepEqual([code, stdout], [2, ""]);
  const expected = [
    /cannot run as it is/,
    /server.json: workflows\[0\].path: "mine.Boss" .*subclass of Controller/,
    /workflows\[1\].path: .*FedOpt.*covey.Rounds/,
    /components\[0\].path: .*MLflowReceiver.*TBAnalyticsReceiver/,
    /client.json: executors\[0\].executor.path: .*subclass of Executor/,
    /filters\[0\].path: .*subclass of DXOFilter/,
    /components\[0\].path: .*subclass of ModelLearner/,
    /components\[1\].path: .*no custom\/elsewhere\/pkg.ts.*taken for a Python class/,
    /^Python classes run on NVFlare, but cannot run \/no\/such\/python.*--python/,
  ];
  const lines = stderr.trimEnd().split("\n");
  assert.equal(lines.length, expected.length, stderr);
  lines.forEach((line, i) => assert.match(line, expected[i]));
});

const WAYS_FORWARD = {
  "nvflare.app_opt.pt.fedopt.PTFedOptModelShareableGenerator": "covey.Algorithm",
  "nvflare.app_opt.pt.quantization.quantizer.ModelQuantizer": "covey.Compression",
  "nvflare.app_opt.tf.fedopt_ctl.FedOpt": "covey.Rounds",
  [`${AC}.workflows.scatter_and_gather_scaffold.ScatterAndGatherScaffold`]: "Scaffold",
  [`${AC}.ccwf.SwarmServerController`]: "FedAvg",
  [`${AC}.ccwf.CrossSiteEvalServerController`]: "CrossSiteModelEval",
  "nvflare.app_opt.tracking.wandb.wandb_receiver.WandBReceiver": "TBAnalyticsReceiver",
};

async function adviceFor(path) {
  const job = writeJob({ components: [{ id: "it", path }] });
  const { message } = await plan(job).then(() => assert.fail(path), (error) => error);
  return message.slice(message.indexOf(`"${path}"`) + path.length);
}

Deno.test("well-known classes, by path or short name, lead to a built-in that exists", async () => {
  for (const [path, builtin] of Object.entries(WAYS_FORWARD)) {
    assert.ok(findEntry(builtin), builtin);
    for (const written of [path, path.split(".").at(-1)]) {
      assert.match(await adviceFor(written), new RegExp(`Use (the workflow )?${builtin}\\b`));
    }
  }
});

Deno.test("what has no counterpart needs NVFlare, and a misspelling gets the right name", async () => {
  for (
    const [path, advice] of [
      [`${AC}.workflows.statistics_controller.StatisticsController`, /run on NVFlare/],
      ["LearnerExecutor", /run on NVFlare/],
      [`${AC}.filters.svt_privacy.SVTPrivasy`, /Did you mean ".*svt_privacy.SVTPrivacy"/],
      ["nvflair.app_common.np.np_formatter.NPFormatter", /Did you mean "nvflare.*NPFormatter"/],
      ["nvflare.edge.Unheard", /docs\/nvflare.md lists what is built in/],
    ]
  ) assert.match(await adviceFor(path), advice);
});

Deno.test("every built-in takes all of NVFlare's arguments, and has the same defaults", async () => {
  const required = {
    ConvertWeights: { direction: "weights_to_diff" },
    ConvertToFedEvent: { events_to_convert: [] },
    GlobalModelEval: { model_locator_id: "locator" },
    // Left out, this finds the component named `persistor`, which NVFlare's default does not.
    ScatterAndGather: { persistor_id: "" },
  };
  const usual = [
    spec("NPModelPersistor", {}, "persistor"),
    spec("NPModelLocator", {}, "locator"),
    spec("InTimeAccumulateWeightedAggregator", {}, "aggregator"),
    spec("FullModelShareableGenerator", {}, "shareable_generator"),
  ];
  for (const { path, args } of fixture("defaults.json")) {
    const side = sideOf(findEntry(path)) ?? "server";
    const recipe = async (given) => {
      const it = { id: "it", path, args: { ...given, ...required[path.split(".").at(-1)] } };
      const { server, apps } = await plan({
        server: {
          workflows: [spec("FedAvg")],
          components: side === "server" ? [...usual, it] : [],
        },
        client: { executors: [TRAINER], components: side === "client" ? [it] : [] },
      });
      return (side === "server" ? server : apps[0]).components.get("it");
    };
    assert.deepEqual(await recipe(args), await recipe({}), path);
  }
});

Deno.test("the table in docs/nvflare.md has just the NVFlare classes that are built in", () => {
  const page = Deno.readTextFileSync(join(ROOT, "docs/nvflare.md"));
  const section = page.split(/^## /m).find((text) => text.startsWith("Built in"));
  const cells = section.match(/^\| `[^|]*/gm).join();
  const listed = cells.match(/(?<=`)\w+(?=`)/g);
  const builtIn = ENTRIES.flatMap(({ paths }) => paths).filter((path) =>
    path.startsWith("nvflare.")
  );
  assert.deepEqual(
    listed.sort(),
    [...new Set(builtIn.map((path) => path.split(".").at(-1)))].sort(),
  );
});

/** The classes that the recipes of NVFlare 2.9 export. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { scratch, writeTree } from "../support/covey.ts";
import { refused, valuesOf } from "../support/jobs.ts";
import { testNeeding } from "../support/needs.ts";
import { clientApi, fedAvg, NUMPY, pythonJob, runScript, script } from "./support.ts";

const AC = "nvflare.app_common";
const WRITER = {
  id: "writer",
  path: `${AC}.widgets.metrics_artifact_writer.MetricsArtifactWriter`,
};

testNeeding(NUMPY, "ClientAPIExecutor runs a script in either mode", async () => {
  const secret = join(writeTree({ key: "from a file\n" }), "key");
  const source = script("w += 1", { before: "print(sys.argv[1:])" });
  const inside = clientApi({ task_script_args: `--key=\${secret:file:${secret}} {SITE_NAME}` });
  const first = await runScript(pythonJob(source, { client: inside }));
  assert.deepEqual([first.values, first.warnings], [[2], []]);
  assert.deepEqual(first.printed(), ["['--key=from a file', 'site-1']"]);

  const command = ["python3", "-u", "custom/client.py", "two words", ""];
  const outside = clientApi({ command, launch_once: false, params_transfer_type: "DIFF" });
  const second = await runScript(pythonJob(source, { client: outside }));
  assert.deepEqual([second.values, second.printed()], [[2], Array(2).fill("['two words', '']")]);
});

for (
  const [args, pattern] of [
    [{ execution_mode: "attach" }, /execution_mode: .*Covey starts each script itself/],
    [{ task_script_path: " " }, /task_script_path: the execution_mode in_process needs it/],
    [{ launch_once: false }, /launch_once: does not go with the execution_mode in_process/],
    [{ command: "python3 custom/client.py", task_script_args: "-x" }, /task_script_args: does not/],
    [{ command: ["python3", "custom/clint.py"] }, /command: there is no script .*client.py/],
    [{ task_script_args: "${secret:COVEY_UNSET}" }, /needs the environment variable COVEY_UNSET/],
  ]
) {
  Deno.test(`ClientAPIExecutor refuses ${JSON.stringify(args)}`, async () => {
    await refused(pythonJob("", { client: clientApi(args) }), {}, pattern);
  });
}

testNeeding(NUMPY, "a Keras script gets each layer's arrays as a list, in order", async () => {
  const source = `import nvflare.client as flare
flare.init()
kernel, bias = flare.receive().params["dense"]
flare.send(flare.FLModel(params={"dense": [kernel * 2, bias + 1], "dropout": []}))`;
  const { weights } = await runScript(pythonJob(source, {
    client: clientApi({ params_exchange_format: "keras_layer_weights" }),
    persistor: {
      name: "NPModelPersistor",
      args: { model: { dense_nvf_1: [0], dense_nvf_0: [3] } },
    },
  }));
  assert.deepEqual([weights.dense_nvf_0.data[0], weights.dense_nvf_1.data[0]], [12, 2]);
});

testNeeding(NUMPY, "fedprox_mu reaches the script, and one that ignores it is told", async () => {
  const workflows = [fedAvg({ fedprox_mu: 0.25 })];
  const before = "from nvflare.app_common.utils.fedprox_utils import get_fedprox_mu";
  const reads = await runScript(
    pythonJob(script("w += get_fedprox_mu(model)", { before }), { workflows }),
  );
  assert.deepEqual([reads.values, reads.warnings], [[0.5], []]);
  const { warnings } = await runScript(pythonJob(script(), { workflows }));
  assert.match(
    warnings.join("\n"),
    /^fedprox_mu has no effect, since the script never reads it.*$/,
  );
});

testNeeding(NUMPY, "CmdTaskController exchanges params that are no tensors", async () => {
  const source = `import nvflare.client as flare
flare.init()
model = flare.receive()
print(flare.get_task_name(), model.params, model.meta["mode"])
flare.send(flare.FLModel(params={"status": "done", "count": None}, metrics={"rows": 3}))`;
  const args = { task_name: "count", task_data: { file: "a.csv", n: 2 }, task_meta: { mode: "x" } };
  const workflows = [{ path: `${AC}.workflows.cmd_task_controller.CmdTaskController`, args }];
  const result = await runScript(pythonJob(source, { client: clientApi(), workflows }));
  assert.deepEqual(result.printed(), ["count {'file': 'a.csv', 'n': 2} x"]);
  assert.deepEqual(valuesOf(result, "rows"), [3]);
  assert.match(result.printed("server").join("\n"), /site-1 answered .*status: "done"/);
});

/** Site n takes n steps, and reports a loss of 10 n less the round. Site 2 also reports a NaN. */
const REPORTING = script(
  "metrics = {'loss': 10 * n - model.current_round, 'gap': [1, np.nan][n - 1]}",
  {
    send: "params={'numpy_key': w}, metrics=metrics, meta={'NUM_STEPS_CURRENT_ROUND': n}",
  },
);

testNeeding(NUMPY, "MetricsArtifactWriter records each round once, across a resume", async () => {
  const selector = { key_metric: "loss", negate_key_metric: true };
  const job = pythonJob(REPORTING, {
    workflows: [fedAvg({ num_rounds: 3, aggregation_weights: { "site-1": 2 } })],
    components: [WRITER, { id: "selector", name: "IntimeModelSelector", args: selector }],
  });
  const [options, stop] = [
    { nClients: 2, workspace: join(scratch(), "ws") },
    new AbortController(),
  ];
  const onProgress = ({ round, roundOver }) => round === 1 && roundOver && stop.abort();
  await assert.rejects(runScript(job, { ...options, onProgress, signal: stop.signal }));
  await runScript(job, { ...options, resume: true });

  const read = (name) =>
    Deno.readTextFileSync(join(options.workspace, "server/simulate_job/metrics", name));
  const rounds = read("round_metrics.jsonl").trim().split("\n").map((line) => JSON.parse(line));
  // Both sites weigh 2.
  const means = (round) => [{ name: "loss", value: 15 - round }, { name: "gap", value: 1 }];
  assert.deepEqual(rounds.map((round) => round.aggregated_metrics), [0, 1, 2].map(means));
  assert.deepEqual(rounds[0].sites[1], {
    name: "site-2",
    metrics: [{ name: "loss", value: 20 }],
    weight: 2,
    weight_key: "effective_fedavg_metric_weight",
  });
  assert.deepEqual(rounds[0].skipped_metrics, [
    { name: "gap", reason: "non_finite_number", site: "site-2" },
  ]);
  const summary = JSON.parse(read("metrics_summary.json"));
  assert.deepEqual(
    [summary.final_aggregated_metrics, summary.best_round, summary.best_metrics],
    [means(2), 2, [{ name: "loss", value: 13 }]],
  );
});

testNeeding(
  NUMPY,
  "the selector leaves out a NaN, and doubts that a loss should rise",
  async () => {
    const selecting = (key_metric) => {
      const components = [{ id: "selector", name: "IntimeModelSelector", args: { key_metric } }];
      return runScript(pythonJob(REPORTING, { components }), { nClients: 2 });
    };
    const { files, warnings } = await selecting("gap");
    assert.deepEqual(warnings, [`Round 1: site-2's "gap" is NaN, and is left out.`]);
    assert.ok(files["best model"]);
    assert.match((await selecting("loss")).warnings[0], /highest "loss".*negate_key_metric/);
  },
);

testNeeding(NUMPY, "whole floats in a relayed meta stay floats, and ints stay ints", async () => {
  const meta =
    "{'a': 2.0, 'b': [1, 1.0, True, {'c': -0.0}], 'd': {3: [1e+20, 0.5]}, 'e': {4.0}, 'f': 5}";
  const source = script("print({key: it for key, it in model.meta.items() if '_' not in key})", {
    send: `params={'numpy_key': w}, meta={**${meta}, 'g': np.float32(6)}`,
  });
  const workflows = [{ path: `${AC}.workflows.cyclic.Cyclic`, args: { num_rounds: 1 } }];
  const { printed } = await runScript(pythonJob(source, { workflows }), { nClients: 2 });
  const lines = [...printed("site-1"), ...printed("site-2")].sort();
  assert.deepEqual(lines, [meta.replace(/}$/, ", 'g': 6.0}"), "{}"]);
});

testNeeding(NUMPY, "Cyclic relays the model and its meta through some of the clients", async () => {
  const source = script("w = w * 10 + n\nprint(model.current_round, model.meta.get('last', 0))", {
    send: "params={'numpy_key': w}, meta={'last': n}",
  });
  const relay = (args, nClients) => {
    const workflows = [{ path: `${AC}.workflows.cyclic.Cyclic`, args }];
    return runScript(pythonJob(source, { workflows }), { nClients });
  };
  const all = await relay({ num_rounds: 2, start_round: 5 }, 2);
  assert.deepEqual([all.values, all.printed()], [[1212], ["5 0", "6 2"]]);
  assert.match(`${(await relay({ num_rounds: 1 }, 3)).values}`, /^([123])(?!\1)[123]$/);
});

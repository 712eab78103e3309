/** Results that would be wrong, or worthless, do not pass as good ones. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { sampleCohort } from "../../lib/components/workflows/cohort.ts";
import { createRandom } from "../../lib/core/random.ts";
import { parseRanges } from "../../lib/core/records.ts";
import { tensor } from "../../mod.ts";
import { assertClose, change, covey, numberOf, runToy } from "../experiments/support.ts";
import { readJson, readLines, writeTree } from "../support/covey.ts";
import { DIGITS, refused, run, valuesOf } from "../support/jobs.ts";
import { floats, node, writeModel } from "../training/support.ts";

const digits = (set, nClients) =>
  run(DIGITS, { nClients, inline: true, aggregate: "cpu", set: { rounds: 1, epochs: 1, ...set } });
const sizeOf = (ranges) => parseRanges(ranges).reduce((sum, [a, b]) => sum + b - a + 1, 0);

/** The logits are the two features, so the larger one is the class that it names. */
const IDENTITY = writeModel({
  nodes: [node("MatMul", ["x", "w"], "y")],
  tensors: { w: floats([2, 2], (i) => Number(i % 3 === 0)) },
  shape: ["n", 2],
});
/** Three of the four training samples fit that model. */
const TABLES = writeTree({
  "train.csv": "a,b,label\n1,0,0\n0,1,1\n0,1,1\n1,0,1\n",
  "test.csv": "a,b,label\n1,0,0\n0,1,1\n",
});

function onnxJob({ workflows, executor, client = {}, training = {} }) {
  const args = { model: IDENTITY, data: TABLES, label: "label", ...training };
  executor ??= covey("OnnxTrainer", { lr: 0.5, epochs: 3 });
  return {
    server: { workflows, components: [covey("Training", args, "persistor")] },
    client: { executors: [{ tasks: ["*"], executor }], ...client },
  };
}

Deno.test("clients without samples fill neither a cohort, min_clients nor the attackers", async () => {
  const partition = "dirichlet:0.01";
  const all = await digits({ partition, attack: "noise", attackers: 0.5 }, 30);
  const { counts } = readJson(all.workspace, "result.json").details.labels;
  const able = counts.filter((row) => row.some(Boolean)).length;
  assert.ok(able > 12 && able < 25);
  assert.match(all.warnings[0], new RegExp(`^${30 - able} of the 30 clients have no samples`));
  assert.equal(valuesOf(all, "attacker").filter(Boolean).length, able >> 1);
  for (
    const set of [
      { min_clients: 8, speed: "uniform:50:500" },
      { clients_per_round: 8 },
      { algorithm: "fedbuff", clients_per_round: 8 },
    ]
  ) {
    const result = await digits({ partition, ...set }, 30);
    assert.equal(valuesOf(result, "train_loss").length, 8);
    assert.equal(sizeOf(readLines(result.workspace, "rounds.jsonl")[0].counted), 8);
  }
});

Deno.test("every client with data is as likely to be drawn as any other", () => {
  const [clients, able] = [[..."abcdefgh"], [..."bcegh"]];
  const draws = Array.from(
    { length: 5000 },
    (_, i) => sampleCohort(clients, able, 2, createRandom(i)),
  );
  assert.ok(draws.every((cohort) => new Set(cohort).size === 2));
  const shares = able.map((site) => draws.filter((it) => it.includes(site)).length / 5000);
  assertClose(shares, able.map(() => 2 / 5), 0.025);
});

Deno.test("an executor that sits out is no reply", async () => {
  const { w, records, log } = await runToy({
    rounds: { min_clients: 2 },
    async execute(_, ctx) {
      const n = numberOf(ctx.site);
      if (n <= 2) return { steps: 0 };
      await ctx.sleep(n);
      return change([n]);
    },
  }, 5);
  assert.deepEqual([w, records[0].counted, records[0].late], [[3.5], "2-3", "4"]);
  assert.match(log, /2 clients had no data/);
});

Deno.test("an aggregate of changes with no kind is a change, unless the model was added", async () => {
  const withRule = (finish, execute = (_, { site }) => change([numberOf(site)])) => {
    class Mean {
      values = [];
      accept = ({ weights }) => void this.values.push(weights.w.data[0]);
      aggregate = (ctx) => {
        const [a, b] = this.values.splice(0);
        return { weights: { w: tensor([finish((a + b) / 2, ctx.weights.w.data[0])], "float64") } };
      };
    }
    const components = [{ id: "aggregator", class: Mean }];
    const model = { w: tensor([1], "float64") };
    return runToy({ model, execute, components, rounds: { num_rounds: 2 } }, 2);
  };
  assert.deepEqual((await withRule((mean) => mean)).w, [1 + 2 * 1.5]);
  assert.deepEqual((await withRule((mean, model) => model + mean)).w, [1 + 2 * 1.5]);
  const mixed = (_, { site }) => change([1], site === "site-1" ? { kind: "WEIGHTS" } : {});
  await assert.rejects(withRule((mean) => mean, mixed), /both WEIGHTS and WEIGHT_DIFF/);
});

Deno.test("a tensor that no client sends stays in the model", async () => {
  for (const algorithm of ["fedavg", "fedprox", "fedavgm", "fedbuff"]) {
    const { weights } = await runToy({
      model: { w: tensor([1]), head: tensor([7]) },
      execute: () => ({ weights: { w: tensor([3]) } }),
      rounds: { algorithm },
    }, 2);
    assert.deepEqual(weights, { w: tensor([3]), head: tensor([7]) });
  }
});

Deno.test("a batch norm that would see single values is refused", async () => {
  const [ones, zeros] = [1, 0].map((value) => floats([10], () => value));
  const model = writeModel({
    nodes: [
      node("MatMul", ["x", "w"], "h"),
      node("BatchNormalization", ["h", "scale", "bias", "mean", "variance"], "y"),
    ],
    tensors: {
      w: floats([64, 10], Math.sin),
      scale: ones,
      bias: zeros,
      mean: zeros,
      variance: ones,
    },
    shape: ["n", 64],
  });
  await refused(DIGITS, { set: { model, batch_size: 1 } }, /batch norm .* Raise batch_size/);
  assert.deepEqual((await digits({ model, batch_size: 8 }, 2)).warnings, []);
});

Deno.test("a classifier at chance gets a notice, and one that learns gets none", async () => {
  const { warnings } = await digits({ lr: 1e-9 }, 2);
  assert.match(warnings.join(), /no better than always guessing one class \(0\.10\d\)\. Likely/);
  assert.deepEqual((await digits({}, 2)).warnings, []);
});

Deno.test("the console names a guessed label, the classes and a held-out test set", async () => {
  const data = join(writeTree({ "d.csv": `a,b,y\n${"1,0,no\n0,1,yes\n".repeat(5)}` }), "d.csv");
  const said = async (set) => (await digits({ model: IDENTITY, data, ...set }, 2)).warnings.join();
  assert.match(await said(), /the label is "y".*0 = no, 1 = yes.*20 % of the samples are held out/);
  assert.doesNotMatch(await said({ label: "y" }), /the label is/);
});

Deno.test("the ONNX trainer evaluates the model that validate sends", async () => {
  const updates = [];
  const validate = {
    async run(ctx) {
      ctx.weights = await ctx.component("persistor").load(ctx);
      await ctx.broadcast({ name: "validate" }, (update) => void updates.push(update));
    },
  };
  await run(onnxJob({ workflows: [validate] }), { nClients: 1, inline: true });
  const [{ weights, metrics, steps }] = updates;
  assert.deepEqual([weights, steps, metrics.accuracy], [{}, 4, 0.75]);
  assertClose(metrics.loss, (3 * Math.log(1 + 1 / Math.E) + Math.log(1 + Math.E)) / 4, 1e-6);
});

Deno.test("a proximal term applies under SCAFFOLD too", async () => {
  const trained = async (args, filters) => {
    const workflows = [covey("Rounds", { num_rounds: 1, ...args })];
    const client = filters && { task_data_filters: [{ tasks: ["train"], filters }] };
    const { weights } = await run(onnxJob({ workflows, client }), { nClients: 1, inline: true });
    return [...weights.w.data];
  };
  // The control variates are 0 in the first round, so that is FedProx.
  const prox = { filterTask: ({ meta }) => void (meta.fedprox_mu = 1) };
  const both = await trained({ algorithm: "scaffold" }, [prox]);
  assertClose(both, await trained({ algorithm: "fedprox", mu: 1 }), 1e-6);
  assert.ok(Math.abs(both[0] - (await trained({ algorithm: "scaffold" }))[0]) > 0.01);
});

Deno.test("a partition that no client takes is named, and left out of the results", async () => {
  const outcome = async (execute) => {
    const job = onnxJob({
      workflows: [covey("Rounds", { num_rounds: 1 })],
      executor: { execute },
      training: { partition: "{partition}" },
    });
    job.server.partition = "iid";
    const { warnings, workspace } = await run(job, { set: { partition: "labels:1" } });
    const { settings, details } = readJson(workspace, "result.json");
    return [
      warnings.some((it) => /partition=labels:1 has no effect/.test(it)),
      settings,
      !!details.labels,
    ];
  };
  assert.deepEqual(await outcome(({ weights }) => ({ weights })), [true, {}, false]);
  const reader = ({ weights }, ctx) => (ctx.shared("training"), { weights });
  assert.deepEqual(await outcome(reader), [false, { partition: "labels:1" }, true]);
});

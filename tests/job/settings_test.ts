/** Every setting that a user gives is used, or named as having no effect. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { createRandom, sample } from "../../lib/core/random.ts";
import { planJob } from "../../lib/job/plan.ts";
import { change, covey, fedAvg, scatterAndGather, toyJob } from "../experiments/support.ts";
import { covey as command, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { DIGITS, HELLO, refused, run } from "../support/jobs.ts";

const ALGORITHMS = "fedavg fedprox scaffold fednova fedavgm fedadam fedyogi fedbuff".split(" ");
const noticesOf = async (job, set, nClients = 4) =>
  (await planJob({ job, set, nClients, workspace: "/unused" })).warnings;

/** A value that differs from the default, for each setting of `digits` that decides the result. */
const CHANGES = {
  label: "class",
  encoding: "latin1",
  header: false,
  sheet: "Data",
  drop: "id",
  categories: "onehot",
  missing: "mean",
  scale: "standard",
  statistics: "client",
  augment: "flip",
  test_split: "none",
  partition: "dirichlet:1",
  freeze: "*.bias",
  client_test: 0.2,
  save_personal: true,
  clients_per_round: 3,
  mu: 0.5,
  server_lr: 0.3,
  buffer_size: 2,
  staleness_exponent: 2,
  deadline: 3,
  min_clients: 2,
  wait_time_after_min_received: 50,
  speed: "uniform:50:500",
  bandwidth: 1e4,
  latency: 1,
  dropout: 0.5,
  aggregator: "median",
  pre_aggregator: "bucketing:2",
  dp_clip: 0.1,
  dp_noise: 1,
  dp_epsilon: 5,
  dp_delta: 0.01,
  dp_quantile: 0.3,
  dp_clip_lr: 1,
  dp_count_noise: 2,
  download_compression: "int8",
  class_weights: "balanced",
  metrics: "all",
  eval_every: 2,
  local_steps: 3,
  lr_decay: 0.5,
  lr_schedule: "cosine",
  clip_norm: 0.01,
  epochs: 2,
  batch_size: 100,
  optimizer: "adam",
  lr: 0.01,
  momentum: 0.5,
  weight_decay: 0.1,
  attack: "noise",
  attackers: 0.5,
  compression: "int8",
};
/** These name files, or say how the same result is computed and stored. */
const OTHERS = [
  ..."model data loss checkpoint save_as runtime algorithm rounds devices".split(" "),
  ..."patience keep_best best_metric input_shape".split(" "),
];
const NEIGHBOURS = [
  {},
  { speed: "uniform:40:400" },
  { speed: "uniform:40:400", min_clients: 3 },
  { optimizer: "adam" },
  { batch_size: 2000 },
  { dp_clip: 1, dp_noise: 0.1 },
  { attack: "sign_flip", attackers: 0.2 },
  { attackers: 0 },
];

Deno.test("a setting of digits changes the run, or the console says why not", async () => {
  const configs = ["server", "client"].map((side) =>
    readJson(DIGITS, `app/config/config_fed_${side}.json`)
  );
  const variables = configs.flatMap(Object.entries)
    .filter(([name, value]) => !Array.isArray(value) && name !== "format_version");
  assert.deepEqual(
    variables.map(([name]) => name).sort(),
    [...Object.keys(CHANGES), ...OTHERS].sort(),
  );

  const outcome = async (set) => {
    try {
      const options = { nClients: 5, inline: true, aggregate: "cpu" };
      const result = await run(DIGITS, {
        ...options,
        set: { rounds: 2, epochs: 1, batch_size: 150, ...set },
      });
      return { ...result, bytes: JSON.stringify([result.weights, result.metrics]) };
    } catch (error) {
      if (!/InputError|RunError/.test(error.name)) throw error;
    }
  };
  // COVEY_TEST_EVERY_SETTING=1 tries all combinations, which takes minutes.
  const every = !!Deno.env.get("COVEY_TEST_EVERY_SETTING");
  const random = createRandom(1);
  const faults = [];
  let [used, named] = [0, 0];
  for (const algorithm of ALGORITHMS) {
    for (const neighbours of every ? NEIGHBOURS : sample(NEIGHBOURS, 1, random)) {
      const base = await outcome({ algorithm, ...neighbours });
      if (!base) continue;
      const changes = Object.entries(CHANGES).filter(([name, it]) => neighbours[name] !== it);
      for (const [name, value] of every ? changes : sample(changes, 7, random)) {
        const changed = await outcome({ algorithm, ...neighbours, [name]: value });
        if (!changed) continue;
        const said = changed.warnings.some((it) => it.startsWith(`--set ${name}=${value} has no`));
        const recorded = name in readJson(changed.workspace, "result.json").settings;
        const about = `${name} with ${JSON.stringify({ algorithm, ...neighbours })}`;
        if (changed.bytes === base.bytes && !said) faults.push(`${about} changed nothing`);
        // A setting may be named along with a neighbour that it has cancelled.
        const alone = changed.warnings.length === base.warnings.length + 1 && !(name in neighbours);
        if (changed.bytes !== base.bytes && said && alone) faults.push(`${about} had an effect`);
        assert.equal(recorded, !said, about);
        if (said) named++;
        else used++;
      }
    }
  }
  assert.deepEqual(faults, []);
  assert.ok(used > 10 && named > 3, `${used} were used, and ${named} named`);
});

Deno.test("the bundled jobs, and a copy of one, are quiet", async () => {
  const copy = writeTree(Object.fromEntries(["server", "client"].map((side) => {
    const path = `config/config_fed_${side}.json`;
    return [path, readJson(DIGITS, "app", path)];
  })));
  for (const job of [...Object.keys(readJson(ROOT, "jobs/index.json")), copy]) {
    assert.deepEqual(await noticesOf(job), [], job);
  }
  // Only in the copy is the momentum the user's own.
  assert.deepEqual(await noticesOf("digits", { optimizer: "adam" }), []);
  assert.match(
    (await noticesOf(copy, { optimizer: "adam" })).join(),
    /json: momentum has no effect/,
  );
});

Deno.test("values that the number of clients or the lack of time overrides are named", async () => {
  for (
    const [job, set, reason] of [
      [DIGITS, { clients_per_round: 50 }, /only 4 clients/],
      [DIGITS, { min_clients: 4, speed: 1 }, /waits for them all/],
      [DIGITS, { deadline: 0.001 }, /every client replies at once/],
      [HELLO, { delta: 2, rounds: 0 }, /delta=2 has no effect: no workflow sends/],
    ]
  ) assert.match((await noticesOf(job, set)).join(), reason);
});

Deno.test("a variable counts only where a component uses it", async () => {
  const job = toyJob({
    rounds: { num_rounds: "{total}" },
    components: ["{@spare:depth=1}", {
      id: "off",
      path: "a.B",
      disabled: true,
      args: { x: "{x}" },
    }],
  });
  class Spare {}
  Object.assign(job.server, {
    "@spare": { id: "spare", class: Spare, args: { depth: "{depth}", name: "run-{tag}" } },
    total: "{rounds}",
    rounds: 1,
    tag: "a",
    depth: null,
    x: 1,
    chain: "{leftover}",
    leftover: 3,
    heart_beat_timeout: 600,
  });
  const named = async (set) => (await noticesOf(job, set)).map((it) => it.split(" has no")[0]);
  assert.deepEqual(await named(), ["job.server: chain", "job.server: leftover"]);
  assert.deepEqual(
    await named({ rounds: 2, tag: "b", depth: 2, x: 2, chain: null, leftover: 4 }),
    ["--set depth=2", "--set x=2", "--set leftover=4"],
  );
});

Deno.test("a variable that HOCON substitutes is traced too", async () => {
  const job = writeTree({
    "config/config_fed_server.conf": `format_version = 2, n = 1, step = null, idle = 1
      workflows = [{ path = covey.Rounds, args { num_rounds = \${n}, server_lr = \${step} } }]`,
    "config/config_fed_client.json": readJson(HELLO, "app/config/config_fed_client.json"),
  });
  const notices = await noticesOf(job, { n: 3, step: 0.5, idle: 2 });
  assert.deepEqual(notices.map((it) => it.split(" ")[1]), ["step=0.5", "idle=2"]);
});

Deno.test("an argument that is written in place is named by its place", async () => {
  const [notice, ...rest] = await noticesOf(toyJob({ rounds: { mu: 0.5, beta1: 0.9 } }));
  assert.match(notice, /^job.server: workflows\[0\].args.mu has no effect: it is for fedprox/);
  assert.deepEqual(rest, []);
  assert.match(
    (await noticesOf(toyJob(fedAvg(null, { patience: 2 }))))[0],
    /patience has no effect/,
  );
  const exported = scatterAndGather(covey("Aggregator", {}), { task_check_period: 1 });
  assert.deepEqual(await noticesOf(toyJob(exported)), []);
});

Deno.test("privacy and robustness settings without effect are refused", async () => {
  const withVariables = (variables) => {
    const { server, client } = toyJob({});
    return { server: { ...server, ...variables }, client };
  };
  await refused(
    withVariables({ dp_noise: null }),
    { set: { dp_noise: 100 } },
    /dp_noise=100 has no/,
  );
  await refused(withVariables({ dp_clip: 1 }), {}, /dp_clip has no effect/);
  await refused(
    withVariables({ aggregator: "mean" }),
    { set: { aggregator: "median" } },
    /must take/,
  );
  await refused(
    DIGITS,
    { set: { aggregator: "median", clients_per_round: 1 } },
    /protects nothing/,
  );
  const spare = covey("Aggregator", { rule: "median" }, "spare");
  const server = { workflows: [covey("Rounds", {})], components: [spare] };
  await refused({ ...toyJob({}), server }, {}, /no workflow names "spare"/);
  await assert.rejects(run(toyJob({ components: [spare] })), /median has protected nothing/);
  const misspelt = toyJob({});
  misspelt.client.task_result_filters = [{ tasks: ["trian"], filters: [{ name: "SVTPrivacy" }] }];
  await refused(misspelt, {}, /no workflow sends the task "trian"/);
});

Deno.test("a privacy filter that passes over an update says so", async () => {
  const filters = [{ name: "PercentilePrivacy", args: { data_kinds: ["WEIGHTS"] } }];
  assert.match((await run(toyJob({ filters }))).warnings[0], /not private: it is WEIGHT_DIFF/);
});

Deno.test("FedProx is named if no executor reads its mu", async () => {
  const said = async (execute) =>
    (await run(toyJob({ rounds: { algorithm: "fedprox" }, execute }))).warnings.join();
  assert.match(await said(() => change([1])), /algorithm has no effect: no client read/);
  assert.equal(await said(({ meta }) => change([meta.fedprox_mu])), "");
});

Deno.test("a sweep says which cells are the same run, also when it skips them", async () => {
  const folder = scratch();
  const sets = ["rounds=1", "epochs=1", "algorithm=fedavg,fedprox", "mu=0,1"];
  const args = [
    "sweep",
    "digits",
    "--inline",
    "-w",
    folder,
    ...sets.flatMap((it) => ["--set", it]),
  ];
  const same = /same run: \[.*fedavg, mu=0\], \[.*fedavg, mu=1\], \[.*fedprox, mu=0\]\.\n/;
  for (let i = 0; i < 2; i++) assert.match((await command(args)).stdout, same);
  const rows = Deno.readTextFileSync(join(folder, "summary.csv")).trim().split("\n").slice(1);
  assert.deepEqual(rows.map((row) => row.split(",")[1]), ["", "", "0", "1"]);
  assert.match(Deno.readTextFileSync(join(folder, "report.html")), /are the same run/);
});

/** The baselines and the personal algorithms against PyTorch, and the tests on clients. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readWeights } from "../../mod.ts";
import { readJson, ROOT, scratch } from "../support/covey.ts";
import { DIGITS, refused, run, valuesOf } from "../support/jobs.ts";

const FIXTURES = join(ROOT, "tests/fixtures/personal");
const { job, tensors, cases } = readJson(FIXTURES, "expected.json");
const TINY = { ...job, model: join(FIXTURES, "net.onnx"), data: join(FIXTURES, "sites") };
const SITES = ["site-1", "site-2", "site-3"];
const TEST_SAMPLES = [4, 3, 5];
/** The model has 67 numbers: 15 in its last layer, and 16 in its batch norm. */
const [MODEL, HEAD, NORM] = [4 * 67, 4 * 15, 4 * 16];

const runTiny = (set, options) =>
  run(DIGITS, { nClients: 3, inline: true, set: { ...TINY, ...set }, ...options });
const numbersOf = (weights) => tensors.flatMap((name) => [...weights[name].data]);
const last = (result, name, site = "server") => valuesOf(result, name, site).at(-1);

function assertClose(actual, expected, what) {
  [expected].flat().forEach((value, i) => {
    const found = [actual].flat()[i];
    assert.ok(Math.abs(found - value) < 1e-5, `${what}[${i}]: ${found} is not ${value}`);
  });
}

function assertScores(result, prefix, scores) {
  for (const name of ["loss", "accuracy"]) {
    const expected = scores.map((it) => it[name]);
    assertClose(SITES.map((site) => last(result, prefix + name, site)), expected, prefix + name);
    const mean = expected.reduce((sum, value, i) => sum + value * TEST_SAMPLES[i] / 12, 0);
    assertClose(last(result, `client_${prefix}${name}`), mean, "the mean");
  }
  const [a, b, c] = scores.map(({ accuracy }) => accuracy);
  const spread = Math.sqrt((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 3;
  assertClose(last(result, `client_${prefix}accuracy_std`), spread, "the spread");
  assertClose(last(result, `client_${prefix}accuracy_worst`), Math.min(a, b, c), "the worst");
}

for (const { algorithm, settings, ...expected } of cases) {
  Deno.test(`${algorithm} ${JSON.stringify(settings)} gives PyTorch's models`, async () => {
    const own = Object.entries(settings).map(([name, value]) => [`algorithm.${name}`, value]);
    const result = await runTiny({ algorithm, ...Object.fromEntries(own), save_personal: true });
    if (expected.global) {
      assertClose(numbersOf(result.weights), expected.global, "the global model");
      assertScores(result, expected.personal ? "global_test_" : "test_", expected.global_scores);
    } else assert.equal(last(result, "test_loss"), last(result, "client_test_loss"));
    if (!expected.personal) return assert.match(result.warnings.join(), /has no personal models/);
    for (const [i, site] of SITES.entries()) {
      const model = await readWeights(join(result.files.personal, `${site}.npz`));
      assertClose(numbersOf(model), expected.personal[i], site);
    }
    assertScores(result, "test_", expected.personal_scores);
  });
}

Deno.test("only what is sent counts as traffic, and tests cost nothing", async () => {
  // A prototype has 4 numbers. The sites have 2, 3 and 3 classes.
  const expected = {
    local: [0, 0],
    central: [0, 0],
    fedper: [3 * (MODEL - HEAD), 3 * (MODEL - HEAD)],
    fedbabu: [3 * (MODEL - HEAD), 3 * (MODEL - HEAD)],
    fedbn: [3 * (MODEL - NORM), 3 * (MODEL - NORM)],
    ditto: [3 * MODEL, 3 * MODEL],
    fedproto: [9 * 16, 8 * 16],
    ifca: [6 * MODEL, 3 * MODEL],
  };
  for (const [algorithm, bytes] of Object.entries(expected)) {
    const result = await runTiny({ algorithm, rounds: 2 });
    assert.deepEqual([last(result, "bytes_down"), last(result, "bytes_up")], bytes, algorithm);
  }
  // The largest site passes twice over 7 samples, for each of its two models.
  const timed = await runTiny({ algorithm: "ditto", rounds: 1, speed: 1 });
  assert.equal(timed.simulatedSeconds, 28);
});

Deno.test("personal runs do not depend on the workers, a resume or how often they are tested", async () => {
  for (const algorithm of ["fedbabu", "apfl", "fedproto", "ifca"]) {
    const set = { algorithm, batch_size: 3, clients_per_round: 2, save_personal: true };
    const models = ({ files }) =>
      SITES.map((site) => Deno.readFileSync(join(files.personal, `${site}.npz`)));
    const whole = await runTiny(set);
    const workspace = join(scratch(), "ws");
    await runTiny({ ...set, rounds: 1 }, { workspace });
    const inline = algorithm !== "apfl";
    const resumed = await runTiny(set, { workspace, resume: true, inline });
    assert.deepEqual([models(resumed), resumed.metrics], [models(whole), whole.metrics], algorithm);
    assert.deepEqual(models(await runTiny({ ...set, eval_every: 3 })), models(whole), algorithm);
  }
});

Deno.test("compression works on a change from the client's own cluster", async () => {
  const set = { algorithm: "ifca", "algorithm.clusters": 3, rounds: 1 };
  const [exact, rounded] = [
    await runTiny(set),
    await runTiny({ ...set, compression: "top_k:0.9" }),
  ];
  assert.ok(SITES.some((site) => last(exact, "cluster", site) > 0));
  for (const site of SITES) {
    assert.ok(Math.abs(last(exact, "test_loss", site) - last(rounded, "test_loss", site)) < 0.01);
  }
});

Deno.test("without a global model, none is stored as the best", async () => {
  const { files, warnings } = await runTiny({ algorithm: "fedper", keep_best: true });
  assert.equal(files["best model"], undefined);
  assert.match(warnings.join(), /keep_best=true has no effect: FedPer has no global model/);
});

Deno.test("client_test holds out samples, and personal heads win on them", async () => {
  const set = { partition: "labels:2", client_test: 0.25, rounds: 2, epochs: 1 };
  const [fedavg, fedper] = [
    await run(DIGITS, { nClients: 20, inline: true, set }),
    await run(DIGITS, { nClients: 20, inline: true, set: { ...set, algorithm: "fedper" } }),
  ];
  assert.deepEqual(fedper.warnings, []);
  assert.ok(last(fedper, "client_test_accuracy") > last(fedavg, "client_test_accuracy") + 0.2);
  const [worst, second] = fedavg.metrics
    .filter(({ round, site, name }) => round === 1 && site !== "server" && name === "test_accuracy")
    .map(({ value }) => value).sort((a, b) => a - b);
  assert.equal(last(fedavg, "client_test_accuracy_worst"), (worst + second) / 2);
});

Deno.test("without test samples of their own, clients use the common ones and say so", async () => {
  const set = { rounds: 2, epochs: 1 };
  const local = await run(DIGITS, {
    nClients: 1,
    inline: true,
    set: { ...set, algorithm: "local" },
  });
  assert.match(local.warnings.join("\n"), /^The clients have no test samples of their own.*$/);
  // A lone client's own model is FedAvg's.
  const fedavg = await run(DIGITS, { nClients: 1, inline: true, set });
  assertClose(last(local, "test_loss", "site-1"), last(fedavg, "test_loss"), "the loss");
});

Deno.test("cross-site evaluation tests every site's model on every site's test samples", async () => {
  const evaluate = async (algorithm, workflow) => {
    const [server, client] = ["server", "client"].map((side) =>
      readJson(DIGITS, `app/config/config_fed_${side}.json`)
    );
    server.workflows.push(workflow);
    client.executors[0].tasks.push("validate", "submit_model");
    const set = { ...TINY, algorithm };
    const { workspace } = await run({ server, client }, { nClients: 3, inline: true, set });
    return readJson(workspace, "result.json").details.crossSite;
  };
  const expectedOf = (name) => cases.find(({ algorithm }) => algorithm === name);
  const cross = await evaluate("local", { name: "CrossSiteModelEval" });
  for (const [i, site] of SITES.entries()) {
    assert.deepEqual(Object.keys(cross[site]), SITES);
    assertClose(cross[site][site].loss, expectedOf("local").personal_scores[i].loss, site);
  }
  const global = await evaluate("central", { name: "GlobalModelEval" });
  for (const [i, site] of SITES.entries()) {
    const [{ loss }] = Object.values(global[site]);
    assertClose(loss, expectedOf("central").global_scores[i].loss, site);
  }
});

Deno.test("combinations that make no sense are refused with the reason", async () => {
  const privately = { dp_clip: 1, dp_noise: 1 };
  for (
    const [set, reason] of [
      [{ algorithm: "central", ...privately }, /central: one client trains on everybody's/],
      [{ algorithm: "fedproto", ...privately }, /FedProto: its clients send no weights/],
      [{ algorithm: "ifca", ...privately }, /reads every update itself/],
      [{ algorithm: "local", aggregator: "median" }, /robust rule, since its clients send no/],
      [{ algorithm: "local", attack: "sign_flip", attackers: 0.4 }, /attack=sign_flip has no/],
      [{ algorithm: "fedbn" }, /FedBN .* the model has none/],
      [{ algorithm: "fedper", "algorithm.head": "fc9" }, /has no layer "fc9". Its layers are/],
      [{ algorithm: "apfl", "algorithm.alpha": 2 }, /algorithm.alpha must be at most 1, not 2/],
    ]
  ) await refused(DIGITS, { nClients: 3, inline: true, set }, reason);
  const { warnings } = await runTiny({ algorithm: "apfl", rounds: 1 });
  assert.match(warnings.join(), /momentum=0.5 has no effect: APFL takes plain gradient steps/);
});

/** The algorithms against drift and for fairness, over four rounds against PyTorch. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import PowerOfChoice from "../../lib/algorithms/drift/power_of_choice.ts";
import { createRandom } from "../../lib/core/random.ts";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { ROOT, scratch, writeTree } from "../support/covey.ts";
import { DIGITS, run } from "../support/jobs.ts";
import { assertClose, floats, node, writeModel } from "../training/support.ts";

const FOLDER = join(ROOT, "tests/fixtures/drift");
const EXPECTED = await readWeights(join(FOLDER, "expected.safetensors"));
const JOB = {
  ...{ model: join(FOLDER, "net.onnx"), data: join(FOLDER, "sites") },
  ...{ rounds: 4, epochs: 3, lr: 0.2, momentum: 0.5 },
};
const SETTINGS = {
  feddyn: { "algorithm.alpha": 0.5 },
  moon: { "algorithm.mu": 2, "algorithm.temperature": 0.4 },
  fedntd: { "algorithm.beta": 1.5, "algorithm.temperature": 2 },
  fedlc: { "algorithm.tau": 0.7 },
  fedsam: { "algorithm.rho": 0.3 },
  fedadagrad: { server_lr: 0.05, "algorithm.beta1": 0.3, "algorithm.tau": 0.01 },
  qfedavg: { "algorithm.q": 2 },
  power_of_choice: { clients_per_round: 2 },
};

const federate = (set, options) =>
  run(DIGITS, { nClients: 4, inline: true, set: { ...JOB, ...set }, ...options });

function assertReaches({ weights }, name) {
  assert.equal(Object.keys(weights).length, 7);
  for (const key in weights) assertClose(weights[key], EXPECTED[`${name}/${key}`], key, 5e-5);
}

for (const [algorithm, settings] of Object.entries(SETTINGS)) {
  Deno.test(`${algorithm} reaches PyTorch's model, across a resume`, async () => {
    const [set, workspace] = [{ algorithm, ...settings }, scratch()];
    await federate({ ...set, rounds: 2 }, { workspace });
    assertReaches(await federate(set, { workspace, resume: true }), algorithm);
  });
}

Deno.test("feddyn's server keeps the mean of all clients' terms when only some train", async () => {
  const folder = writeTree({
    "sampled.ts": `import FedDyn from "${
      pathToFileURL(join(ROOT, "lib/algorithms/drift/fed_dyn.ts"))
    }";
      export default class extends FedDyn {
        select({ round, clients }) {
          return [[0, 1], [1, 2], [0, 3], [1, 2, 3]][round].map((i) => clients[i]);
        }
      }`,
  });
  const result = await federate({ algorithm: join(folder, "sampled.ts"), ...SETTINGS.feddyn });
  assertReaches(result, "feddyn_sampled");
});

Deno.test("power-of-choice draws its candidates by their samples, without replacement", async () => {
  const sizes = { a: 1, b: 3, c: 6 };
  const [asked, rounds] = [{ a: 0, b: 0, c: 0 }, 4000];
  const ctx = {
    ...{ candidates: Object.keys(sizes), clientsPerRound: 1, random: createRandom(1) },
    samplesOf: (site) => sizes[site],
    ask: (sites) => new Map(sites.map((site) => (asked[site]++, [site, { loss: 1 }]))),
  };
  for (let round = 0; round < rounds; round++) await new PowerOfChoice({}).select(ctx);
  // Drawn first, or after one of the others.
  const chances = [0.1 + 0.3 / 7 + 0.6 / 4, 0.3 + 0.3 / 9 + 1.8 / 4, 0.6 + 0.6 / 9 + 1.8 / 7];
  assertClose(Object.values(asked).map((count) => count / rounds), chances, "share", 0.025);
});

Deno.test("fedlc shifts a single logit by the difference of the two margins", async () => {
  const model = writeModel({
    nodes: [node("MatMul", ["x", "w"], "y")],
    tensors: { w: floats([1, 1], () => 0) },
    shape: ["N", 1],
    trained: ["w"],
  });
  const data = writeTree({
    "site-1.csv": `x,label\n${"1,0\n".repeat(16)}1,1\n`,
    "test.csv": "x,label\n1,0\n",
  });
  const set = {
    model,
    data,
    loss: "bce",
    algorithm: "fedlc",
    rounds: 1,
    epochs: 1,
    batch_size: 17,
  };
  // The margins are 16^(−1/4) and 1, so the logit is −1/2.
  const gradient = 1 / (1 + Math.exp(0.5)) - 1 / 17;
  assertClose((await federate(set, { nClients: 1 })).weights.w, [-0.2 * gradient]);

  const refusals = { moon: /only one layer/, fedntd: /three or more classes/ };
  for (const [algorithm, message] of Object.entries(refusals)) {
    await assert.rejects(federate({ ...set, algorithm }, { nClients: 1 }), message);
  }
  await assert.rejects(federate({ ...set, loss: "mse" }, { nClients: 1 }), /one class for each/);
});

Deno.test("jobs in which these algorithms make no sense are refused", async () => {
  const choice = { algorithm: "power_of_choice", clients_per_round: 2 };
  const refusals = [
    [{ ...choice, dp_clip: 1, dp_noise: 1 }, /selects the clients itself/],
    [{ ...choice, "algorithm.d": 1 }, /cannot pick 2 clients from 1/],
    [{ algorithm: "feddyn", speed: "uniform:1:9", deadline: 5 }, /a late client has moved/],
  ];
  for (const [set, message] of refusals) await assert.rejects(federate(set), message);
  const { warnings } = await federate({ algorithm: "power_of_choice", rounds: 1 });
  assert.match(warnings.join(), /has no choice/);
});

/** The switches of the bundled jobs, taken together. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { planJob } from "../../lib/job/plan.ts";
import { readJson, ROOT, scratch } from "../support/covey.ts";
import { change, covey, DIGITS, NVFLARE, run, runToy } from "./support.ts";

const FLEET = { speed: "lognormal:100:1", bandwidth: "uniform:1e4:1e5", latency: 1, dropout: 0.2 };

const EXPERIMENTS = {
  "FedBuff with a robust rule and top-k": {
    ...FLEET,
    algorithm: "fedbuff",
    clients_per_round: 6,
    buffer_size: 5,
    deadline: 6,
    aggregator: "multi_krum",
    attack: "label_flip",
    compression: "top_k:0.1",
  },
  "private FedAdam with deadlines and int8": {
    ...FLEET,
    algorithm: "fedadam",
    clients_per_round: 5,
    deadline: 3,
    dp_clip: 1,
    dp_noise: 0.5,
    attack: "noise",
    compression: "int8",
    download_compression: "int8",
  },
};

function bytesOf({ files, workspace }) {
  const records = ["metrics.jsonl", "rounds.jsonl"].map((name) => join(workspace, name));
  return [Deno.readFileSync(files.model), ...records.map((path) => Deno.readTextFileSync(path))];
}

for (const [name, settings] of Object.entries(EXPERIMENTS)) {
  Deno.test(`${name} gives the same bytes on any threads, and after a resume`, async () => {
    const digits = (rounds, options) =>
      run(DIGITS, 8, { set: { ...settings, epochs: 1, rounds }, ...options });
    const whole = await digits(6, { threads: 3 });
    assert.ok(["late", "dropped"].every((how) => whole.records.some((record) => record[how])));

    const workspace = scratch();
    await digits(2, { workspace, inline: true });
    const stop = new AbortController();
    const onProgress = ({ round }) => round === 4 && stop.abort(new Error("stopped"));
    const interrupted = { workspace, resume: true, signal: stop.signal, onProgress };
    await assert.rejects(digits(6, interrupted), /stopped/);
    const resumed = await digits(6, { workspace, resume: true });
    assert.match(resumed.log, /Resuming after round/);
    assert.deepEqual(bytesOf(resumed), bytesOf(whole));
  });
}

Deno.test("with every switch off, the bundled jobs have no filter and no device", async () => {
  const variables = [];
  for (const name of ["digits", "fashion-mnist"]) {
    const job = join(ROOT, "jobs", name);
    const { server, apps: [client], settings } = await planJob({ job, workspace: scratch() });
    assert.deepEqual([...server.taskFilters.values(), ...client.resultFilters.values()].flat(), []);
    assert.deepEqual(server.parts.map((it) => it.name), [
      "ChosenRounds",
      "Training",
      "WeightedAverage",
    ]);
    variables.push(Object.keys(settings));
  }
  assert.deepEqual(variables[0], variables[1]);
});

Deno.test("the heart job has every setting of digits", () => {
  for (const side of ["server", "client"]) {
    const [digits, heart] = ["digits", "heart"].map((name) =>
      Object.entries(readJson(ROOT, "jobs", name, `app/config/config_fed_${side}.json`))
        .map(([key, value]) => [key, Array.isArray(value) && value])
    );
    assert.deepEqual(heart, digits);
  }
});

Deno.test("devices, attacks and compression work in a relay too", async () => {
  const { w, series } = await runToy({
    workflow: { path: `${NVFLARE}.workflows.cyclic_ctl.CyclicController`, args: { num_rounds: 1 } },
    components: [
      covey("Algorithm", { algorithm: "fedavg" }, "shareable_generator"),
      covey("Devices", { bandwidth: 2 }),
    ],
    execute: () => change([1 + 2 ** -20]),
    filters: [
      covey("Attack", { attack: "sign_flip:8", attackers: 0.25 }),
      covey("Compression", { method: "float16" }),
    ],
  }, 4);
  assert.deepEqual([w, series("simulated_seconds")], [[3 - 8], [4 * (8 + 2) / 2]]);
});

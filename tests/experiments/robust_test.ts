import assert from "node:assert/strict";
import { MultiKrum } from "../../lib/aggregation/rules/multi_krum.ts";
import { Median, TrimmedMean } from "../../lib/aggregation/rules/trimmed_mean.ts";
import { inBlocks } from "../../lib/aggregation/kernels/blocks.ts";
import { zeros } from "../../lib/core/tensor.ts";
import { tensor } from "../../mod.ts";
import { fc } from "../support/fast_check.ts";
import {
  assertClose,
  assertRefused,
  change,
  covey,
  DIGITS,
  fedAvg,
  mean,
  numberOf,
  runToy,
  scatterAndGather,
  toyJob,
} from "./support.ts";

const rule = (rule) => covey("Aggregator", { rule });

/** Client i sends the change `rows[i]`, and the last one claims nearly all the steps. */
function sending(rows) {
  return {
    model: { w: zeros("float64", [rows[0].length]) },
    execute(_, { site }) {
      const number = numberOf(site);
      return change(rows[number - 1], { steps: number === rows.length ? 1e6 : 1 });
    },
  };
}

const ROWS = [[1, 50], [2, -900], [4, 30], [9, 10], [1000, 20]];

Deno.test("the median and the trimmed mean work element by element, whatever the steps", async () => {
  const after = async (name, rows) =>
    (await runToy({ ...sending(rows), components: [rule(name)] }, rows.length)).w;
  assert.deepEqual(await after("median", ROWS), [4, 20]);
  assert.deepEqual(await after("median", ROWS.slice(0, 4)), [3, 20]);
  assertClose(await after("trimmed_mean:0.2", ROWS), [(2 + 4 + 9) / 3, (10 + 20 + 30) / 3]);
});

Deno.test("the element rules agree with sorting", async () => {
  const value = fc.oneof(
    fc.integer({ min: -2, max: 2 }),
    fc.double({ min: -9, max: 9, noNaN: true }),
  );
  const rows = fc.array(fc.tuple(value, value, value), { minLength: 1, maxLength: 40 });
  const ctx = {
    weights: { w: zeros("float64", [3]) },
    signal: new AbortController().signal,
    log: { warn() {} },
  };
  const property = fc.asyncProperty(
    rows,
    fc.integer({ min: 1, max: 49 }),
    async (rows, percent) => {
      const n = rows.length;
      const cases = [
        [new Median(), Math.ceil(n / 2) - 1],
        [new TrimmedMean({ fraction: percent / 100 }), Math.floor(percent * n / 100)],
      ];
      for (const [aggregator, cut] of cases) {
        for (const row of rows) aggregator.accept({ site: "a", ...change(row) }, ctx);
        const sorted = [0, 1, 2].map((i) => rows.map((row) => row[i]).sort((a, b) => a - b));
        const { weights } = await aggregator.aggregate(ctx);
        assertClose([...weights.w.data], sorted.map((column) => mean(column.slice(cut, n - cut))));
      }
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 150 });
});

Deno.test("Multi-Krum drops the updates that are far from their nearest neighbours", async () => {
  // With n = 7 and f = 2, a score sums 3 squared distances. The two at 30 vouch for each other, but
  // have 0 + 17² + 18², while 13 has 1 + 2² + 12², and 0 has 1 + 11² + 12².
  const rows = [[30], [0], [1], [11], [12], [13], [30]];
  const { w, log } = await runToy({ ...sending(rows), components: [rule("multi_krum:0.3")] }, 7);
  assertClose(w, (0 + 1 + 11 + 12 + 13) / 5);
  assert.match(log, /left out site-1, site-7\./);
});

Deno.test("Multi-Krum measures distance over every element of every tensor", async () => {
  const { log } = await runToy({
    model: { a: zeros("float32", [10_000]), b: zeros("float32", [3]) },
    execute({ weights }, { site }) {
      if (site === "site-2") [weights.a.data[9999], weights.b.data[0]] = [3, 3];
      if (site === "site-3") weights.a.data[0] = 4;
      if (site === "site-4") weights.b.data[2] = 4;
      return { weights };
    },
    components: [rule("multi_krum")],
  }, 5);
  assert.match(log, /left out site-2\./);
});

Deno.test("a thin round makes Multi-Krum warn and take the mean", async () => {
  const { w, log } = await runToy({
    execute: (_, { site }) => numberOf(site) <= 2 ? change([numberOf(site)]) : {},
    components: [rule("multi_krum")],
  }, 5);
  assert.deepEqual(w, [1.5]);
  assert.match(log, /too few updates \(2\)/);
});

for (const name of ["median", "trimmed_mean", "multi_krum"]) {
  Deno.test(`${name} keeps dtypes, frozen tensors and 64-bit integers exact`, async () => {
    const big = (value) => ({
      dtype: "int64",
      shape: [],
      data: BigInt64Array.of(2n ** 62n + value),
    });
    const frozen = tensor([0.1, 1.7e308], "float64");
    const { weights } = await runToy({
      model: { frozen, half: tensor([1], "float16"), count: big(0n) },
      execute(_, { site }) {
        if (site === "site-1") return { weights: { half: tensor([2]) }, kind: "WEIGHT_DIFF" };
        return { weights: { frozen, half: tensor([3]), count: big(BigInt(numberOf(site))) } };
      },
      components: [rule(name)],
    }, 6);
    assert.deepEqual(weights, { frozen, half: tensor([3], "float16"), count: big(3n) });
  });
}

Deno.test("NaN, a wrong shape and a foreign tensor are refused, and the rest count", async () => {
  const bad = [change([NaN]), change([1, 2]), { weights: { v: tensor([1]) } }];
  const { w, log } = await runToy({
    rounds: { ignore_result_error: true },
    execute: (_, { site }) => bad[numberOf(site) - 1] ?? change([numberOf(site)]),
    components: [rule("median")],
  }, 6);
  assert.deepEqual(w, [5]);
  assert.match(log, /site-1: .*NaN[^]*site-2: .*shape[^]*site-3: the model has no tensor "v"/);
});

Deno.test("the rules work in NVFlare's workflows, in FedBuff, and with no first model", async () => {
  const median = rule("median");
  for (
    const parts of [
      scatterAndGather(median),
      fedAvg(median, { num_clients: 5 }),
      { components: [median], rounds: { algorithm: "fedbuff" } },
      {
        components: [median],
        model: {},
        execute: (_, { site }) => ({ weights: { w: tensor(ROWS[numberOf(site) - 1]) } }),
      },
    ]
  ) assert.deepEqual((await runToy({ ...sending(ROWS), ...parts }, 5)).w, [4, 20]);
});

Deno.test("a round that cannot fit in memory is refused before any client trains", async () => {
  let trained = 0;
  const parts = {
    model: { w: zeros("float32", [2 ** 26]) },
    execute: () => (trained++, {}),
    components: [rule("median")],
  };
  // 100,001 × 256 MiB
  await assert.rejects(runToy(parts, 100_000), /all 100000 updates .* needs 26843\.8 GB/);
  assert.equal(trained, 0);
  const table = () => new MultiKrum({ fraction: 0.2 }).checkMemory({}, 2e6);
  assert.throws(table, /needs 32000\.0 GB/);
});

Deno.test("where the model is known, that refusal comes before anything is written", async () => {
  const set = { algorithm: "fedbuff", buffer_size: 1e9, aggregator: "median" };
  await assertRefused(DIGITS, 2, /needs 19240\.0 GB/, { set });
  const model = Array(100_000).fill(0);
  const job = toyJob(fedAvg(rule("multi_krum"), { model, num_clients: 400_000 }));
  await assertRefused(job, 400_000, /needs 1440\.0 GB/);
});

Deno.test("a rule that could not protect the run is refused with the reason", async () => {
  for (
    const [name, rounds, reason] of [
      ["median", { algorithm: "scaffold" }, /The median cannot protect .* SCAFFOLD/],
      ["multi_krum", { algorithm: "fednova" }, /Multi-Krum cannot protect .* FedNova/],
      ["trimmed_mean:0.1", {}, /would trim nothing from a round of 6/],
      ["trimmed_mean", { clients_per_round: 4 }, /would trim nothing from a round of 4/],
      ["multi_krum:0.4", {}, /f = 2 of a round's n = 6/],
      ["trimmed_mean:0.5", {}, /above 0 and below 0.5/],
      ["trimmed_mean:", {}, /Write trimmed_mean:FRACTION/],
      ["median:0.2", {}, /Write median\./],
      ["meadian", {}, /Did you mean median\?/],
      ["constructor", {}, /Choose from: mean; median/],
    ]
  ) await assertRefused(toyJob({ rounds, components: [rule(name)] }), 6, reason);
});

Deno.test("long work lets the event loop turn, and stops once the run is aborted", async () => {
  const controller = new AbortController();
  setTimeout(() => controller.abort(new Error("stopped")));
  await assert.rejects(inBlocks(Infinity, controller.signal, () => {}), /stopped/);
});

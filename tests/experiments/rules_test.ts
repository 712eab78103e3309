/** The rules and the steps before them, against ByzFL: tests/fixtures/robustness/make_byzfl.py. */
import assert from "node:assert/strict";
import { Bucketing } from "../../lib/aggregation/rules/pre_aggregators.ts";
import { shuffle } from "../../lib/core/random.ts";
import { zeros } from "../../lib/core/tensor.ts";
import { tensor } from "../../mod.ts";
import { readJson, ROOT, scratch } from "../support/covey.ts";
import { assertClose, assertRefused, change, covey, numberOf, runToy, toyJob } from "./support.ts";

const BYZFL = readJson(ROOT, "tests/fixtures/robustness/byzfl.json");
const INLINE = { inline: true };

/** In round r, client i sends the change `rounds[r][i]`. */
function sending(rounds, args, count = rounds.length) {
  return {
    model: { w: zeros("float64", [rounds[0][0].length]) },
    rounds: { num_rounds: count },
    execute: ({ round }, { site }) => change(rounds[round][numberOf(site) - 1]),
    components: [covey("Aggregator", args)],
  };
}

Deno.test("three rounds of each rule agree with ByzFL, also after nearest-neighbour mixing", async () => {
  for (const [table, pre_aggregator] of [[BYZFL.rules, null], [BYZFL.afterNnm, "nnm:0.14"]]) {
    for (const [rule, expected] of Object.entries(table)) {
      const { w } = await runToy(sending(BYZFL.changes, { rule, pre_aggregator }), 15);
      assertClose(w, expected, 1e-11);
    }
  }
});

Deno.test("buckets agree with ByzFL's, given its order", () => {
  const { order, means } = BYZFL.bucketing;
  const random = () => 0.3;
  // Places the clients so that this stream's shuffle puts them in ByzFL's order.
  const candidates = [];
  shuffle([...order.keys()], random).forEach((place, i) => {
    candidates[place] = { site: "", weights: { w: tensor(BYZFL.changes[0][order[i]], "float64") } };
  });
  const buckets = new Bucketing({ size: 2 }).mix(candidates, 15, { roundStream: () => random });
  assertClose(buckets.flatMap(({ weights }) => [...weights.w.data]), means.flat());
});

Deno.test("buckets are drawn anew in each round, and a rule's f counts the updates", async () => {
  // Each of two outliers may spoil one of five buckets, so both ends lose two.
  const rows = [1, 1, 1, 1, 1, 1, 1, 1, 900, 900].map((it) => [it]);
  const rounds = Array(6).fill(rows);
  const args = { rule: "trimmed_mean:0.2", pre_aggregator: "bucketing:2" };
  assert.deepEqual((await runToy(sending(rounds, args), 10)).w, [6]);
  const krum = { rule: "multi_krum:0.1", pre_aggregator: "bucketing" };
  const { log } = await runToy(sending(rounds, krum), 10);
  assert.ok(new Set(log.match(/left out site-\d+\+site-\d+/g)).size > 1);
});

Deno.test("centered clipping keeps its center across a resume", async () => {
  const [rule, workspace] = ["centered_clipping:2.5:3", scratch()];
  await runToy(sending(BYZFL.changes, { rule }, 2), 15, { workspace });
  const { w } = await runToy(sending(BYZFL.changes, { rule }), 15, { workspace, resume: true });
  assertClose(w, BYZFL.rules[rule], 1e-11);
});

Deno.test("huge changes move no rule, and statistics take the median", async () => {
  const model = { w: tensor([5]), "bn.running_var": tensor([1]), count: tensor([0], "int32") };
  const execute = (_, { site }) => {
    const hostile = site === "site-1";
    return {
      weights: {
        w: tensor([hostile ? 3e38 : 6]),
        "bn.running_var": tensor([hostile ? -1e9 : 400]),
        count: tensor([hostile ? 99 : 1], "int32"),
      },
    };
  };
  for (const rule of ["geometric_median:20", "centered_clipping:1:20", "bulyan"]) {
    for (const pre_aggregator of [null, "nnm:0.1", "bucketing:2+nnm:0.1"]) {
      const components = [covey("Aggregator", { rule, pre_aggregator })];
      const { w, weights } = await runToy({ model, execute, components }, 14, INLINE);
      assertClose(w, [6], 0.2);
      assertClose([weights["bn.running_var"].data[0], weights.count.data[0]], [400, 1], 1e-3);
    }
  }
});

Deno.test("rules and steps that a round cannot suit are refused", async () => {
  for (
    const [args, clients, reason] of [
      [{ rule: "bulyan" }, 6, /n ≥ 4f \+ 3/],
      [{ rule: "bulyan:0.2" }, 10, /f = 2 of a round's n = 10/],
      [{ rule: "bulyan:0.3" }, 40, /below 0.25/],
      [{ rule: "geometric_median:0.5" }, 4, /ITERATIONS/],
      [{ rule: "centred_clipping" }, 4, /Did you mean centered_clipping/],
      [{ rule: "median", pre_aggregator: "bucketing:4" }, 4, /fill one bucket/],
      [{ rule: "median", pre_aggregator: "bucketing:1.5" }, 4, /whole number/],
      [{ rule: "median", pre_aggregator: "nnm" }, 4, /f = 0 of n = 4/],
      [{ rule: "trimmed_mean:0.3", pre_aggregator: "bucketing" }, 10, /leaves none.*buckets/],
      [{ pre_aggregator: "nnm", dp_clip: 1, dp_noise: 1 }, 10, /must be none for differential/],
      [{ rule: "geometric_median", dp_clip: 1, dp_noise: 1 }, 10, /must be mean for differential/],
    ]
  ) await assertRefused(toyJob({ components: [covey("Aggregator", args)] }), clients, reason);
});

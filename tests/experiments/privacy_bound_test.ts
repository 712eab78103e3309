/** Epsilon is a valid bound in every job that runs. */
import assert from "node:assert/strict";
import { chargeSharedCohorts } from "../../lib/aggregation/rules/privacy_ledger.ts";
import { modelOf } from "../../lib/aggregation/arithmetic.ts";
import { createRandom, sample } from "../../lib/core/random.ts";
import { formatRanges } from "../../lib/core/records.ts";
import { costOfRound } from "../../lib/privacy/accountant.ts";
import { tensor } from "../../mod.ts";
import { readJson, ROOT, scratch } from "../support/covey.ts";
import { assertClose, assertRefused, change, covey, NVFLARE, runToy, toyJob } from "./support.ts";

const { grid } = readJson(ROOT, "tests/fixtures/experiments/accountant.json");
/** dp-accounting's epsilon after 30 rounds with noise 2, at δ = 1e-5. */
const after30 = (rate) => grid.find((row) => row[0] === rate && row[1] === 2)[2][1][1];
const privacy = (id = "aggregator") => covey("Aggregator", { dp_clip: 1, dp_noise: 2 }, id);
const rounds = (id, args) => covey("Rounds", { num_rounds: 8, clients_per_round: 4, ...args }, id);
const cohortsOf = (records, id) =>
  records.filter((it) => it.workflow === id).map((it) => it.counted);
const twoPrivate = (num_rounds = 8) => ({
  workflow: [
    rounds("one", { aggregator_id: "a" }),
    rounds("two", { aggregator_id: "b", num_rounds }),
  ],
  components: [privacy("a"), privacy("b")],
});

/** A workflow of the user's that runs `body` in each round. */
function own(body, numRounds = 1) {
  return {
    async run(ctx) {
      ctx.weights = { w: tensor([0], "float64") };
      await ctx.forEachRound({ numRounds }, () => body(ctx, ctx.component("aggregator")));
    },
  };
}

async function privateRound(ctx, aggregator, task = {}) {
  await ctx.broadcast({ name: "train", ...task }, (update) => aggregator.accept(update, ctx));
  ctx.weights = modelOf(await aggregator.aggregate(ctx), ctx.weights);
}

Deno.test("each workflow draws its own clients, and the first keeps the seed's stream", async () => {
  const kinds = {
    private: twoPrivate(),
    plain: { workflow: [rounds("one"), rounds("two")] },
    fedbuff: { workflow: ["one", "two"].map((id) => rounds(id, { algorithm: "fedbuff" })) },
  };
  for (const [kind, parts] of Object.entries(kinds)) {
    const { records } = await runToy(parts, 40);
    const [one, two] = ["one", "two"].map((id) => cohortsOf(records, id));
    assert.ok(one.every((cohort, round) => cohort !== two[round]), kind);
    if (kind !== "plain") continue;
    const all = [...Array(40).keys()];
    const drawn = one.map((_, round) => sample(all, 4, createRandom(0, "cohort", round)));
    assert.deepEqual(one, drawn.map(formatRanges));
  }
});

Deno.test("two relays go in different orders", async () => {
  const order = [];
  const path = `${NVFLARE}.workflows.cyclic_ctl.CyclicController`;
  await runToy({
    workflow: ["a", "b"].map((id) => ({ id, path, args: { num_rounds: 1, order: "RANDOM" } })),
    components: [covey("Algorithm", { algorithm: "fedavg" }, "shareable_generator")],
    execute: (_, { site }) => (order.push(site), change([1])),
  }, 10);
  assert.notDeepEqual(order.slice(0, 10), order.slice(10));
});

Deno.test("a resume in the second workflow draws and spends as the whole run does", async () => {
  const [whole, workspace] = [await runToy(twoPrivate(), 40), scratch()];
  await runToy(twoPrivate(3), 40, { workspace });
  const resumed = await runToy(twoPrivate(), 40, { workspace, resume: true });
  assert.deepEqual([resumed.w, resumed.records], [whole.w, whole.records]);
  assert.deepEqual(resumed.series("epsilon"), whole.series("epsilon"));
});

Deno.test("a ledger whose workflows shared their draws loses the later ones' sampling", () => {
  const sampled = costOfRound(0.1, 2);
  const ledger = { releases: 7, cost: sampled.map((cost) => 7 * cost) };
  const workflows = [5, 5].map((numRounds) => ({ numRounds, rate: 0.1, noise: 2 }));
  assert.equal(chargeSharedCohorts(ledger, workflows), true);
  // Without sampling, a round costs α / 2σ² at the order α. The tenth order is 2.
  assertClose(ledger.cost[9], 5 * sampled[9] + 2 * 2 / 8);
  assert.equal(chargeSharedCohorts(ledger, workflows), false);
  assert.equal(chargeSharedCohorts({ releases: 5, cost: sampled }, workflows), false);
});

Deno.test("a workflow that trains without privacy is refused beside a private one", async () => {
  const relay = { path: `${NVFLARE}.workflows.cyclic_ctl.CyclicController` };
  const components = [privacy("a"), covey("Algorithm", { algorithm: "fedavg" }, "g")];
  const others = [
    rounds("plain"),
    rounds("buffered", { algorithm: "fedbuff" }),
    { ...relay, args: { shareable_generator_id: "g" } },
  ];
  for (const other of others) {
    const both = [rounds("private", { aggregator_id: "a" }), other];
    for (const workflow of [both, both.toReversed()]) {
      await assertRefused(toyJob({ workflow, components }), 4, /a workflow that trains without it/);
    }
  }
});

Deno.test("a user's workflow earns no credit for another workflow's sampling", async () => {
  const workflow = [rounds("idle", { num_rounds: 0, clients_per_round: 1 }), own(privateRound, 30)];
  const { series, log } = await runToy({ workflow, components: [privacy()] }, 10);
  assertClose(series("epsilon")[29], after30(1), 1e-4);
  assert.match(log, /own code .* is given updates without noise/);
});

Deno.test("replacing ctx.state resets neither the budget nor the noise", async () => {
  const steps = new Set();
  const workflow = own(async (ctx, aggregator) => {
    ctx.state = {};
    const before = ctx.weights.w.data[0];
    await privateRound(ctx, aggregator);
    steps.add((ctx.weights.w.data[0] - before).toFixed(9));
  }, 30);
  const { series } = await runToy({ workflow, components: [privacy()] }, 2);
  assertClose(series("epsilon")[29], after30(1), 1e-4);
  assert.equal(steps.size, 30);
});

Deno.test("a user's workflow fails when updates get around the noise", async () => {
  const accept = (ctx, aggregator) => (update) => aggregator.accept(update, ctx);
  const cases = [
    [/it changed while no aggregator/, async (ctx, aggregator) => {
      await privateRound(ctx, aggregator);
      await ctx.broadcast({ name: "train" }, ({ weights }) => void (ctx.weights = weights));
    }],
    [/had a minReplies/, (ctx, aggregator) => privateRound(ctx, aggregator, { minReplies: 1 })],
    [/sent other weights/, async (ctx, aggregator) => {
      await ctx.broadcast({ name: "train", targets: ["site-1"] }, accept(ctx, aggregator));
      const weights = { w: tensor([1], "float64") };
      await privateRound(ctx, aggregator, { targets: ["site-2"], weights });
    }],
  ];
  for (const [message, body] of cases) {
    await assert.rejects(runToy({ workflow: own(body), components: [privacy()] }, 2), message);
  }
});

Deno.test("a workflow that only looks at the private model may follow it", async () => {
  const look = { run: (ctx) => ctx.broadcast({ name: "train" }, () => {}) };
  const workflow = [rounds("train", { num_rounds: 30, clients_per_round: 1 }), look];
  const { series } = await runToy({ workflow, components: [privacy()] }, 10);
  assertClose(series("epsilon")[29], after30(0.1), 1e-4);
});

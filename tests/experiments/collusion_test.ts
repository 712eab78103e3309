/** Colluding attacks, and users' rules and attacks in files. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { zeros } from "../../lib/core/tensor.ts";
import { tensor } from "../../mod.ts";
import { readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { clusterTest } from "../support/nats.ts";
import { begin } from "../cluster/support.ts";
import {
  assertClose,
  assertRefused,
  change,
  covey,
  DIGITS,
  numberOf,
  run,
  runToy,
  toyJob,
} from "./support.ts";

const BYZFL = readJson(ROOT, "tests/fixtures/robustness/byzfl.json");
const attack = (attack, attackers = 0.2) => [covey("Attack", { attack, attackers })];
const attackersIn = ({ metrics }) =>
  metrics.filter((m) => m.name === "attacker" && m.value && m.round === 0).map((m) => m.site);

/** One round in which the honest clients send `rows` in turn. Gives what a server filter saw. */
async function forged(name, rows, { whole = false, clients = 15 } = {}) {
  const hostile = attackersIn(await runToy({ filters: attack("noise") }, clients));
  const honest = Array.from({ length: clients }, (_, i) => `site-${i + 1}`)
    .filter((site) => !hostile.includes(site));
  const start = rows[0].map(() => whole ? 3 : 0);
  const job = toyJob({
    model: { w: tensor(start, "float64") },
    execute(_, { site }) {
      const row = rows[honest.indexOf(site)] ?? start.map(() => 77);
      return change(row.map((it, i) => it + start[i]), whole ? { kind: "WEIGHTS" } : {});
    },
    filters: attack(name),
  });
  const seen = new Map();
  const filterResult = ({ site, weights, meta }) => {
    assert.deepEqual(meta, {});
    seen.set(site, [...weights.w.data].map((it, i) => it - start[i]));
  };
  job.server.task_result_filters = [{ tasks: ["train"], filters: [{ filterResult }] }];
  await run(job, clients);
  assert.deepEqual([...seen.keys()].map(numberOf), Array.from(seen, (_, i) => i + 1));
  assertClose(honest.flatMap((site) => seen.get(site)), rows.flat());
  return hostile.map((site) => seen.get(site));
}

Deno.test("ALIE, IPM and mimic agree with ByzFL, and come before the server's filters", async () => {
  for (const [name, expected] of Object.entries(BYZFL.attacks)) {
    for (const whole of [false, true]) {
      const sent = await forged(name, BYZFL.changes[0].slice(0, 12), { whole });
      assertClose(sent.flat(), [expected, expected, expected].flat());
    }
  }
});

Deno.test("mimic copies the client that lies furthest along the direction of most variance", async () => {
  // The fifth is furthest from the mean, but across that direction.
  const rows = [[-4, 0], [-4, 0], [-4, 0], [5, 0], [0, 7], [4, 0], [3, 0], [0, 0]];
  assert.deepEqual(await forged("mimic", rows, { clients: 10 }), [[5, 0], [5, 0]]);
});

const FILES = writeTree({
  "rule.ts": `export default class {
    static settings = { memory: 0 };
    constructor(private args: { memory: number }) {}
    combine({ changes, state, math }) {
      const shortest = changes.toSorted((a, b) => math.norm(a) - math.norm(b))[0];
      return state.last = math.add(shortest, state.last ?? {}, this.args.memory);
    }
  }`,
  "whole.ts": `export default class {
    accept(update) { this.last = update; }
    aggregate() { return { weights: this.last.weights, kind: this.last.kind }; }
  }`,
  "attack.ts": `export default class {
    constructor(private args) {}
    corrupt({ change, math }) { return math.scale(change, this.args.boost ?? 1); }
    collude({ honest, hostile, state, math, random }) {
      state.rounds = (state.rounds ?? 0) + 1;
      const shift = this.args.noisy ? random() / 100 : 0;
      const [first] = honest.values();
      return [...hostile.values()].map((own) =>
        math.map(math.add(own, first, -state.rounds), (x) => x + shift));
    }
  }`,
  "alone.ts":
    `export default class { corrupt({ change, math }) { return math.scale(change, 9); } }`,
  "idle.ts": "export default class {}",
  "wrong.ts": `export default class {
    combine({ math }) { return { v: math.tensor([1]) }; }
    collude() {}
  }`,
});
const file = (name) => join(FILES, name);
const SMALL = { rounds: 3, epochs: 1, batch_size: 100 };
const OWN = {
  ...SMALL,
  aggregator: file("rule.ts"),
  "aggregator.memory": 0.5,
  pre_aggregator: "bucketing",
  attack: file("attack.ts"),
  "attack.noisy": true,
};

Deno.test("an attack gives the same bytes with any -t, and across a resume", async () => {
  const sampled = { ...SMALL, clients_per_round: 7, dropout: 0.2 };
  for (const set of [OWN, { ...sampled, attack: "mimic", aggregator: "centered_clipping" }]) {
    const whole = await run(DIGITS, 10, { set, inline: true });
    const workspace = scratch();
    await run(DIGITS, 10, { set: { ...set, rounds: 1 }, workspace, inline: true });
    const resumed = await run(DIGITS, 10, { set, workspace, resume: true, threads: 3 });
    assert.deepEqual([resumed.weights, resumed.metrics], [whole.weights, whole.metrics]);
    assert.doesNotMatch(whole.log, /no effect/);
  }
});

clusterTest("a rule and a colluding attack in files give a local run's bytes", async (cluster) => {
  cluster.worker();
  const options = { nClients: 10, set: OWN, aggregate: "cpu" };
  const remote = await begin(cluster, DIGITS, options).ended;
  assert.deepEqual(remote.weights, (await run(DIGITS, 10, { set: OWN, inline: true })).weights);
});

Deno.test("a file's rule and attack get their settings, and keep their state", async () => {
  const execute = (_, { site }) => change([numberOf(site)]);
  const ruled = (args) =>
    runToy({ execute, rounds: { num_rounds: 2 }, components: [covey("Aggregator", args)] }, 3);
  assert.deepEqual((await ruled({ rule: file("rule.ts"), "rule.memory": 0.5 })).w, [1 + 1.5]);
  assert.deepEqual((await ruled({ rule: file("whole.ts") })).w, [3 + 3]);
  assert.match(
    (await ruled({ rule: file("rule.ts"), "rule.memry": 1 })).log,
    /only the settings memory/,
  );
  const named = await ruled({ rule: "centered_clipping", "rule.radius": 0.25 });
  assertClose(named.w, [0.25 + 0.5]);

  const args = { attack: file("attack.ts"), attackers: 0.25, "attack.boost": 10, "attack.bost": 1 };
  const { w, log } = await runToy(
    { rounds: { num_rounds: 2 }, filters: [covey("Attack", args)] },
    4,
  );
  assert.deepEqual(w, [(3 + 10 - 1) / 4 + (3 + 10 - 2) / 4]);
  assert.deepEqual(log.match(/attack\.\w+ has no effect/g), ["attack.bost has no effect"]);
});

Deno.test("the rule and the attack of the docs work together", async () => {
  const page = Deno.readTextFileSync(join(ROOT, "docs/robustness.md"));
  const [rule, own] = [...page.matchAll(/^```ts\n.*\n([^]*?)^```$/gm)].map((match) => match[1]);
  const folder = writeTree({ "rule.ts": rule, "attack.ts": own });
  const { w } = await runToy({
    components: [covey("Aggregator", { rule: join(folder, "rule.ts") })],
    filters: attack(join(folder, "attack.ts")),
  }, 5);
  assertClose(w, [(4 - 1) / 5]);
});

Deno.test("an attack that does not collude works with privacy and FedBuff", async () => {
  const filters = attack(file("alone.ts"), 0.5);
  const components = [covey("Aggregator", { dp_clip: 5, dp_noise: 0 })];
  assert.deepEqual((await runToy({ filters, components }, 2)).w, [(1 + 5) / 2]);
  assert.deepEqual((await runToy({ filters, rounds: { algorithm: "fedbuff" } }, 2)).w, [5]);
});

Deno.test("a round without honest clients, and compression, are named", async () => {
  const rounds = { num_rounds: 8, clients_per_round: 2 };
  const filters = [...attack("ipm", 0.75), covey("Compression", { method: "float16" })];
  const { log } = await runToy({ model: { w: zeros("float64", [1]) }, rounds, filters }, 4);
  assert.equal(log.match(/no honest client replied/g).length, 1);
  assert.equal(log.match(/forges are not compressed/g).length, 1);
});

Deno.test("attacks and files that cannot work are refused", async () => {
  const rule = (args) => ({ components: [covey("Aggregator", args)] });
  for (
    const [parts, reason] of [
      [{ filters: attack("ipm"), ...rule({ dp_clip: 1, dp_noise: 1 }) }, /epsilon would not hold/],
      [{ filters: attack(file("attack.ts")), ...rule({ dp_clip: 1, dp_noise: 1 }) }, /epsilon/],
      [{ filters: attack("alie"), rounds: { algorithm: "fedbuff" } }, /FedBuff/],
      [{ filters: attack("alie"), rounds: { clients_per_round: 1 } }, /round of one client/],
      [{ filters: attack("mimic", 1) }, /every client is hostile/],
      [{ filters: [...attack("ipm"), ...attack("alie")] }, /only one colluding attack/],
      [{ filters: attack(file("idle.ts")) }, /needs a method corrupt\(\) or collude\(\)/],
      [{ filters: attack(file("absent.ts")) }, /there is no file/],
      [rule({ rule: file("idle.ts") }), /needs a method combine/],
      [
        rule({ rule: file("rule.ts"), "rule.memory": "much" }),
        /aggregator.memory must be a number/,
      ],
      [rule({ rule: file("rule.ts"), dp_clip: 1, dp_noise: 1 }), /must be mean/],
      [rule({ rule: "centered_clipping", "rule.tau": 1 }), /only the settings radius, iterations/],
      [rule({ rule: "trimmed_mean:0.2", "rule.fraction": 0.3 }), /given twice/],
    ]
  ) await assertRefused(toyJob(parts), 5, reason);
  await assert.rejects(runToy(rule({ rule: file("wrong.ts") }), 5), /"v", which the model lacks/);
  await assert.rejects(runToy({ filters: attack(file("wrong.ts")) }, 5), /attack wrong.ts/);
  await assert.rejects(runToy({ filters: attack("mimic:4") }, 5), /only 4 honest updates/);
});

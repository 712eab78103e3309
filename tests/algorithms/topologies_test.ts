/** Gossip, hierarchical and cyclic training. The figures: tests/fixtures/topologies/make_expected.py. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readEdges, readGroups } from "../../lib/algorithms/client_pairs.ts";
import { componentSizes, randomRegular } from "../../lib/algorithms/graphs.ts";
import { createRandom } from "../../lib/core/random.ts";
import { readWeights, tensor, writeWeights } from "../../mod.ts";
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
} from "../experiments/support.ts";
import { readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";

const EXPECTED = readJson(ROOT, "tests/fixtures/topologies/expected.json");
const SITES = ["site-1", "site-2", "site-3", "site-4"];
const FILES = writeTree({
  "edges.csv": "source,target\nsite-1,site-2\nsite-2,site-3\nsite-4,site-2\nsite-3,site-4\n",
  "regions.csv": "client,region\nsite-1,US\nsite-2,Europe\nsite-3,Europe\nsite-4,US\n",
  "apart.txt": "1 2\n3 4\n",
});
const file = (name) => join(FILES, name);
await writeWeights(file("first.npz"), {
  weight: tensor([EXPECTED.first.slice(0, 13)]),
  bias: tensor([EXPECTED.first[13]]),
});

const flat = ({ weight, bias }) => [...weight.data, ...bias.data];
const STEPS = { rounds: 4, epochs: 2, batch_size: 200, lr: 0.5, checkpoint: file("first.npz") };
const heart = (set, options) =>
  run("heart", 4, { set: { ...STEPS, ...set }, inline: true, ...options });

const CASES = {
  ring: { algorithm: "gossip" },
  edges: { algorithm: "gossip", "algorithm.graph": file("edges.csv") },
  halves: { algorithm: "hierarchical" },
  regions: {
    algorithm: "hierarchical",
    "algorithm.groups": file("regions.csv"),
    "algorithm.period": 3,
  },
};

for (const [name, set] of Object.entries(CASES)) {
  Deno.test(`${set.algorithm} (${name}) agrees with NumPy, and gives the same bytes after a resume`, async () => {
    const whole = await heart(set);
    assertClose(flat(whole.weights), EXPECTED[name].mean, 1e-6);
    assertClose(whole.series("consensus_distance"), EXPECTED[name].distances, 1e-6);
    const workspace = scratch();
    await heart({ ...set, rounds: 1 }, { workspace });
    const resumed = await heart(set, { workspace, resume: true, inline: false, threads: 2 });
    assert.deepEqual([resumed.weights, resumed.metrics], [whole.weights, whole.metrics]);
  });
}

Deno.test("gossip can test and keep each client's own model", async () => {
  const { files, series } = await heart({
    ...CASES.edges,
    "algorithm.personal": true,
    save_personal: true,
  });
  for (const [i, site] of SITES.entries()) {
    const own = await readWeights(join(files.personal, `${site}.npz`));
    assertClose(flat(own), EXPECTED.edges.own[i], 1e-6);
  }
  assert.equal(series("client_global_test_accuracy").length, 4);
});

Deno.test("a complete graph and a period of 1 are plain means", async () => {
  const execute = (_, { site }) => change([numberOf(site)], { steps: numberOf(site) });
  const after = (rounds) => runToy({ execute, rounds: { num_rounds: 3, ...rounds } }, 4);
  const complete = await after({ algorithm: "gossip", "algorithm.graph": "regular:3" });
  assertClose([...complete.w, ...complete.series("consensus_distance")], [3 * 2.5, 0, 0, 0]);
  const sampled = { clients_per_round: 2 };
  const flat = await after({ algorithm: "hierarchical", "algorithm.period": 1, ...sampled });
  assertClose(flat.w, (await after(sampled)).w);
});

Deno.test("traffic and time follow the links", async () => {
  const components = [covey("Devices", { bandwidth: 8 })];
  const rounds = { algorithm: "gossip", "algorithm.graph": file("edges.csv") };
  const gossip = await runToy({ rounds, components }, 4);
  // 8 bytes go both ways on each of four edges. The busiest client sends and receives three models.
  assert.deepEqual(["bytes_up", "bytes_down", "simulated_seconds"].flatMap(gossip.series), [
    64,
    64,
    6,
  ]);
  const { series } = await runToy(
    { rounds: { algorithm: "hierarchical", num_rounds: 4 } },
    4,
  );
  assert.deepEqual([series("bytes_up")[0], series("bytes_down")[0]], [32, 32]);
  assert.deepEqual(series("cloud_bytes"), [0, 32, 0, 32]);
});

Deno.test("gossip among the clients that reply keeps the sum of the models", async () => {
  const rounds = {
    algorithm: "gossip",
    num_rounds: 6,
    clients_per_round: 5,
    "algorithm.graph": "regular:3",
  };
  const execute = (_, { site }) => change([numberOf(site)], { metrics: { sent: numberOf(site) } });
  const { w, metrics } = await runToy({
    rounds,
    execute,
    components: [covey("Devices", { dropout: 0.3 })],
  }, 8);
  const sent = metrics.filter((it) => it.name === "sent" && it.site !== "server");
  assert.ok(sent.length < 30);
  assertClose(w, [sent.reduce((sum, it) => sum + it.value, 0) / 8]);
});

Deno.test("clients without data are left out of the graph, and a divided graph is named", async () => {
  const set = {
    algorithm: "gossip",
    partition: "dirichlet:0.01",
    rounds: 1,
    epochs: 1,
    batch_size: 500,
  };
  const { log } = await run(DIGITS, 30, { set, inline: true });
  assert.match(log, /clients have no samples/);
  assert.doesNotMatch(log, /falls into parts/);
  const apart = await runToy({
    rounds: { algorithm: "gossip", "algorithm.graph": file("apart.txt") },
  }, 5);
  assert.match(apart.log, /falls into parts of 2, 2, 1 clients/);
});

Deno.test("a resume notices that the edge list has changed", async () => {
  const [folder, workspace] = [writeTree({ "e.txt": "1 2\n2 3\n3 4" }), scratch()];
  const set = { algorithm: "gossip", "algorithm.graph": join(folder, "e.txt") };
  await heart({ ...set, rounds: 1 }, { workspace });
  writeTree({ "e.txt": "1 3\n2 3\n3 4" }, folder);
  await assert.rejects(heart(set, { workspace, resume: true }), /e\.txt/);
});

Deno.test("a random regular graph is simple, connected, and follows the seed", () => {
  const sizes = [fc.integer({ min: 3, max: 40 }), fc.integer({ min: 2, max: 12 }), fc.nat()];
  fc.assert(
    fc.property(...sizes, (nodes, degree, seed) => {
      fc.pre(degree < nodes && nodes * degree % 2 === 0);
      const graph = randomRegular(nodes, degree, createRandom(seed));
      assert.deepEqual(componentSizes(graph), [nodes]);
      graph.forEach((neighbors, i) => {
        assert.equal(neighbors.length, degree);
        assert.ok(neighbors.every((j) => j !== i && graph[j].includes(i)));
      });
    }),
    { seed: 1 },
  );
  assert.notDeepEqual(randomRegular(20, 3, createRandom(1)), randomRegular(20, 3, createRandom(2)));
});

Deno.test("edge lists read alike however they were saved, and bad ones name their line", () => {
  const edgesIn = (text) => readEdges(join(writeTree({ e: text }), "e"), SITES);
  const utf16 = new Uint8Array(
    Uint16Array.from("\ufeff1\t2\r\n4\t2\r\n", (it) => it.charCodeAt(0)).buffer,
  );
  for (
    const text of [
      "0 1 {}\n3 1 {}\n",
      '\ufeff"from";"to"\r\n"site-1";"site-2"\r\n\r\n"site-4";"site-2"',
      "# a path\n1, 2,\nsite-4 ,2 # last",
      "sep=,\nnode1,node2\n1,2\n4,2",
      utf16,
    ]
  ) assert.deepEqual(edgesIn(text), [[0, 1], [3, 1]]);
  for (
    const [text, reason] of [
      ["1 2\n2 5", /line 2: "5" is none of the 4 clients. They are numbered 1 to 4/],
      ["site1,site2", /line 1: "site1" is none.*Did you mean "site-1"/],
      ["1,2,0.5", /line 1: has 3 values/],
      ["", /has no values/],
    ]
  ) assert.throws(() => edgesIn(text), reason);
  const groupsIn = (text) => readGroups(join(writeTree({ g: text }), "g"), SITES);
  assert.throws(() => groupsIn("1,a\n2,a\n3,b"), /no line for site-4/);
  assert.throws(() => groupsIn("1,a\n1,b"), /line 2: 1 has a group already/);
});

Deno.test("topologies that make no sense are refused", async () => {
  const gossip = (graph) => ({ algorithm: "gossip", "algorithm.graph": graph });
  const rule = (args) => [covey("Aggregator", args)];
  for (
    const [parts, reason] of [
      [{ rounds: gossip("regular:3") }, /one of the two must be even/],
      [{ rounds: { algorithm: "cyclic" }, components: rule({ rule: "median" }) }, /one update/],
      [{ rounds: gossip("star") }, /Write ring, regular:DEGREE/],
      [{ rounds: gossip(file("absent.csv")) }, /absent.csv/],
      [{ rounds: { algorithm: "hierarchical", "algorithm.groups": 6 } }, /from 1 to 5/],
      [{ rounds: gossip("ring"), components: rule({ rule: "median" }) }, /Gossip.*a robust rule/],
      [
        { rounds: { algorithm: "hierarchical" }, components: rule({ dp_clip: 1, dp_noise: 1 }) },
        /privacy/,
      ],
      [
        { rounds: gossip("ring"), filters: [covey("Compression", { method: "int8" })] },
        /Gossip.*compression/,
      ],
      [
        { rounds: gossip("ring"), taskFilters: [covey("DownloadCompression", { method: "int8" })] },
        /Gossip.*compression/,
      ],
    ]
  ) await assertRefused(toyJob(parts), 5, reason);
});

Deno.test("in cyclic training each client goes on from the last, once in a cycle", async () => {
  const execute = ({ weights }, { site }) => change([9 * weights.w.data[0] + numberOf(site)]);
  const { w } = await runToy({ execute, rounds: { algorithm: "cyclic", num_rounds: 12 } }, 4);
  const cycles = String(w[0]).match(/..../g);
  assert.deepEqual(cycles.map((it) => [...it].sort().join("")), ["1234", "1234", "1234"]);
  assert.ok(new Set(cycles).size > 1);
});

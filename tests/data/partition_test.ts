import assert from "node:assert/strict";
import { createRandom } from "../../lib/core/random.ts";
import { parseScheme, partitionGroups, partitionSamples } from "../../lib/data/partition.ts";
import { fc } from "../support/fast_check.ts";
import { range, recorder, refuses, shares, sites } from "./support.ts";

function split(scheme, population, clients, seed = 0) {
  const { log, warnings } = recorder();
  const random = createRandom(seed);
  const partition = partitionSamples(parseScheme(scheme), population, sites(clients), random, log);
  return { rows: shares({ partition }), warnings };
}
/** Sample i has the class i % classes. */
const even = (count, classes) => ({ count, labels: range(count).map((i) => i % classes) });
const classesOf = (rows, classes) => new Set(rows.map((row) => row % classes));
const sorted = (rows) => rows.flat().sort((a, b) => a - b);

Deno.test("every sample goes to exactly one client", async () => {
  const alphas = ["5e-324", "1e-9", "0.1", "1", "1e308"].map((alpha) => `dirichlet:${alpha}`);
  const labels = fc.array(fc.nat(5), { minLength: 1, maxLength: 60, size: "max" });
  const clients = fc.integer({ min: 1, max: 20 });
  await fc.assert(
    fc.property(fc.constantFrom("iid", ...alphas), labels, clients, fc.nat(), (by, y, n, seed) => {
      const { rows } = split(by, { count: y.length, labels: y }, n, seed);
      assert.deepEqual([rows.length, sorted(rows)], [n, range(y.length)]);
    }),
    { seed: 1, numRuns: 150 },
  );
});

for (const scheme of ["iid", "dirichlet:0.5", "labels:2", "quantity:0.5", "shards:2"]) {
  Deno.test(`${scheme} depends on the seed alone`, () => {
    const run = (seed) => split(scheme, even(200, 5), 4, seed).rows;
    assert.deepEqual(run(1), run(1));
    assert.notDeepEqual(run(1), run(2));
  });

  Deno.test(`${scheme} serves 10,000 clients`, () => {
    const { rows } = split(scheme, even(20_000, 10), 10_000);
    assert.equal(new Set(rows.flat()).size, 20_000);
  });
}

Deno.test("iid shares differ by at most one sample", () => {
  assert.deepEqual(split("iid", { count: 11 }, 4).rows.map((rows) => rows.length), [3, 3, 3, 2]);
});

Deno.test("dirichlet shares have the variance of the distribution", () => {
  // A share of Dirichlet(a) over n clients has the mean 1/n and the variance (n-1) / n²(na+1).
  const [count, n] = [990, 100];
  for (const alpha of [0.2, 2]) {
    const sizes = range(40).flatMap((seed) =>
      split(`dirichlet:${alpha}`, even(count, 1), n, seed).rows.map((rows) => rows.length)
    );
    const variance = sizes.reduce((sum, size) => sum + (size / count - 1 / n) ** 2, 0) / 4000;
    const ratio = variance / ((n - 1) / (n * n * (n * alpha + 1)));
    assert.ok(Math.abs(ratio - 1) < 0.15, `alpha ${alpha}: ${ratio}`);
  }
});

Deno.test("a client that holds its even share gets nothing of later classes", () => {
  for (const seed of range(10)) {
    for (const rows of split("dirichlet:0.3", even(600, 6), 5, seed).rows) {
      const last = Math.max(...classesOf(rows, 6));
      assert.ok(rows.filter((row) => row % 6 < last).length < 600 / 5);
    }
  }
});

Deno.test("a tiny alpha gives whole classes, and a huge one even shares", () => {
  for (const rows of split("dirichlet:1e-12", even(400, 4), 4).rows) {
    assert.deepEqual([rows.length, classesOf(rows, 4).size], [100, 1]);
  }
  for (const rows of split("dirichlet:1e12", even(400, 4), 4).rows) {
    assert.ok(Math.abs(rows.length - 100) <= 4 && classesOf(rows, 4).size === 4);
  }
});

Deno.test("dirichlet draws again for ten samples each, but not for ever", () => {
  for (const seed of range(10)) {
    const { rows } = split("dirichlet:0.2", even(200, 4), 6, seed);
    assert.ok(rows.every(({ length }) => length >= 10));
  }
  const { rows } = split("dirichlet:1e-12", even(200, 2), 5);
  assert.deepEqual(rows.map(({ length }) => length).sort(), [0, 0, 0, 100, 100]);
});

Deno.test("labels:K gives each client K classes, and covers all classes where it can", async () => {
  const upTo = (max) => fc.integer({ min: 1, max });
  await fc.assert(
    fc.property(upTo(8), upTo(9), fc.nat(), (k, clients, seed) => {
      const { rows, warnings } = split(`labels:${k}`, even(80, 8), clients, seed);
      for (const held of rows) assert.equal(classesOf(held, 8).size, k);
      const used = 10 * Math.min(8, k * clients);
      assert.deepEqual([rows.flat().length, new Set(rows.flat()).size], [used, used]);
      assert.equal(warnings.length, used < 80 ? 1 : 0);
    }),
    { seed: 1, numRuns: 100 },
  );
});

function grouped(ofSample, clients) {
  const { log, warnings } = recorder();
  const [partition] = partitionGroups([...new Set(ofSample)], [ofSample], sites(clients), log);
  return { rows: shares({ partition }), warnings };
}

Deno.test("groups go to the clients they name, and otherwise in natural order", () => {
  assert.deepEqual(grouped(["h10", "h9", "h10"], 2), { rows: [[1], [0, 2]], warnings: [] });
  assert.deepEqual(grouped(["site-1", "a", "site-3"], 3).rows, [[0], [1], [2]]);
});

Deno.test("a different number of groups and clients loses no sample, and is a warning", () => {
  const [more, fewer] = [grouped(["a", "b", "c", "d", "e"], 2), grouped(["site-3"], 3)];
  assert.deepEqual([more.rows, fewer.rows], [[[0, 2, 4], [1, 3]], [[], [], [0]]]);
  assert.match(more.warnings[0], /several groups.* -n 5/);
  assert.match(fewer.warnings[0], /no samples.* -n 1/);
  assert.match(grouped(["Bern", "bern"], 2).warnings[0], /"Bern" and "bern" are two groups/);
});

Deno.test("a partition that cannot work is explained", async () => {
  for (const text of ["dirichlet", "dirichlet:0", "dirichlet:0,5", "dirichlet:Infinity"]) {
    await refuses(() => parseScheme(text), /alpha above 0, as in dirichlet:0\.5/);
  }
  for (const text of ["labels:0", "labels:1.5"]) await refuses(() => parseScheme(text), /whole/);
  await refuses(() => parseScheme("column:"), /Name one/);
  await refuses(() => parseScheme("iid:3"), /nothing after it/);
  await refuses(() => parseScheme("dirichelt:1"), /Did you mean "dirichlet"/);
  await refuses(() => split("labels:4", even(9, 3), 2), /have 3 classes/);
  await refuses(() => split("dirichlet:1", { count: 9 }, 2), /needs one class for each sample/);
});

Deno.test("shards are equal runs of the sorted samples, so a client has few classes", async () => {
  // 10 classes of 60 make 20 shards of 30, and no shard spans two classes.
  const { rows } = split("shards:2", even(600, 10), 10);
  assert.deepEqual([rows.map(({ length }) => length), sorted(rows)], [
    Array(10).fill(60),
    range(600),
  ]);
  for (const held of rows) assert.ok(classesOf(held, 10).size <= 2);
  await refuses(() => split("shards:3", even(5, 2), 2), /need 6 shards, but there are 5/);
});

Deno.test("quantity skews the sizes and not the classes, and needs no classes", () => {
  const { rows } = split("quantity:0.5", even(20_000, 2), 5);
  const sizes = rows.map(({ length }) => length);
  assert.ok(Math.max(...sizes) > 3 * Math.min(...sizes) && Math.min(...sizes) >= 10);
  for (const held of rows) {
    const odd = held.filter((row) => row % 2).length;
    assert.ok(Math.abs(odd - held.length / 2) < 2 * Math.sqrt(held.length));
  }
  assert.deepEqual(sorted(split("quantity:1", { count: 9 }, 2).rows), range(9));
});

Deno.test("dirichlet keeps its skew and its balance for very many clients and classes", () => {
  // Two samples of a class share a client with the probability (a + 1) / (na + 1).
  const [n, classes, alpha] = [2000, 20_000, 0.001];
  const { rows } = split(`dirichlet:${alpha}`, even(2 * classes, classes), n);
  assert.deepEqual(sorted(rows), range(2 * classes));
  // Until the first clients are full, all take part.
  const early = rows.map((held) => held.filter((row) => row % classes < 4000));
  const together = early.reduce(
    (sum, held) => sum + held.length - classesOf(held, classes).size,
    0,
  );
  assert.ok(Math.abs(together / 4000 - (alpha + 1) / (n * alpha + 1)) < 0.03, `${together}`);
  assert.ok(rows.every(({ length }) => length <= 2 * classes / n + 1));
});

Deno.test("samples labelled -100 are no class, and are dealt evenly", async () => {
  // 40 samples of two classes, and then 20 without one.
  const labels = range(60).map((i) => i < 40 ? i % 2 : -100);
  for (const scheme of ["labels:1", "shards:1", "dirichlet:1e-9"]) {
    const { rows, warnings } = split(scheme, { count: 60, labels }, 2);
    assert.deepEqual([sorted(rows), warnings], [range(60), []]);
    for (const own of rows) {
      const labelled = own.filter((row) => row < 40);
      assert.deepEqual([own.length, labelled.length, classesOf(labelled, 2).size], [30, 20, 1]);
    }
  }
  await refuses(() => split("labels:3", { count: 60, labels }, 2), /have 2 classes/);
  await refuses(() => split("shards:1", { count: 2, labels: [-100, -100] }, 2), /no classes/);
});

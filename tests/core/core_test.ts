import assert from "node:assert/strict";
import { createRandom, normal, sample, shuffle } from "../../lib/core/random.ts";
import { formatRanges, parseRanges } from "../../lib/core/records.ts";
import { nearest } from "../../lib/core/suggest.ts";
import { firstNonFinite, fromNumbers, tensor } from "../../lib/core/tensor.ts";
import { fc } from "../support/fast_check.ts";

const mean = (values) => values.reduce((a, b) => a + b) / values.length;

Deno.test("first draws of neighbouring streams are uniform and unrelated", () => {
  const draws = Array.from({ length: 20_000 }, (_, i) => createRandom(0, `site-${i}`, 3)());
  const bins = new Array(10).fill(0);
  for (const draw of draws) bins[Math.floor(draw * 10)]++;
  // Chi-squared with 9 degrees of freedom is below 27.9 with probability 0.999.
  assert.ok(bins.reduce((sum, count) => sum + (count - 2000) ** 2 / 2000, 0) < 27.9);
  const correlation = 12 * mean(draws.slice(1).map((draw, i) => (draw - 0.5) * (draws[i] - 0.5)));
  assert.ok(Math.abs(correlation) < 4 / Math.sqrt(20_000));
  assert.equal(new Set(draws).size, draws.length);
  assert.notEqual(createRandom(1, "a", "bc")(), createRandom(1, "ab", "c")());
});

Deno.test("normal draws have mean 0 and variance 1", () => {
  const random = createRandom(5);
  const draws = Array.from({ length: 40_000 }, () => normal(random));
  assert.ok(Math.abs(mean(draws)) < 0.02);
  assert.ok(Math.abs(mean(draws.map((x) => x * x)) - 1) < 0.03);
});

Deno.test("every subset and every order is about equally likely", () => {
  const random = createRandom(7);
  for (const draw of [() => sample([1, 2, 3, 4], 2, random), () => shuffle([1, 2, 3], random)]) {
    const groups = Map.groupBy(Array.from({ length: 6000 }, draw), String);
    assert.equal(groups.size, 6);
    for (const { length } of groups.values()) assert.ok(Math.abs(length - 1000) < 120);
  }
});

Deno.test("integers are rounded as numpy.rint does, within their range", () => {
  assert.deepEqual([...fromNumbers([0.5, 1.5, -2.5, 300, -300], "int8", [5]).data], [
    0,
    2,
    -2,
    127,
    -128,
  ]);
  assert.deepEqual([...fromNumbers([1e30], "int64", []).data], [2n ** 63n - 1n]);
});

Deno.test("tensor() takes the shape from the lists, and refuses ragged ones", () => {
  assert.deepEqual(tensor([[1, 2, 3], [4, 5, 6]]), {
    dtype: "float32",
    shape: [2, 3],
    data: new Float32Array([1, 2, 3, 4, 5, 6]),
  });
  assert.deepEqual(tensor(7, "int64"), {
    dtype: "int64",
    shape: [],
    data: new BigInt64Array([7n]),
  });
  assert.throws(() => tensor([[1, 2], [3]]), /\[2, 2\]/);
});

Deno.test("ranges hold exactly their indices", async () => {
  assert.equal(formatRanges([7, 0, 1, 2, 3, 3]), "0-3,7");
  await fc.assert(
    fc.property(fc.array(fc.nat(40)), (indices) => {
      const back = parseRanges(formatRanges(indices)).flatMap(([a, b]) =>
        Array.from({ length: b - a + 1 }, (_, i) => a + i)
      );
      assert.deepEqual(back, [...new Set(indices)].sort((a, b) => a - b));
    }),
    { seed: 2 },
  );
});

Deno.test("a near miss gets a suggestion, and a far one none", () => {
  assert.equal(nearest("num_ruonds", ["min_clients", "num_rounds"]), "num_rounds");
  assert.equal(nearest("banana", ["min_clients", "num_rounds"]), undefined);
});

Deno.test("firstNonFinite finds NaN and infinities at any place of a float32 tensor", () => {
  const values = fc.array(fc.oneof({ arbitrary: fc.float(), weight: 9 }, fc.constant(NaN)));
  fc.assert(
    fc.property(values, (values) => {
      const data = Float32Array.of(NaN, ...values).subarray(1);
      const found = firstNonFinite({ dtype: "float32", shape: [data.length], data });
      assert.equal(found, values.findIndex((x) => !Number.isFinite(x)));
    }),
    { seed: 1, numRuns: 500 },
  );
});

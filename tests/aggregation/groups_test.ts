import assert from "node:assert/strict";
import { groupSize, GroupSums } from "../../lib/aggregation/kernels/group_sums.ts";
import { tensor } from "../../lib/core/tensor.ts";
import { fc } from "../support/fast_check.ts";
import { assertNearReference, f32, filled, testBackends } from "./support.ts";

const LONG = 301;

/** The mean of `[weights, steps]`, summed in groups of `size` that travel as a worker's would. */
async function grouped(mean, model, updates, size, rule = {}) {
  const group = new GroupSums();
  for (const [i, [weights, steps]] of updates.entries()) {
    assert.ok(group.add({ site: `site-${i}`, kind: "WEIGHTS", weights, steps }, rule, model));
    if ((i + 1) % size > 0 && i + 1 < updates.length) continue;
    for (const sum of await group.take()) await mean.merge(structuredClone(sum));
  }
  return await mean.finish();
}

Deno.test("few clients and large models have no groups", () => {
  const sizes = [[31, 4], [32, 4], [100, 8e5], [1e6, 4], [1e6, 2 ** 23], [1e6, 45e6]];
  assert.deepEqual(sizes.map((it) => groupSize(...it)), [1, 2, 6, 32, 4, 1]);
});

testBackends("groups with missing and extreme tensors match float64", async (createMean) => {
  const model = { a: filled(LONG, 0), b: filled(3, 0) };
  const mean = createMean(model);
  const update = fc.record({
    steps: fc.constantFrom(1, 7, 1e-9, 1e9),
    magnitude: fc.constantFrom(1, 1, 1, 1e5, 0, 1e-30, 3e38),
    names: fc.constantFrom(["a"], ["a", "b"]),
  });
  const round = fc.array(update, { minLength: 1, maxLength: 80, size: "max" });
  await fc.assert(
    fc.asyncProperty(round, fc.integer({ min: 2, max: 32 }), async (round, size) => {
      const updates = round.map(({ steps, magnitude, names }, client) => {
        const make = (name) =>
          f32(model[name].data.map((_, i) => magnitude * Math.sin(i + client)));
        return [Object.fromEntries(names.map((name) => [name, make(name)])), steps];
      });
      assertNearReference(await grouped(mean, model, updates, size), updates);
    }),
    { seed: 1, numRuns: 20 },
  );
});

testBackends("a group's sum is not rounded to the model's dtype", async (createMean) => {
  const update = (x) => ({
    count: tensor(x, "uint8"),
    big: { dtype: "int64", shape: [], data: BigInt64Array.of(2n ** 60n + BigInt(x)) },
    half: tensor(Array(LONG).fill(1024 + x), "float16"),
  });
  // The groups' means are 0.5 and 1, and the whole mean is 0.75. Rounding twice would give 0.
  const updates = [0, 1, 1, 1].map((x) => [update(x), 1]);
  assert.deepEqual(await grouped(createMean(update(0)), update(0), updates, 2), update(1));
});

testBackends("groups follow the aggregator's rule", async (createMean) => {
  const update = (x) => ({ a: filled(LONG, x), b: filled(1, x), skipped: filled(1, NaN) });
  const rule = { siteWeights: { "site-1": 5 }, exclude: /skip/, unscaled: true };
  // (8 + 16 + 24) / (1 + 5 + 2)
  const updates = [[update(8), 1], [update(16), 1], [update(24), 2]];
  const mean = await grouped(createMean(update(0)), update(0), updates, 2, rule);
  assert.deepEqual(mean, { a: filled(LONG, 6), b: filled(1, 6) });
});

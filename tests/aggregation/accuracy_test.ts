import assert from "node:assert/strict";
import { ARRAY_CLASSES, tensor } from "../../lib/core/tensor.ts";
import { fc } from "../support/fast_check.ts";
import { assertNearReference, average, f32, filled, testBackends } from "./support.ts";

/** Long enough for the SIMD path, and no multiple of a vector or a tile. */
const LONG = 301;

/** Values spread over [-1, 1], different for each `key`. */
const noise = (length, key) => {
  const data = new Float32Array(length);
  for (let i = 0; i < length; i++) data[i] = ((i + 1) * (key + 0.37) * 1.618033988749) % 2 - 1;
  return f32(data);
};

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

testBackends("weights 1 and 3 put the mean three quarters of the way", async (createMean) => {
  const mean = await average(createMean(), [
    [{ a: tensor([[0, 4], [8, -4]]), b: filled(LONG, 2) }, 1],
    [{ a: tensor([[4, 4], [0, 4]]), b: filled(LONG, 6) }, 3],
  ]);
  assert.deepEqual(mean, { a: tensor([[3, 4], [2, 2]]), b: filled(LONG, 5) });
});

testBackends("identical updates give themselves back exactly", async (createMean) => {
  const update = {
    example: tensor([[4, 5, 6], [7, 8, 9], [10, 11, 12]]),
    frozen: noise(LONG, 1),
    wide: tensor([0.1, 1 / 3, -1e-200, Number.MAX_VALUE], "float64"),
    seed: { dtype: "uint64", shape: [2], data: BigUint64Array.of(2n ** 64n - 1n, 2n ** 53n + 1n) },
    low: { dtype: "int64", shape: [], data: BigInt64Array.of(-(2n ** 63n)) },
  };
  const mean = createMean();
  for (const clients of [1, 2, 3, 7, 100, 10_000]) {
    for (const weightOf of [() => 1, (i) => 0.1 + i / 3]) {
      assert.deepEqual(await average(mean, times(clients, (i) => [update, weightOf(i)])), update);
    }
  }
});

const WEIGHT_PATTERNS = {
  "equal": () => 1,
  "varied": (i) => 1 + (i * 7919) % 1000,
  "rising": (i) => 1.01 ** i,
  "falling": (i) => 0.999 ** i,
  // Each light update moves the mean by less than half a float32 step, and all by 3e-4.
  "one heavy, then light": (i) => i === 0 ? 1 : 3e-8,
  // The same for a whole run of updates between two settlings on the CPU.
  "one heavy, then lighter": (i) => i === 0 ? 1 : 1e-9,
};

testBackends("10,000 clients stay within 2e-6 of float64, for any weights", async (createMean) => {
  const [first, second] = [filled(LONG, 1.0001), filled(LONG, -0.9)];
  const pool = times(97, (i) => noise(LONG, i));
  const mean = createMean();
  for (const weightOf of Object.values(WEIGHT_PATTERNS)) {
    const updates = times(10_000, (i) => [
      { noise: pool[i % 97], step: i === 0 ? first : second, tiny: f32([i, 1 / (i + 1)]) },
      weightOf(i),
    ]);
    assertNearReference(await average(mean, updates), updates);
  }
});

testBackends("any length is averaged, around vectors, tiles and blocks", async (createMean) => {
  const lengths = [0, 1, 2, 3, 4, 5, 255, 256, 257, 258, 259, 1023, 1025, 2 ** 20 + 3];
  const updates = times(3, (client) => [
    Object.fromEntries(lengths.map((length) => [`t${length}`, noise(length, length % 9 + client)])),
    client + 1,
  ]);
  assertNearReference(await average(createMean(), updates), updates);
});

testBackends("random rounds with missing tensors match float64", async (createMean) => {
  const mean = createMean();
  const update = fc.record({
    weight: fc.tuple(fc.integer({ min: 1, max: 99 }), fc.integer({ min: -12, max: 12 })),
    magnitude: fc.constantFrom(1, 1, 1, 1, 1e-3, 1e5, 0, 1e-30, 3e38),
    present: fc.subarray([0, 1, 2]),
  });
  const lengths = fc.array(fc.integer({ min: 1, max: 700 }), { minLength: 3, maxLength: 3 });
  const round = fc.array(update, { maxLength: 70, size: "max" });
  await fc.assert(
    fc.asyncProperty(lengths, round, async (lengths, round) => {
      const updates = round.map(({ weight: [digits, power], magnitude, present }, client) => {
        const make = (t) => f32(noise(lengths[t], client + t).data.map((x) => x * magnitude));
        return [Object.fromEntries(present.map((t) => [`t${t}`, make(t)])), digits * 10 ** power];
      });
      assertNearReference(await average(mean, updates), updates);
    }),
    { seed: 1, numRuns: 30 },
  );
});

testBackends("extreme values and weights neither overflow nor vanish", async (createMean) => {
  const mean = createMean();
  for (const length of [2, LONG]) {
    for (const value of [2 ** 127, 2 ** 119, 2 ** -59, 2 ** -140]) {
      for (const weight of [1e300, 1, 2 ** -1070]) {
        const result = await average(mean, [
          [{ x: filled(length, 1.5 * value) }, weight],
          [{ x: filled(length, -1.5 * value) }, weight],
          [{ x: filled(length, 1.5 * value) }, 2 * weight],
        ]);
        assert.deepEqual(result.x, filled(length, 0.75 * value));
      }
    }
  }
});

testBackends("scale multiplies the sum, and weight the divisor", async (createMean) => {
  const update = (x) => ({ a: filled(1, x), b: filled(LONG, x), c: tensor(x, "float64") });
  const mean = createMean();
  // (0 × 99 + 1 × 8 + 3 × 16) / (4 + 2 + 2)
  const updates = [[update(99), 4, 0], [update(8), 2, 1], [update(16), 2, 3]];
  assert.deepEqual(await average(mean, updates), update(7));
  assert.deepEqual(await average(mean, [[update(8), 2, 0]]), update(0));
  assert.deepEqual(await average(mean, [[update(1e30), 0], [update(5), 2]]), update(5));
});

testBackends("each dtype keeps its dtype", async (createMean) => {
  const dtypes = Object.keys(ARRAY_CLASSES).filter((dtype) => dtype !== "bool");
  const update = (x) =>
    Object.fromEntries(dtypes.flatMap((dtype) => [
      [`${dtype} scalar`, tensor(x, dtype)],
      [dtype, tensor(Array(LONG).fill(x), dtype)],
    ]));
  assert.deepEqual(await average(createMean(), [[update(100), 1], [update(120), 3]]), update(115));
});

testBackends("integers are rounded, and ties to even as by NumPy", async (createMean) => {
  const update = (counts, flags) => ({
    counts: tensor(counts, "int64"),
    small: tensor(counts, "int8"),
    flags: tensor(flags, "bool"),
  });
  // The means are 0.5, 1.5, 2.5, -0.5, -1.5, 0.75 and -0.75; then 0.25, 0.5 and 0.75.
  const mean = await average(createMean(), [
    [update([2, 3, 1, -2, -3, 3, -3], [1, 1, 0]), 1],
    [update([0, 1, 3, 0, -1, 0, 0], [0, 1, 1]), 1],
    [update([0, 1, 3, 0, -1, 0, 0], [0, 0, 1]), 2],
  ]);
  assert.deepEqual(mean, update([0, 2, 2, 0, -2, 1, -1], [0, 0, 1]));
});

testBackends("float64 and int64 are averaged to their last place", async (createMean) => {
  // Fixed-point values with 52 bits and whole weights, so that bigints give the exact answer.
  const digits = (i) => 2n ** 52n + (BigInt(i) * 0x9e3779b97f4a7c15n) % 2n ** 52n;
  let [sum, total] = [0n, 0n];
  const updates = times(10_000, (i) => {
    const weight = 1 + i % 13;
    sum += BigInt(weight) * digits(i);
    total += BigInt(weight);
    const big = { dtype: "int64", shape: [], data: BigInt64Array.of(digits(i) * 1000n) };
    return [{ wide: tensor(Number(digits(i)) / 2 ** 52, "float64"), big }, weight];
  });
  const rounded = (dividend) => (2n * dividend + total) / (2n * total);
  const { wide, big } = await average(createMean(), updates);
  assert.equal(wide.data[0], Number(rounded(sum)) / 2 ** 52);
  assert.equal(big.data[0], rounded(sum * 1000n));
});

testBackends("updates in other dtypes are converted to the model's", async (createMean) => {
  const of = (x, dtype) => tensor(Array(LONG).fill(x), dtype);
  const model = { a: of(0, "float32"), b: of(0, "float16"), n: tensor(0, "int64") };
  const mean = await average(createMean(model), [
    [{ a: of(1.5, "float64"), b: of(1, "float32"), n: tensor(2.6), new: tensor(1, "int32") }, 1],
    [{ a: of(2, "int64"), b: of(2, "int8"), n: tensor(3, "uint8"), new: tensor(6) }, 1],
    [{ a: of(0.25, "float16"), b: of(0.5, "float64") }, 2],
  ]);
  assert.deepEqual(mean, {
    a: of(1, "float32"),
    b: of(1, "float16"),
    n: tensor(3, "int64"),
    new: tensor(4, "int32"),
  });
});

testBackends("the same adds give the same bytes, whatever came before", async (createMean) => {
  const updates = times(120, (i) => [{ a: noise(LONG, i), b: noise(5, i) }, 1 + i % 7]);
  const fresh = await average(createMean(), updates);
  const used = createMean();
  await average(used, times(60, (i) => [{ other: noise(999, i), a: noise(7, i) }, 1]));
  assert.deepEqual(await average(used, updates), fresh);
});

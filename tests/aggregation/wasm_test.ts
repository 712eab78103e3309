import assert from "node:assert/strict";
import { Kernels } from "../../lib/aggregation/kernels/kernels.ts";
import { KERNELS_BASE64 } from "../../lib/aggregation/kernels/kernels_wasm.ts";
import { assemble } from "../../tools/build_wasm.ts";
import { fc } from "../support/fast_check.ts";

Deno.test("the shipped Wasm is what kernels.wat assembles to", async () => {
  assert.equal(KERNELS_BASE64, (await assemble()).toBase64(), "run tools/build_wasm.ts");
});

Deno.test("the kernels agree with plain float32 arithmetic", async () => {
  const kernels = new Kernels();
  kernels.reserve(200);
  const pairs = fc.array(fc.tuple(fc.float(), fc.float({ noNaN: true })), { maxLength: 30 });
  const ratios = fc.float({ min: 0, max: 1, maxExcluded: true, noNaN: true });
  const round = Math.fround;
  await fc.assert(
    fc.property(pairs, ratios, (pairs, ratio) => {
      const values = Float32Array.from(pairs, ([x]) => x);
      const peak = Math.max(0, ...values.map(Math.abs));
      assert.equal(kernels.peak(values), peak);
      kernels.floats.set(pairs.map(([, m]) => m), 40);
      assert.equal(kernels.blend(values, ratio, 40, 80), peak);
      assert.deepEqual(
        [...kernels.floats.subarray(80, 80 + pairs.length)],
        pairs.map(([x, m]) => round(m + round(ratio * round(x - m)))),
      );
    }),
    { seed: 1, numRuns: 300 },
  );
});

Deno.test("merge keeps what rounding drops, in every block of a long array", () => {
  const length = 2 ** 20 + 3;
  const kernels = new Kernels();
  kernels.reserve(2 * length + 2);
  const settled = new Float32Array(length).map((_, i) => 2 ** 23 + i);
  kernels.floats.set(settled.map((x) => x + 5));
  // A quarter of 5 is 1, and 0.25 that float32 cannot hold at this size: 2 with a gain of 8.
  kernels.merge(settled, 0, 0.25, 8, length + 1);
  assert.ok(settled.every((x, i) => x === 2 ** 23 + i + 1 && kernels.floats[i] === x + 2));
});

Deno.test("memory beyond Wasm's 4 GiB is declined", () => {
  assert.equal(new Kernels().reserve(2 ** 30 + 1), false);
});

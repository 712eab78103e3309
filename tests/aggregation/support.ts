import assert from "node:assert/strict";
import { openBackend } from "../../lib/aggregation/kernels/backend.ts";
import { defaultAdapter } from "../../lib/gpu/adapters.ts";
import { testNeeding } from "../support/needs.ts";

/** These tests run on whatever adapter the machine has. */
export const needsAdapter = await defaultAdapter() ? undefined : "a WebGPU adapter";

export const f32 = (data) => ({
  dtype: "float32",
  shape: [data.length],
  data: data instanceof Float32Array ? data : Float32Array.from(data),
});

export const filled = (length, value) => f32(new Float32Array(length).fill(value));

/** Runs `body(createMean)` on each back end. `createMean` takes the global model. */
export function testBackends(name, body) {
  for (const [choice, need] of [["cpu", undefined], ["webgpu", needsAdapter]]) {
    testNeeding(need, `${choice}: ${name}`, async () => {
      const backend = await openBackend(choice);
      try {
        assert.equal(backend.name, choice, backend.description);
        await body((model = {}) => backend.createMean(() => model));
      } finally {
        backend.close();
      }
    });
  }
}

/** Adds each `[weights, weight, scale?]`, and finishes. */
export async function average(mean, updates) {
  for (const [weights, weight, scale] of updates) {
    const wait = mean.add("site-1", weights, weight, scale);
    if (wait) await wait;
  }
  return await mean.finish();
}

/** Asserts that `mean` is within 2e-6 of the largest input from a plain float64 mean. */
export function assertNearReference(mean, updates) {
  const sums = new Map();
  for (const [weights, weight] of updates) {
    for (const [name, { data }] of Object.entries(weights)) {
      if (!sums.has(name)) sums.set(name, { sum: new Float64Array(data.length), total: 0, top: 0 });
      const entry = sums.get(name);
      entry.total += weight;
      for (let i = 0; i < data.length; i++) {
        entry.sum[i] += weight * data[i];
        entry.top = Math.max(entry.top, Math.abs(data[i]));
      }
    }
  }
  assert.deepEqual(Object.keys(mean), [...sums.keys()]);
  for (const [name, { sum, total, top }] of sums) {
    assert.equal(mean[name].data.length, sum.length);
    const wrong = sum.findIndex((x, i) =>
      !(Math.abs(mean[name].data[i] - x / total) <= 2e-6 * top)
    );
    assert.equal(
      wrong,
      -1,
      `${name}[${wrong}] is ${mean[name].data[wrong]}, not ${sum[wrong] / total}`,
    );
  }
}

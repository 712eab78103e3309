import assert from "node:assert/strict";
import { zeros } from "../../lib/core/tensor.ts";
import { toTopK } from "../../lib/components/filters/top_k.ts";
import { tensor } from "../../mod.ts";
import { fc } from "../support/fast_check.ts";
import {
  assertClose,
  assertRefused,
  change,
  covey,
  DIGITS,
  mean,
  run,
  runToy,
  scatterAndGather,
  toyJob,
} from "./support.ts";

const compression = (method) => [covey("Compression", { method })];

/** Each client adds `deltas` to the model's tensors, and returns the whole model. */
function adding(deltas) {
  return ({ weights }) => {
    for (const name in deltas) deltas[name].forEach((delta, i) => weights[name].data[i] += delta);
    return { weights };
  };
}

Deno.test("float16 rounds the change, not the model, and halves float32", async () => {
  const { w, weights, series } = await runToy({
    model: { w: tensor([4096, 0]), huge: tensor([0, 0]), count: tensor([1], "int32") },
    execute: adding({ w: [0.25, 1 + 2 ** -12], huge: [70_000, 1 + 2 ** -12], count: [1] }),
    filters: compression("float16"),
  }, 1);
  assert.deepEqual(w, [4096.25, 1]);
  // 70,000 has no float16, so that tensor goes whole.
  assert.deepEqual([...weights.huge.data, ...weights.count.data], [70_000, 1 + 2 ** -12, 2]);
  assert.deepEqual([series("bytes_up"), series("bytes_down")], [[4 + 8 + 4], [8 + 8 + 4]]);
});

Deno.test("int8 sends a byte each and a step, and rounds without bias", async () => {
  const { w, weights, series } = await runToy({
    model: { w: zeros("float32", [4003]), still: tensor([1, 2, 3]), one: tensor([0]) },
    execute: adding({ w: [254, -254, 0, ...Array(4000).fill(2.5)], one: [0.5] }),
    filters: compression("int8"),
  }, 1);
  assert.deepEqual(w.splice(0, 3), [254, -254, 0]);
  assert.deepEqual(new Set(w), new Set([2, 4]));
  assertClose(mean(w), 2.5, 0.05);
  assert.deepEqual([...weights.still.data, ...weights.one.data], [1, 2, 3, 0.5]);
  assert.deepEqual(series("bytes_up"), [(4003 + 4) + (3 + 4) + 4]);
});

Deno.test("top-k sends the largest of the whole model, and what it held back later", async () => {
  const after = (num_rounds) =>
    runToy({
      rounds: { num_rounds },
      model: { w: tensor([100, 100]), b: tensor([100, 100]) },
      execute: adding({ w: [5, 1], b: [-3, 0] }),
      filters: compression("top_k:0.25"),
    }, 2).then(({ w, weights, series }) => [...w, ...weights.b.data, series("bytes_up").at(-1)]);
  // Owed: (5, 1, −3, 0), then (5, 2, −6, 0), then (10, 3, −3, 0). A client sends 4 + 1 bytes.
  assert.deepEqual(await after(1), [105, 100, 100, 100, 10]);
  assert.deepEqual(await after(2), [105, 100, 94, 100, 10]);
  assert.deepEqual(await after(3), [115, 100, 94, 100, 10]);
});

Deno.test("top-k keeps exactly k, ties included, and loses nothing", async () => {
  const values = fc.array(fc.integer({ min: -3, max: 3 }), { maxLength: 30 });
  const property = fc.property(
    values,
    values,
    fc.integer({ min: 1, max: 100 }),
    (a, b, percent) => {
      const changes = [a, b].map((list, i) => {
        const own = tensor(list);
        return { name: `${i}`, tensor: own, values: own.data };
      });
      const residuals = new Map();
      const bytes = toTopK(changes, percent / 100, residuals);
      const all = [...a, ...b];
      const sent = changes.flatMap(({ values }) => [...values]);
      const held = [...residuals.values()].flatMap((values) => [...values]);
      const k = Math.max(1, Math.floor(percent * all.length / 100));
      const magnitudes = (list) => list.filter(Boolean).map(Math.abs).sort((x, y) => y - x);
      assert.deepEqual(magnitudes(sent), magnitudes(all).slice(0, k));
      assert.deepEqual(sent.map((value, i) => value + held[i]), all);
      assert.ok(bytes >= 4 * magnitudes(sent).length && bytes <= 4 * all.length);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

Deno.test("top-k is charged for indices, a bitmap or the dense tensor, whichever is least", async () => {
  const bytes = async (fraction) =>
    (await runToy({
      model: { w: zeros("float32", [800]) },
      execute: adding({ w: Array(800).fill(1) }),
      filters: compression(`top_k:${fraction}`),
    }, 1)).series("bytes_up")[0];
  assert.equal(await bytes(0.01), 8 * 4 + 8 * 4);
  assert.equal(await bytes(0.5), 400 * 4 + 800 / 8);
  assert.equal(await bytes(1), 800 * 4);
});

Deno.test("top-k leaves statistics, and a model with nothing to compare it to, whole", async () => {
  const filters = compression("top_k:0.5");
  const { weights } = await runToy({
    model: { w: tensor([0, 0]), "bn.running_var": tensor([1]) },
    execute: adding({ w: [5, 4], "bn.running_var": [-0.5] }),
    filters,
  }, 1);
  assert.deepEqual([...weights.w.data, ...weights["bn.running_var"].data], [5, 0, 0.5]);
  const execute = () => ({ weights: { w: tensor([1, 2]) } });
  assert.deepEqual((await runToy({ model: {}, execute, filters }, 1)).w, [1, 2]);
});

Deno.test("no compression hides NaN from the server", async () => {
  for (const method of ["float16", "int8", "top_k:0.1"]) {
    const parts = {
      model: { w: zeros("float64", [3]) },
      execute: () => change([9, NaN, 1]),
      filters: compression(method),
    };
    await assert.rejects(runToy(parts, 1), /"w" holds NaN at index 1/);
  }
});

Deno.test("fewer bytes take less time, both ways, in ScatterAndGather too", async () => {
  const received = [];
  const { workflow, components } = scatterAndGather(covey("Aggregator", {}));
  const { series, simulatedSeconds } = await runToy({
    workflow,
    components: [...components, covey("Devices", { bandwidth: 100 })],
    model: { w: tensor(Array(96).fill(1 + 2 ** -12)) },
    execute: ({ weights }) => (received.push(weights.w.data[0]), { weights }),
    taskFilters: [covey("DownloadCompression", { method: "float16" })],
    filters: compression("int8"),
  }, 2);
  assert.deepEqual(received, [1, 1]);
  assert.deepEqual([series("bytes_down"), series("bytes_up")], [[2 * 192], [2 * 100]]);
  assertClose(simulatedSeconds, (192 + 100) / 100);
});

Deno.test("jobs/digits still learns on a tenth of the upload", async () => {
  const set = { rounds: 6, epochs: 3, compression: "top_k:0.05", download_compression: "int8" };
  const { series } = await run(DIGITS, 5, { set });
  assert.ok(series("test_accuracy").at(-1) > 0.88);
  // The model has 4,810 float32 values in 4 tensors.
  assert.ok(series("bytes_up").every((bytes) => bytes < 5 * 4810 * 4 / 10));
  assert.equal(series("bytes_down")[0], 5 * (4810 + 4 * 4));
});

Deno.test("compression that could save nothing is an error", async () => {
  const download = (method) => [covey("DownloadCompression", { method })];
  for (
    const [parts, reason] of [
      [{ filters: compression("top_k:2") }, /up to 1/],
      [{ filters: compression("gzip") }, /Choose from: none; float16; int8; top_k/],
      [{ taskFilters: download("top_k:0.1") }, /Choose from: none; float16; int8\./],
      [{ taskFilters: compression("int8") }, /no task filter/],
    ]
  ) await assertRefused(toyJob(parts), 1, reason);
  const filters = [...compression("top_k"), ...compression("int8")];
  await assert.rejects(runToy({ filters }, 1), /already compressed/);
});

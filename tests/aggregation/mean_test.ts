import assert from "node:assert/strict";
import { openBackend } from "../../lib/aggregation/kernels/backend.ts";
import { vetUpdate } from "../../lib/aggregation/kernels/vet.ts";
import { tensor } from "../../lib/core/tensor.ts";
import { average, f32, filled, testBackends } from "./support.ts";

const LONG = 301;
const good = (x) => ({
  first: filled(LONG, x),
  small: filled(2, x),
  half: tensor(Array(LONG).fill(x), "float16"),
  count: tensor(x, "uint8"),
  last: filled(LONG, x),
});

function spoiled(name, value, index, dtype = "float32") {
  const update = good(9);
  const bad = tensor(Array.from(update[name].data), dtype);
  bad.data[index] = value;
  return { ...update, [name]: { ...bad, shape: update[name].shape } };
}

const BAD_UPDATES = [
  [spoiled("last", NaN, 0), '"last" holds NaN at index 0'],
  [spoiled("last", Infinity, 130), '"last" holds Infinity at index 130'],
  [spoiled("last", NaN, 131), '"last" holds NaN at index 131'],
  [spoiled("last", -Infinity, 297), '"last" holds -Infinity at index 297'],
  [spoiled("last", NaN, 300), '"last" holds NaN at index 300'],
  [spoiled("small", NaN, 1), '"small" holds NaN at index 1'],
  [spoiled("half", Infinity, 7, "float16"), '"half" holds Infinity at index 7'],
  [spoiled("count", NaN, 0), '"count" holds NaN at index 0'],
  [spoiled("last", 1e39, 4, "float64"), "holds 1e+39 at index 4, which does not fit in float32"],
  [spoiled("half", 70000, 4), '"half" holds 70000 at index 4, which does not fit in float16'],
  [spoiled("count", 256, 0), '"count" holds 256 at index 0, which does not fit in uint8'],
  [spoiled("count", -1n, 0, "int64"), '"count" holds -1 at index 0, which does not fit in uint8'],
  [{ ...good(9), last: filled(300, 9) }, '"last" has the shape [300], but [301] is expected'],
  [{ ...good(9), small: tensor([[9, 9]]) }, '"small" has the shape [1, 2], but [2] is expected'],
  [{ ...good(9), extra: f32([NaN]) }, '"extra" holds NaN at index 0'],
];

const refused = (text) => (error) => {
  assert.equal(error.name, "RunError");
  assert.ok(error.message.includes("site-7") && error.message.includes(text), error.message);
  return true;
};

testBackends("a refusal names client and tensor, and touches no sum", async (createMean) => {
  const mean = createMean(good(0));
  for (const value of [1, 3]) {
    for (const [update, text] of BAD_UPDATES) {
      assert.throws(() => mean.add("site-7", update, 5), refused(text));
      assert.throws(() => mean.add("site-7", update, 0), refused(text));
    }
    await mean.add("site-1", good(value), 1);
  }
  assert.deepEqual(await mean.finish(), good(2));
});

Deno.test("vetUpdate refuses the same updates, and passes sound ones", () => {
  for (const [update, text] of BAD_UPDATES) {
    assert.throws(() => vetUpdate("site-7", update, good(0)), refused(text));
  }
  vetUpdate("site-7", { ...spoiled("last", 3e38, 0, "float64"), constructor: f32([1]) }, good(0));
});

testBackends("a NaN in a later block of a long tensor is found", async (createMean) => {
  const mean = createMean();
  const x = filled(2 ** 20 + 5, 1);
  await mean.add("site-1", { x }, 1);
  for (const index of [0, 2 ** 20 - 1, 2 ** 20 + 4]) {
    x.data.fill(2)[index] = NaN;
    assert.throws(() => mean.add("site-7", { x }, 1), refused(`NaN at index ${index}`));
  }
  assert.ok((await mean.finish()).x.data.every((value) => value === 1));
});

testBackends("bad weights, and data that belies its shape, are refused", async (createMean) => {
  const mean = createMean();
  await mean.add("site-1", good(1), 1e308);
  for (const bad of [-1, NaN, Infinity]) {
    assert.throws(() => mean.add("site-7", good(9), bad), refused(`its weight is ${bad}`));
    assert.throws(() => mean.add("site-7", good(9), 1, bad), refused(`its scale is ${bad}`));
  }
  assert.throws(() => mean.add("site-7", good(9), 1e308), refused("would overflow"));
  const first = { ...filled(2 * LONG, 9), shape: [LONG] };
  assert.throws(() => mean.add("site-7", { first }, 1), refused('"first" has 602 elements'));
  assert.deepEqual(await mean.finish(), good(1));
});

testBackends("a total weight of zero is refused, and the next round works", async (createMean) => {
  const mean = createMean();
  await assert.rejects(average(mean, [[good(1), 0], [good(2), 0]]), {
    name: "RunError",
    message: /"first".*total weight of zero/,
  });
  assert.deepEqual(await mean.finish(), {});
  assert.deepEqual(await average(mean, [[good(4), 1]]), good(4));
});

testBackends("a mean that its scale takes out of range is refused", async (createMean) => {
  const mean = createMean();
  for (const [name, x] of Object.entries({ ...good(200), wide: tensor(1e300, "float64") })) {
    await assert.rejects(average(mean, [[{ [name]: x }, 1, 1e37]]), {
      name: "RunError",
      message: `The mean of the tensor "${name}" does not fit in ${x.dtype}`,
    });
  }
});

testBackends("a new name takes its shape from the round's first sound update", async (create) => {
  const mean = create();
  assert.throws(() => mean.add("site-7", { x: filled(500, NaN) }, 1), refused("NaN"));
  await mean.add("site-1", { x: filled(LONG, 1) }, 1);
  assert.throws(() => mean.add("site-7", { x: filled(500, 1) }, 1), refused("[301] is expected"));
  assert.deepEqual(await mean.finish(), { x: filled(LONG, 1) });
  assert.deepEqual(await average(mean, [[{ x: tensor(2, "int8") }, 1]]), { x: tensor(2, "int8") });
});

testBackends("names such as __proto__ are ordinary tensors", async (createMean) => {
  const update = (x) =>
    Object.fromEntries(["__proto__", "constructor"].map((name) => [name, filled(2, x)]));
  const mean = await average(createMean(), [[update(1), 1], [update(3), 1]]);
  assert.deepEqual(Object.entries(mean), Object.entries(update(2)));
});

testBackends("means are independent, keep no update and return fresh tensors", async (create) => {
  const [a, b] = [create(), create()];
  // One reused buffer, on shared memory and at an odd offset.
  const x = f32(new Float32Array(new SharedArrayBuffer(4 * LONG + 4), 4));
  const results = [];
  for (const round of [0, 100]) {
    for (const [mean, value] of [[a, 1], [b, 10], [a, 3], [b, 30]]) {
      x.data.fill(round + value);
      await mean.add("site-1", { x }, 1);
      x.data.fill(NaN);
    }
    results.push(...await Promise.all([a.finish(), b.finish()]));
  }
  assert.deepEqual(results, [2, 20, 102, 120].map((value) => ({ x: filled(LONG, value) })));
});

Deno.test("on the CPU, add is synchronous and follows the current model", async () => {
  let model = good(0);
  const mean = (await openBackend("cpu")).createMean(() => model);
  assert.equal(mean.add("site-1", good(1), 1), undefined);
  await mean.finish();
  model = { first: tensor(0, "float64") };
  assert.throws(() => mean.add("site-7", good(1), 1), refused("but [] is expected"));
  assert.deepEqual(await average(mean, [[{ first: tensor(2) }, 1]]), {
    first: tensor(2, "float64"),
  });
});

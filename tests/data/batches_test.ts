import assert from "node:assert/strict";
import { createRandom } from "../../lib/core/random.ts";
import { ARRAY_CLASSES, tensor } from "../../lib/core/tensor.ts";
import { parseAugmentation } from "../../lib/data/augment.ts";
import { batches } from "../../lib/data/batches.ts";
import { fc } from "../support/fast_check.ts";
import { batched, range, values } from "./support.ts";

/** Sample i has the features [2i, 2i + 1] and the label i. */
function samples(count, stored = "uint8", inputDtype = "float32") {
  const x = tensor(range(count).map((i) => [[2 * i, 2 * i + 1]]), stored);
  return { count, x, y: tensor(range(count), "int32"), inputDtype };
}
const labelsOf = (iterable) => Array.from(iterable, ({ y }) => values(y));

Deno.test("batches follow the order given, and the last may be smaller", () => {
  const read = Array.from(
    batches(samples(9), Uint32Array.of(4, 0, 7), { batchSize: 2 }),
    ({ x, y }) => [x.shape, values(x), y.shape, values(y)],
  );
  assert.deepEqual(read, [[[2, 1, 2], [8, 9, 0, 1], [2], [4, 0]], [[1, 1, 2], [14, 15], [1], [7]]]);
  const all = batches(samples(3), undefined, { batchSize: 2, epochs: 2 });
  assert.deepEqual(labelsOf(all), [[0, 1], [2], [0, 1], [2]]);
});

Deno.test("each epoch has every sample once, with its own features, in the model's type", async () => {
  const types = fc.constantFrom(
    ["uint8", "float32"],
    ["float16", "float32"],
    ["float32", "float64"],
    ["uint16", "int64"],
    ["int64", "int64"],
    ["uint8", "int32"],
  );
  const sizes = fc.integer({ min: 1, max: 50 });
  await fc.assert(
    fc.property(types, fc.subarray(range(40)), sizes, ([stored, input], rows, batchSize) => {
      const seen = [];
      const options = { batchSize, epochs: 2, random: createRandom(1) };
      for (const { x, y } of batches(samples(40, stored, input), Uint32Array.from(rows), options)) {
        assert.ok(x.dtype === input && x.data instanceof ARRAY_CLASSES[input]);
        assert.deepEqual(values(x), values(y).flatMap((i) => [2 * i, 2 * i + 1]));
        seen.push(...y.data);
      }
      for (const epoch of [seen.splice(0, rows.length), seen]) {
        assert.deepEqual(epoch.sort((a, b) => a - b), rows);
      }
    }),
    { seed: 1, numRuns: 60 },
  );
});

Deno.test("ids keep all their bits", () => {
  for (const [stored, id] of [["uint32", 2 ** 32 - 1], ["int64", 2 ** 40 + 1]]) {
    const one = { ...samples(1, stored, "int64"), x: tensor([[id]], stored) };
    const [{ x }] = batches(one, undefined, { batchSize: 1 });
    assert.deepEqual([...x.data], [BigInt(id)]);
  }
});

Deno.test("shuffling is seeded, differs by epoch, and leaves the shared indices alone", () => {
  const indices = Uint32Array.from(range(20));
  const run = (seed) =>
    labelsOf(
      batches(samples(20), indices, { batchSize: 99, epochs: 2, random: createRandom(seed) }),
    );
  assert.deepEqual(run(1), run(1));
  assert.notDeepEqual(run(1), run(2));
  assert.notDeepEqual(run(1)[0], run(1)[1]);
  assert.deepEqual([...indices], range(20));
});

Deno.test("batches reuse their buffers", () => {
  const [first, last] = batches(samples(3), undefined, { batchSize: 2 });
  assert.equal(first.x.data.buffer, last.x.data.buffer);
  assert.equal(first.y.data.buffer, last.y.data.buffer);
});

Deno.test("relabel changes the batch and not the data set", () => {
  const data = { ...samples(2), y: tensor([[0, 1], [2, 3]], "int32") };
  const flipped = batches(data, undefined, { batchSize: 1, relabel: (label) => 9 - label });
  assert.deepEqual(labelsOf(flipped), [[9, 8], [7, 6]]);
  assert.deepEqual(values(data.y), [0, 1, 2, 3]);
});

Deno.test("a client with no samples has no batches, and a batch size of 0 is refused", () => {
  assert.deepEqual([...batches(samples(3), new Uint32Array(), { batchSize: 4 })], []);
  assert.throws(() => [...batches(samples(3), undefined, { batchSize: 0 })], RangeError);
});

/** What 300 training batches of one image give, each as text. */
function augmented(image, setting, extra) {
  const x = tensor([image], "uint8");
  const augment = parseAugmentation(setting, x.shape.slice(1));
  const one = { ...samples(1), x, augment, ...extra };
  assert.deepEqual(batched({ ...one, scaling: undefined }), values(x));
  const options = { batchSize: 1, epochs: 300, random: createRandom(1) };
  return Array.from(batches(one, undefined, options), (batch) => values(batch.x).join(""));
}

Deno.test("a crop moves all channels alike, by every offset, and only in training", () => {
  const drawn = augmented([[[1, 2], [3, 4]], [[5, 6], [7, 8]]], "crop:1");
  const moves = "0001 0012 0020 0103 1234 2040 0300 3400 4000".split(" ");
  const expected = moves.map((it) => it + it.replace(/[1-4]/g, (digit) => +digit + 4));
  assert.deepEqual(new Set(drawn), new Set(expected));
  assert.deepEqual(drawn, augmented([[[1, 2], [3, 4]], [[5, 6], [7, 8]]], "crop:1"));
});

Deno.test("a flip mirrors half of the images, and padding is scaled as a black pixel is", () => {
  const rows = range(5).map(() => [[1, 2], [3, 4]]);
  const mirrored = augmented(rows, "flip").filter((it) => it !== "1234".repeat(5));
  assert.deepEqual(new Set(mirrored), new Set(["3412".repeat(5)]));
  assert.ok(Math.abs(mirrored.length - 150) < 30);
  const scaling = { run: 1, count: 1, shift: [-1], divisor: [1] };
  assert.ok(augmented([[1, 2], [3, 4]], "crop:1,flip", { scaling }).includes("1132"));
  assert.throws(() => parseAugmentation("flip", [784]), /It is for images/);
  assert.throws(() => parseAugmentation("rotate", [8, 8]), /Choose crop/);
});

import assert from "node:assert/strict";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { memorySource } from "../../lib/formats/byte_source.ts";
import { readIdx } from "../../lib/formats/tensors/idx.ts";
import { writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";
import { load, range, refuses, values } from "./support.ts";

const parseIdx = (bytes, path) => readIdx(memorySource(bytes), path);
const idx = (shape, body, code = 8) =>
  new Uint8Array([0, 0, code, shape.length, ...shape.flatMap((n) => [0, 0, n >> 8, n]), ...body]);
const IMAGES = idx([5, 2, 2], range(20));
const LABELS = idx([5], [0, 1, 2, 1, 0]);
const TRAIN = { "train-images-idx3-ubyte": IMAGES, "train-labels-idx1-ubyte": LABELS };
const MODEL = { input: [1, 2, 2] };

Deno.test("every IDX type is read big-endian, gzipped or not", async () => {
  const types = fc.constantFrom(
    [8, "Uint8", 1],
    [9, "Int8", 1],
    [11, "Int16", 2],
    [12, "Int32", 4],
    [13, "Float32", 4],
    [14, "Float64", 8],
  );
  const lists = fc.array(fc.integer({ min: 0, max: 127 }));
  await fc.assert(
    fc.asyncProperty(types, lists, fc.boolean(), async ([code, type, size], list, zipped) => {
      const view = new DataView(new ArrayBuffer(size * list.length));
      list.forEach((value, i) => view[`set${type}`](i * size, value));
      const bytes = idx([list.length, 1], new Uint8Array(view.buffer), code);
      const tensor = await parseIdx(zipped ? gzipSync(bytes) : bytes, "f");
      assert.deepEqual([tensor.dtype, tensor.shape], [type.toLowerCase(), [list.length, 1]]);
      assert.deepEqual(values(tensor), list);
    }),
    { seed: 1, numRuns: 60 },
  );
});

Deno.test("an IDX file that is cut short or foreign is refused", async () => {
  for (const bytes of [IMAGES, gzipSync(IMAGES)]) {
    for (const end of range(bytes.length)) {
      await refuses(() => parseIdx(bytes.subarray(0, end), "f"), /^f: .*Download it again/);
    }
  }
  await refuses(() => parseIdx(new TextEncoder().encode("<html>"), "f"), /does not start as/);
});

const FOLDERS = {
  "gzipped": ["train-images-idx3-ubyte.gz", "t10k-images-idx3-ubyte.gz"],
  "with dots": ["train-images.idx3-ubyte", "t10k-images.idx3-ubyte"],
  "as EMNIST's": ["emnist-digits-train-images-idx3-ubyte", "emnist-digits-test-images-idx3-ubyte"],
  "below raw/": ["raw/train-images-idx3-ubyte", "raw/t10k-images-idx3-ubyte"],
};
for (const [how, [train, test]] of Object.entries(FOLDERS)) {
  Deno.test(`IDX files ${how} load as bytes in the model's shape`, async () => {
    const pack = train.endsWith(".gz") ? gzipSync : (bytes) => bytes;
    const labels = (name) => name.replace("images", "labels").replace("idx3", "idx1");
    const folder = writeTree({
      [train]: pack(IMAGES),
      [labels(train)]: pack(LABELS),
      [test]: pack(idx([1, 2, 2], [255, 0, 0, 9])),
      [labels(test)]: pack(idx([1], [2])),
    });
    const data = await load(folder, MODEL);
    assert.deepEqual([data.train.x.dtype, data.train.x.shape], ["uint8", [5, 1, 2, 2]]);
    assert.deepEqual([values(data.train.x), values(data.train.y)], [range(20), [0, 1, 2, 1, 0]]);
    assert.deepEqual([values(data.test.x), values(data.test.y)], [[255, 0, 0, 9], [2]]);
  });
}

Deno.test("a download beside its unpacked copy is one file, and no test files means a hold-out", async () => {
  const folder = writeTree({ ...TRAIN, "train-images-idx3-ubyte.gz": gzipSync(IMAGES) });
  const { train, heldOut } = await load(folder, MODEL);
  assert.deepEqual([train.count, heldOut], [4, true]);
});

Deno.test("an IDX folder that is incomplete, mixed or misused is explained", async () => {
  const loading = (files, options) => () => load(writeTree({ ...TRAIN, ...files }), options);
  await refuses(loading({ "t10k-images-idx3-ubyte": IMAGES }), /Add t10k-labels-idx1-ubyte/);
  await refuses(loading({ "k-train-images-idx3-ubyte": IMAGES }), /several files of train images/);
  await refuses(loading({ "train-labels-idx1-ubyte": idx([1], [0]) }), /5 samples, .* 1 labels/);
  await refuses(loading({}, { partition: "column:a" }), /no columns/);
  await refuses(() => load(join(writeTree(TRAIN), "train-images-idx3-ubyte")), /Name its folder/);
});

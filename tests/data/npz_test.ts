import assert from "node:assert/strict";
import { join } from "node:path";
import { fromNumbers, tensor } from "../../lib/core/tensor.ts";
import { batches } from "../../lib/data/batches.ts";
import { labelCounts } from "../../lib/data/samples.ts";
import { ROOT, scratch } from "../support/covey.ts";
import { file, load, npz, range, refuses, shares, sites, values } from "./support.ts";

const X = tensor([[0, 1], [2, 3], [4, 5]]);
const Y = tensor([2, 0, 1], "int64");
const saved = (arrays) => file("d.npz", npz(arrays));
/** Loads a file whose test samples are its training samples. */
const both = (x, y, options) =>
  load(saved({ x_train: x, y_train: y, x_test: x, y_test: y }), options);

/** Three samples of this shape, counting up from 0. */
function ramp(...shape) {
  return fromNumbers(range(shape.reduce((a, b) => a * b, 3)), "float32", [3, ...shape]);
}

Deno.test("the digits load unscaled, as bytes in shared memory", async () => {
  const options = { input: [64], output: [10], clients: sites(20), partition: "dirichlet:0.5" };
  const data = await load(join(ROOT, "jobs/digits/app/digits.npz"), options);
  const { train, test, partition } = data;
  assert.deepEqual([train.x.shape, test.x.shape, data.heldOut], [[1437, 64], [360, 64], false]);
  assert.equal(train.x.dtype, "uint8");
  // scikit-learn: load_digits().data.sum()
  assert.equal([...train.x.data, ...test.x.data].reduce((a, b) => a + b), 561718);
  for (const { buffer } of [train.x.data, train.y.data, test.x.data, partition.indices]) {
    assert.ok(buffer instanceof SharedArrayBuffer);
  }
  // The class sizes that UCI publishes.
  const totals = range(10).map((c) => values(test.y).filter((y) => y === c).length);
  for (const counts of labelCounts(data)) counts.forEach((count, c) => totals[c] += count);
  assert.deepEqual(totals, [178, 182, 177, 183, 181, 182, 181, 179, 174, 180]);
});

Deno.test("a copy sent to a worker shares the samples", async () => {
  const data = await both(X, Y);
  structuredClone(data).train.x.data[0] = 7;
  assert.equal(data.train.x.data[0], 7);
});

Deno.test("NumPy's text labels are numbered in order, and an array can be the partition", async () => {
  const data = await load(join(ROOT, "tests/fixtures/data/text.npz"), { partition: "column:ward" });
  assert.deepEqual(data.classes, ["fig", "pear", "äpfel"]);
  assert.deepEqual([values(data.train.y), values(data.test.y)], [[1, 2, 0, 1, 0, 0], [2, 0]]);
  assert.deepEqual(values(data.train.x), range(12));
  assert.deepEqual(shares(data), [[1, 4, 5], [0, 2, 3]]);
  assert.deepEqual(labelCounts(data), [[2, 0, 1], [1, 2, 0]]);
});

Deno.test("integer, whole-float, column and one-hot labels give the same classes", async () => {
  const hot = [[0, 0, 1], [1, 0, 0], [0, 1, 0]];
  for (
    const y of [Y, tensor([2, 0, 1]), tensor([[2], [0], [1]]), tensor(hot), tensor(hot, "bool")]
  ) {
    const { train, classes } = await both(X, y);
    assert.deepEqual([train.y.dtype, train.y.shape, values(train.y)], ["int32", [3], [2, 0, 1]]);
    assert.deepEqual(classes, ["0", "1", "2"]);
  }
});

Deno.test("token ids reach an integer input, with a label for each token", async () => {
  for (const stored of ["uint16", "int64", "float32"]) {
    const [x, y] = [tensor([[7, 300], [0, 9]], stored), tensor([[1, 2], [0, 1]], stored)];
    const data = await both(x, y, { dtype: "int64", input: [null], output: [null, 3] });
    const [batch] = batches(data.train, undefined, { batchSize: 2 });
    assert.deepEqual(batch, {
      x: tensor([[7, 300], [0, 9]], "int64"),
      y: tensor([[1, 2], [0, 1]], "int32"),
    });
    assert.equal(labelCounts(data), undefined);
  }
});

Deno.test("64-bit integer features reach a float input", async () => {
  const { train } = await both(tensor([[-1, 2], [3, 4], [5, 6]], "int64"), Y);
  const [{ x }] = batches(train, undefined, { batchSize: 1 });
  assert.deepEqual(x, tensor([[-1, 2]]));
});

Deno.test("targets for mean squared error take the shape of the output", async () => {
  const data = await both(X, tensor([0.5, -1, 2], "float64"), { loss: "mse", output: [1] });
  const [{ y }] = batches(data.train, undefined, { batchSize: 3 });
  assert.deepEqual([y, data.classes], [tensor([[0.5], [-1], [2]]), undefined]);
  await refuses(() => both(X, Y, { loss: "mse" }), /shape \[\], but the model gives \[3\]/);
  await refuses(() => both(X, tensor([0, NaN, 1]), { loss: "mse", output: [1] }), /\[1\] is NaN/);
});

Deno.test("samples are reshaped where that has one meaning", async () => {
  const cases = [
    [[4, 4], [1, 4, 4], [1, 4, 4]],
    [[16], [1, 4, 4], [1, 4, 4]],
    [[4, 4, 1], [1, 4, 4], [1, 4, 4]],
    [[2, 3, 2], [12], [12]],
    [[2, 3], [1, null, null], [1, 2, 3]],
    [[2, 3], [null, 2, 3], [1, 2, 3]],
    [[6], [null, 2], [3, 2]],
    [[], [1], [1]],
  ];
  for (const [stored, input, expected] of cases) {
    const { train } = await both(ramp(...stored), Y, { input });
    assert.deepEqual([train.x.shape, values(train.x)], [[3, ...expected], values(ramp(...stored))]);
  }
});

Deno.test("samples that would be scrambled, or do not fit, are explained", async () => {
  const cases = [
    [[4, 4, 7], [7, 4, 4], /channels last, .*numpy\.moveaxis\(x, -1, 1\)/],
    [[9, 3], [3, 9], /channels last/],
    [[7, 5, 5], [5, 5, 7], /channels first, .*numpy\.moveaxis\(x, 1, -1\)/],
    [[2, 6], [3, 4], /x_train: a sample has the shape \[2, 6\], but the model takes \[3, 4\]/],
    [[16], [1, null, null], /takes \[1, any, any\]/],
    [[5], [2], /export a model for this data/],
  ];
  for (const [stored, input, message] of cases) {
    await refuses(() => both(ramp(...stored), Y, { input }), message);
  }
  const uneven = saved({ x_train: ramp(2), y_train: Y, x_test: ramp(4), y_test: Y });
  await refuses(() => load(uneven, { input: [null] }), /x_test: .* \[4\], but in .* \[2\]/);
});

Deno.test("features that the model cannot take are named", async () => {
  const cases = [
    [NaN, "float32", /d\.npz: x_train\[1, 0\] is NaN\. Replace missing/],
    [1e39, "float32", /beyond the range of float32/],
    [-1, "int64", /x_train\[1, 0\] is -1\. .* token ids, from 0/],
    [0.5, "int64", /is 0\.5\. The model takes int64/],
  ];
  for (const [value, dtype, message] of cases) {
    await refuses(
      () => both(tensor([[0, 1], [value, 3], [4, 5]], "float64"), Y, { dtype }),
      message,
    );
  }
});

Deno.test("labels that do not fit the model come with their remedy", async () => {
  const cases = [
    [[1, 2, 3], /y_train\[2\] is 3, but the model's classes are 0 to 2\. .* Subtract 1/],
    [[-1, 1, 1], /Number the 2 classes from 0/],
    [[0, 0.5, 1], /is 0\.5, which is no class.* mse/],
    [[0, NaN, 1], /is NaN\. Label it/],
    [[[0, 0, 1], [0, 1, 1], [1, 0, 0]], /y_train\[1, 2\]: this label is not one-hot/],
    [[[0, 1], [1, 0], [1, 0]], /shape \[2\], but the model gives \[3\]/],
    [[0, 1], /x_train has 3 samples, but .*y_train has 2 labels/],
  ];
  for (const [y, message] of cases) await refuses(() => both(X, tensor(y)), message);
  await refuses(() => both(X, Y, { output: [2] }), /Export a model with 3 outputs/);
  await refuses(() => both(X, Y, { output: [1] }), /two or more outputs/);
  await refuses(() => both(X, Y, { output: [null, 3] }), /classes of the shape \[any\]/);
});

Deno.test("without a test split, a seeded fifth of each class is held out", async () => {
  const x = tensor(range(50).map((i) => [i, i]));
  const path = saved({ x, y: tensor(range(50).map((i) => i < 40 ? 0 : 1)) });
  const { train, test, heldOut, infos, warnings } = await load(path);
  assert.deepEqual([heldOut, warnings], [true, []]);
  assert.match(infos[0], /20 % of the samples are held out/);
  assert.deepEqual(values(test.y), [0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
  assert.deepEqual([...values(train.x), ...values(test.x)].sort((a, b) => a - b), values(x));
  const other = await load(path, { partition: "labels:1", clients: sites(7) });
  assert.deepEqual(values(other.test.x), values(test.x));
  assert.notDeepEqual(values((await load(path, { seed: 1 })).test.x), values(test.x));
  assert.equal((await load(path, { loss: "mse", output: [1] })).test.count, 10);
  await refuses(() => load(saved({ x: tensor([[1, 2]]), y: tensor([0]) })), /one sample/);
});

Deno.test("missing arrays are named, with those that exist", async () => {
  await refuses(() => load(saved({ scans: X })), /no array x_train\. It holds scans/);
  await refuses(() => load(saved({ x_train: X, y_train: Y, x_test: X })), /no array y_test/);
  const path = saved({ x_train: X, y_train: Y, user: tensor([1]) });
  await refuses(() => load(path, { partition: "column:site" }), /no array site/);
  await refuses(() => load(path, { partition: "column:user" }), /\[1\], but there are 3/);
});

Deno.test("a path without data is refused, with the caller's hint", async () => {
  const missingHint = "Install the package.";
  await refuses(() => load(join(scratch(), "gone")), /gone: no such file or folder/);
  await refuses(() => load(join(scratch(), "gone"), { missingHint }), /Install the package\.$/);
  await refuses(() => load(scratch(), { missingHint }), /holds no data\. Install the package/);
  await refuses(() => load(file("d.h5", "HDF")), /Covey reads \.npz files, CSV/);
});

Deno.test("an image's channels move to the end where the model takes them", async () => {
  // Two pixels of three colours: the stored order is r g b r g b.
  for (const input of [[3, 1, 2], [3, null, null]]) {
    const { train, test } = await both(ramp(1, 2, 3), Y, { input });
    assert.deepEqual([train.x.shape, values(train.x).slice(0, 6)], [[3, 3, 1, 2], [
      0,
      3,
      1,
      4,
      2,
      5,
    ]]);
    assert.deepEqual(values(test.x).slice(12), [12, 15, 13, 16, 14, 17]);
  }
  const { train } = await both(ramp(2, 1, 5), Y, { input: [1, 5, 2] });
  assert.deepEqual(values(train.x).slice(0, 10), [0, 5, 1, 6, 2, 7, 3, 8, 4, 9]);
});

Deno.test("arrays are found by the usual spellings, and the others are named", async () => {
  const [x, y] = [tensor([[8, 9]]), tensor([1])];
  for (
    const names of [
      "x y test_x test_y",
      "X_train Y_train X_test Y_test",
      "trainX trainY testX testY",
      "xtrain ytrain xtest ytest",
      "train_images train_labels test_images test_labels",
      "training_data training_targets testing_data testing_targets",
    ]
  ) {
    const arrays = Object.fromEntries(names.split(" ").map((name, i) => [name, [X, Y, x, y][i]]));
    const { train, test, warnings } = await load(saved(arrays));
    assert.deepEqual([values(train.x), values(test.x), warnings], [range(6), [8, 9], []], names);
  }
  const path = saved({ x: X, y: Y, x_val: x, y_val: y, ids: Y });
  const { heldOut, warnings } = await load(path);
  assert.ok(heldOut);
  assert.match(warnings[0], /not used: x_val, y_val, ids\. .*test_split=validation/);
  assert.deepEqual(values((await load(path, { testSplit: "validation" })).test.x), [8, 9]);
});

Deno.test("each of several inputs takes the array with its name", async () => {
  const model = {
    input: { dtype: "float32", shape: [3] },
    inputs: [{ name: "ids", dtype: "int64", shape: [2] }, {
      name: "mask",
      dtype: "float32",
      shape: [],
    }],
    outputShape: [3],
  };
  const arrays = { mask_train: tensor([1, 0, 1], "uint8"), ids_train: X, y_train: Y };
  const path = saved({ ...arrays, ids_test: X, mask_test: Y, y_test: Y });
  const { train } = await load(path, { model });
  assert.deepEqual([train.x.shape, values(train.x)], [[3, 3], [0, 1, 1, 2, 3, 0, 4, 5, 1]]);
  const halves = saved({ ...arrays, ids_train: tensor([[0, 1], [2, 0.5], [4, 5]]) });
  await refuses(() => load(halves, { model }), /ids_train\[1, 1\] is 0\.5\. The model takes int64/);
  await refuses(() => load(saved({ ids: X, y: Y }), { model }), /no array mask_train/);
});

/** Scaling, missing values, categories and the other settings for tables as they come. */
import assert from "node:assert/strict";
import { tensor } from "../../lib/core/tensor.ts";
import { writeTree } from "../support/covey.ts";
import { batched, close, file, load, npz, range, refuses, values } from "./support.ts";

const split = (train, test, options) =>
  load(writeTree({ "train.csv": train, "test.csv": test }), options);
const rows = (...lines) => ["a,b,label", ...lines].join("\n");

Deno.test("scaling takes its statistics from the training samples alone", async () => {
  const cases = {
    standard: [[-1, 0, 1, 0], [7, 2]],
    minmax: [[0, 0, 1, 0], [4, 2]],
    unit: [[10 / 255, 5 / 255, 30 / 255, 5 / 255], [90 / 255, 7 / 255]],
    none: [[10, 5, 30, 5], [90, 7]],
  };
  for (const [scale, expected] of Object.entries(cases)) {
    const { train, test } = await split(rows("10,5,0", "30,5,1"), rows("90,7,0"), { scale });
    close([...batched(train), ...batched(test)], expected.flat());
    assert.equal(train.x.dtype, "uint8");
  }
});

Deno.test("held-out samples do not reach the statistics", async () => {
  const path = file("d.csv", rows(...range(40).map((i) => `${i * i},1e9,${i % 2}`)));
  const { train, partition, preprocessing } = await load(path, {
    scale: "standard",
    clientTest: 0.25,
  });
  const used = Array.from(partition.indices, (row) => train.x.data[2 * row]);
  assert.equal(used.length, 24);
  close(preprocessing.shift, [used.reduce((a, b) => a + b) / 24, 1e9]);
  assert.equal(preprocessing.divisor[1], 1);
});

Deno.test("a client may use statistics of its own, also for its own test samples", async () => {
  const folder = writeTree({
    "site-1/train.csv": rows("0,2,0", "2,?,1"),
    "site-1/test.csv": rows("3,,0"),
    "site-2/train.csv": rows("10,4,0", "30,6,1"),
    "test.csv": rows("30,NA,0"),
  });
  const data = await load(folder, { scale: "minmax", missing: "mean", statistics: "client" });
  close(batched(data.train), [0, 0, 1, 0, 0, 0, 1, 1]);
  // The common test file takes the pooled statistics: a from 0 to 30, and b from 2 to 6 with mean 4.
  close(batched(data.test), [1, 0.5, 1.5, 0]);
  assert.deepEqual(data.preprocessing.clients["site-2"], {
    fill: [20, 5],
    shift: [10, 4],
    divisor: [20, 2],
  });
});

Deno.test("an image is scaled by channel", async () => {
  const x = tensor([[[[0, 2]], [[10, 10]]], [[[0, 2]], [[30, 30]]]], "uint8");
  const y = tensor([0, 1]);
  const path = file("d.npz", npz({ x, y, x_test: x, y_test: y }));
  for (const input of [[2, 1, 2], [4]]) {
    const { train, preprocessing } = await load(path, { input, scale: "standard" });
    assert.deepEqual([batched(train), preprocessing.shift], [[-1, 1, -1, -1, -1, 1, 1, 1], [
      1,
      20,
    ]]);
  }
  await refuses(() => load(path, { input: [4], dtype: "int64", scale: "unit" }), /takes int64/);
});

Deno.test("missing values take the mean, or their samples are left out with a notice", async () => {
  const [train, test] = [rows("1,?,0", "3,4,1", ",8,2", "9,9,"), rows("n/a,1,0", "5,6,1")];
  const filled = await split(train, test, { missing: "mean" });
  assert.deepEqual([values(filled.train.x), values(filled.test.x)], [[1, 6, 3, 4, 2, 8], [
    2,
    1,
    5,
    6,
  ]]);
  const kept = await split(train, test, { missing: "drop" });
  assert.deepEqual([values(kept.train.x), values(kept.train.y), values(kept.test.x)], [
    [3, 4],
    [1],
    [5, 6],
  ]);
  assert.match(kept.infos.join(), /3 training samples of .*, 1 test sample of/);
  await refuses(() => split(rows("1,,0"), test, { missing: "mean" }), /column "b": .* no mean/);
  await refuses(
    () => split(rows("?,1,0", "1,1,7"), test, { missing: "drop" }),
    /line 3, column "label" is 7/,
  );

  const [x, y] = [tensor([[1, NaN], [3, 4], [5, 8]]), tensor([0, 1, NaN])];
  const path = file("d.npz", npz({ x, y, x_test: x, y_test: y }));
  assert.deepEqual(values((await load(path, { missing: "mean" })).test.x), [1, 4, 3, 4]);
  assert.deepEqual(values((await load(path, { missing: "drop" })).test.x), [3, 4]);
});

Deno.test("categories become one-hot features or numbers, in the place of their column", async () => {
  const text = "town,a,zone,label\nBern,5,10,0\nAarau,6,9,1";
  const features = async (input, categories) =>
    values((await split(text, text, { input, categories })).test.x);
  assert.deepEqual(await features([4], "onehot"), [0, 1, 5, 10, 1, 0, 6, 9]);
  assert.deepEqual(await features([4], undefined), [0, 1, 5, 10, 1, 0, 6, 9]);
  assert.deepEqual(await features([5], "zone"), [0, 1, 5, 0, 1, 1, 0, 6, 1, 0]);
  assert.deepEqual(await features([3], "ordinal:zone"), [1, 5, 1, 0, 6, 0]);
  await refuses(() => features([9], "onehot"), /shape \[4\].* town \(2 categories\), a, zone/);
  await refuses(() => features([4], "zome"), /Did you mean "zone"/);
});

Deno.test("one refusal lists every bad column, and its settings mend the table", async () => {
  const text = "name,age,town,doors,label\nAl,?,Bern,2,0\nBo,30,Chur,5more,1\nCy,40,?,4,1";
  const error = await split(text, text, { input: [6] }).catch((error) => error);
  for (
    const problem of ['"name": "Al"', 'line 2, column "age"', 'line 4, column "town"', '"5more"']
  ) {
    assert.ok(error.message.includes(problem), error.message);
  }
  assert.match(error.message, /drop=name,town\b.*missing=mean.*categories=onehot:doors/s);
  const options = { input: [6], drop: "name", categories: "onehot:doors", missing: "mean" };
  const { train } = await split(text, text, options);
  assert.deepEqual(values(train.x).slice(0, 6), [35, 1, 0, 1, 0, 0]);
  assert.deepEqual(values(train.x).slice(12), [40, 0.5, 0.5, 0, 1, 0]);
  await refuses(() => split(text, text, { drop: "nmae" }), /Did you mean "name"/);
});

Deno.test("UCI's files load with no header, and with periods after the test labels", async () => {
  const folder = writeTree({
    "adult.data": "39, Private, <=50K\n50, ?, >50K\n20, State-gov, >50K\n\n",
    "adult.test": "|1x3 Cross validator\n25, State-gov, <=50K.\n",
    "adult.names": "",
  });
  await refuses(() => load(folder), /header=false/);
  const data = await load(folder, { header: false, missing: "drop", input: [3], output: [2] });
  assert.deepEqual([values(data.train.x), values(data.test.x)], [[39, 1, 0, 20, 0, 1], [25, 0, 1]]);
  assert.deepEqual([data.classes, values(data.test.y), data.warnings], [
    ["<=50K", ">50K"],
    [0],
    [],
  ]);
});

Deno.test("a row of numbers is not taken for the header", async () => {
  const text = "1,0.5,0\n0,-2.5,7\n";
  await refuses(() => split(text, text, { label: "0" }), /line 1: reads like data.*header=false/);
  for (const label of ["0", "-3"]) {
    const { train } = await split(text, text, { label, header: false });
    assert.deepEqual([values(train.x), values(train.y)], [[0.5, 0, -2.5, 7], [1, 0]]);
  }
  const saved = "5.0e-01  2.0e+00 1.0e+00\n";
  assert.deepEqual(values((await split(saved, saved, { header: false })).train.x), [0.5, 2]);
  const counted = "0,1,2\n1,5,6";
  assert.deepEqual(values((await split(counted, counted, { label: "0" })).train.x), [5, 6]);
  assert.equal((await split(text, text, { label: "1", header: true })).train.count, 1);
});

Deno.test("rows that a column marks as test rows are not trained on", async () => {
  const text = "a,Usage,b,label\n1,Training,2,0\n3,PublicTest,4,1\n5,valid,6,1\n7,Training,8,1";
  const data = await load(file("d.csv", text));
  assert.deepEqual([values(data.train.x), values(data.test.x)], [[1, 2, 7, 8], [3, 4]]);
  assert.match(data.warnings[0], /1 row marked validation is not used/);
  for (
    const flagged of [
      "is_test,a,b,label\n0,1,2,0\n1,3,4,1",
      "isTrain,a,b,label\nTrue,1,2,0\nFalse,3,4,1",
    ]
  ) {
    const { train, test } = await load(file("d.csv", flagged));
    assert.deepEqual([values(train.x), values(test.x)], [[1, 2], [3, 4]]);
  }
  await refuses(() => load(file("d.csv", `${text}\n1,tset,1,1`)), /line 6.*"tset" is no split/);
});

Deno.test("a test table without labels is named, and samples are held out", async () => {
  const data = await split(rows("1,2,0", "3,4,1"), "a,b\n5,6");
  assert.ok(data.heldOut);
  assert.match(data.warnings[0], /test\.csv: has no labels/);
});

Deno.test("columns go to the inputs that they are named for", async () => {
  const inputs = [{ name: "x", dtype: "float32", shape: [1] }, {
    name: "ids",
    dtype: "int64",
    shape: [2],
  }];
  const model = { input: { dtype: "float32", shape: [3] }, inputs, outputShape: [2] };
  const text = "ids_0,age,ids_1,label\n7,10,8,0\n9,30,300,1";
  const { train } = await split(text, text, { model, scale: "standard" });
  assert.deepEqual(batched(train), [-1, 7, 8, 1, 9, 300]);
});

Deno.test("features far from unit scale get a notice, unless scale is given", async () => {
  const notice = async (text, options) =>
    (await split(text, text, options)).infos.find((line) => line.includes("unit scale"));
  assert.match(
    await notice(rows("1,50000,0", "2,70000,1")),
    /"b" runs from 50000 to 70000.*scale=standard/,
  );
  assert.ok(await notice(rows("1e-6,2e-6,0")));
  assert.equal(await notice(rows("1,-3,0", "2,16,1")), undefined);
  assert.equal(await notice(rows("1,50000,0"), { scale: "none" }), undefined);
});

Deno.test("a table in a code page is refused with the setting that reads it", async () => {
  const path = file("d.csv", Uint8Array.from(rows("1,2,café", "3,4,thé"), (c) => c.charCodeAt(0)));
  await refuses(() => load(path), /line 2 .* --set encoding=windows-1252/);
  assert.deepEqual((await load(path, { encoding: "windows-1252" })).classes, ["café", "thé"]);
});

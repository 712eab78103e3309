/** Data sets as their publishers' tools write them. `make.py` wrote the files and what they hold. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { gunzip } from "../../lib/formats/byte_source.ts";
import { InputError } from "../../lib/core/errors.ts";
import { createRandom } from "../../lib/core/random.ts";
import { testSamplesOf } from "../../lib/data/samples.ts";
import { readZip, writeZip } from "../../lib/formats/zip.ts";
import { joined } from "../formats/helpers.ts";
import { readJson, ROOT, writeTree } from "../support/covey.ts";
import { batched, close, file, load, range, refuses, shares, sites, values } from "./support.ts";

const at = (name) => join(ROOT, "tests/fixtures/data/formats", name);
const bytesOf = (name) => Deno.readFileSync(at(name));
const EXPECTED = readJson(at("expected.json"));
const all = ({ train, test }) => [...batched(train), ...batched(test)];
const RAW = { input: [5], output: [2], scale: "standard", missing: "mean", categories: "onehot" };

for (
  const name of [
    "table.csv.gz",
    "table-openpyxl.xlsx",
    "table-sheets.xlsx",
    ...["snappy", "zstd", "gzip", "brotli"].map((codec) => `table-${codec}.parquet`),
  ]
) {
  Deno.test(`${name} gives the features that pandas works out`, async () => {
    const data = await load(at(name), RAW);
    close(all(data), EXPECTED.table, 1e-5);
    assert.deepEqual([values(data.train.y), values(data.test.y)], [[0, 1, 0, 1], [1, 0]]);
    assert.match(data.warnings.at(-1), /"town", only test rows have "Chur"/);
  });
}

Deno.test("a cell is named by the sheet and the row that its program shows", async () => {
  await refuses(() => load(at("table-openpyxl.xlsx")), /xlsx, line 5, column "age": .* missing/);
  await refuses(() => load(at("table-sheets.xlsx")), /sheet "Train", line 3, column "age"/);
  await refuses(() => load(at("table-zstd.parquet")), /parquet, row 1, column "age"/);
  await refuses(() => load(at("table-sheets.xlsx"), { sheet: "Tarin" }), /Did you mean "Train"/);
  assert.match((await load(at("table-sheets.xlsx"), RAW)).warnings[0], /not used: "Notes"/);
});

Deno.test("Parquet's decimals and halves are numbers, and its dates are not", async () => {
  const types = bytesOf("types.parquet");
  const data = await load(writeTree({ "train.parquet": types, "test.parquet": types }));
  assert.deepEqual(values(data.train.x), [1.25, 0.5, -3.5, 2]);
  assert.match(data.warnings[0], /left out: day/);
});

Deno.test("Hugging Face's shards give images, and the names of their classes", async () => {
  const data = await load(at("hub"), { input: [3, 2, 3] });
  assert.deepEqual([data.train.x.dtype, all(data)], ["uint8", EXPECTED.hub]);
  assert.deepEqual([data.classes, values(data.train.y)], [["cat", "ant", "bee"], [2, 0, 1, 1]]);
  assert.match(data.infos.join(), /columns are not used: writer/);
});

Deno.test("lists go to the inputs of their names, and hidden labels are not tested on", async () => {
  const inputs = ["input_ids", "attention_mask"].map((name) => ({
    name,
    dtype: "int64",
    shape: [null],
  }));
  const model = { input: { dtype: "int64", shape: [null] }, inputs, outputShape: [3] };
  const data = await load(at("tokens"), { model, testSplit: "validation" });
  assert.deepEqual(batched(data.train), [101, 30000, 0, 1, 1, 0, 7, 0, 0, 1, 0, 0]);
  assert.match((await load(at("tokens"), { model })).warnings.join(), /only the label -1/);
  await refuses(() => load(at("ragged.parquet")), /row 1, column "ids": has the shape \[1\]/);
  await refuses(() => load(at("tokens")), /does not show which columns .* drop=NAMES/);
});

Deno.test("images take the model's size and colours, as Pillow gives them", async () => {
  for (const [input, mode] of [[[3, 4, 6], "RGB"], [[1, 4, 6], "L"], [[4, 6], "L"]]) {
    const data = await load(at("images"), { input, output: [2] });
    close(all(data), EXPECTED[mode], 1);
    assert.deepEqual([data.classes, data.warnings], [["bird", "train"], []]);
    assert.deepEqual([values(data.train.y), values(data.test.y)], [[0, 0, 0, 0, 1, 1, 1, 1], [1]]);
  }
  const { train } = await load(at("images"), { input: [4, 6, 3] });
  const first = range(72).map((i) => EXPECTED.RGB[4 * 72 + i % 3 * 24 + Math.floor(i / 3)]);
  assert.deepEqual(values(train.x).slice(4 * 72, 5 * 72), first);
  assert.equal((await load(at("images/train"), { input: [25] })).test.count, 2);
});

Deno.test("sites may have class folders, and 16 bits stay", async () => {
  const deep = bytesOf("deep.png");
  const names = ["a/train/x", "a/test/x", "b/x", "b/y"];
  const tree = Object.fromEntries(names.map((name) => [`${name}/1.png`, deep]));
  const options = { input: [1, null, null], partition: "auto" };
  const data = await load(writeTree({ ...tree, "b/y/2.bmp": "" }), options);
  assert.deepEqual([shares(data), values(data.test.x)], [[[0], [1, 2]], [0, 300, 40000, 65535]]);
  assert.match(data.warnings[0], /not used: .*2\.bmp/);
  await refuses(() => load(writeTree({ "1.png": deep })), /subfolder with its name/);
});

Deno.test("an image that is cut short, foreign or vast is named", async () => {
  const [png, jpeg] = ["large.png", "photo.JPEG"].map((it) => bytesOf(`images/train/train/${it}`));
  const vast = png.slice().fill(127, 16, 24);
  for (
    const [content, message] of [
      [png.subarray(0, 200), /cannot be decoded/],
      [jpeg.subarray(0, jpeg.length - 60), /cannot be decoded/],
      [jpeg.subarray(0, 100), /cannot be decoded/],
      [jpeg.subarray(0, 300), /cannot be decoded/],
      [bytesOf("cmyk.jpg"), /CMYK/],
      ["<html>", /neither PNG nor JPEG/],
      [vast, /pixels, and the limit is/],
      [bytesOf("deep.png"), /has 16 bits/],
    ]
  ) {
    const folder = writeTree({ "a/1.jpg": jpeg, "b/2.png": content });
    await refuses(
      () => load(folder, { input: [3, 2, 2] }),
      new RegExp(`2\\.png: .*${message.source}`),
    );
  }
  assert.equal(Deno.exitCode, 0);
});

Deno.test("MedMNIST's archive and a folder of arrays load with their channels first", async () => {
  for (const name of ["medmnist.npz", "arrays"]) {
    const data = await load(at(name), { input: [3, 2, 5] });
    assert.deepEqual([all(data), values(data.train.y)], [EXPECTED.medmnist, [0, 2]]);
    assert.equal(/val_images, val_labels/.test(data.warnings.join()), name !== "arrays");
  }
  await refuses(() => load(at("arrays/X_train.npy")), /Name its folder/);
});

Deno.test("CIFAR's batches are joined, with fine or coarse labels", async () => {
  const record = (labels, first) =>
    Uint8Array.of(...labels, ...range(3072).map((i) => first + (i >> 10)));
  const ten = await load(
    writeTree({
      "cifar-10-batches-bin/data_batch_1.bin": joined([record([1], 10), record([0], 20)]),
      "cifar-10-batches-bin/data_batch_2.bin": record([2], 30),
      "cifar-10-batches-bin/test_batch.bin": record([1], 40),
      "cifar-10-batches-bin/batches.meta.txt": "airplane\nautomobile\nbird\n\n",
    }),
    { input: [32, 32, 3] },
  );
  assert.deepEqual([values(ten.train.y), ten.classes], [[1, 0, 2], [
    "airplane",
    "automobile",
    "bird",
  ]]);
  assert.deepEqual([values(ten.train.x).slice(3070, 3075), ten.warnings], [
    [11, 12, 20, 21, 22],
    [],
  ]);

  const hundred = writeTree({ "train.bin": record([4, 77], 1), "test.bin": record([0, 9], 5) });
  for (const [label, expected] of [[undefined, 77], ["coarse", 4]]) {
    const { train, test } = await load(hundred, { input: [3, 32, 32], output: [100], label });
    assert.deepEqual([values(train.y), test.x.data[0], test.x.data[3071]], [[expected], 5, 7]);
  }
  await refuses(() => load(writeTree({ "data_batch_1.bin": "short" })), /Download it again/);
});

const leaf = (users) =>
  JSON.stringify({
    users: Object.keys(users),
    num_samples: Object.values(users).map(({ y }) => y.length),
    user_data: users,
  });

Deno.test("LEAF's users are the clients, each with its own test samples", async () => {
  const folder = writeTree({
    "data/train/all_data_0_niid_0_keep_0_train_9.json": leaf({
      f10: { x: [[1, 2], [3, 4]], y: [0, 1] },
    }),
    "data/train/all_data_1_niid_0_keep_0_train_9.json": leaf({ f9: { x: [[5, 0.5]], y: [2] } }),
    "data/test/all_data_0_niid_0_keep_0_test_9.json": leaf({ f10: { x: [[7, 8]], y: [1] } }),
    "data/all_data/all_data_0.json": leaf({ f9: { x: [[0, 0]], y: [0] } }),
    "meta.json": '{"name": "femnist"}',
  });
  for (const partition of ["auto", "users", "files", "column:user"]) {
    const data = await load(folder, { partition });
    assert.deepEqual([values(data.train.x), shares(data)], [[1, 2, 3, 4, 5, 0.5], [[2], [0, 1]]]);
    assert.deepEqual([0, 1].map((i) => testSamplesOf(data, i)?.rows.length), [undefined, 1]);
    assert.match(data.warnings.join(), /^[^,]*not used: data.all_data\.$/);
  }
  assert.match((await load(folder, { clients: sites(3) })).infos.join(), /users are pooled/);
});

Deno.test("LEAF's Shakespeare has LEAF's ids, and its CelebA names images", async () => {
  const both = (users, others) =>
    writeTree({ "train/a.json": leaf(users), "test/a.json": leaf(users), ...others });
  const options = { dtype: "int64", input: [3], output: [80] };
  const { train } = await load(both({ KING: { x: ["A z"], y: ["}"] } }), options);
  assert.deepEqual([batched(train), values(train.y)], [[25, 1, 78], [79]]);
  const faces = both({ 1: { x: ["1.png"], y: [1] } }, {
    "raw/img_align_celeba/1.png": bytesOf("deep.png"),
  });
  assert.deepEqual(values((await load(faces, { input: [2, 2] })).train.x), [0, 300, 40000, 65535]);
  await refuses(() => load(both({ u: { x: [[1, 2], [3]], y: [0, 0] } })), /x\[1\] of the user "u"/);
  await refuses(() => load(both({ u: { x: [[1, 2]], y: [] } })), /user "u" lacks/);
  await refuses(() => load(file("a.json", '{"users": [')), /is not valid JSON/);
});

Deno.test("what would unpack to too much is refused", async () => {
  await refuses(
    () => gunzip(gzipSync(new Uint8Array(1e6)), "f", 1e5),
    /unpacks to more than 100000/,
  );
  const parts = readZip(bytesOf("table-openpyxl.xlsx"), "f").map(({ name, read }) => {
    const xml = new TextDecoder().decode(read()).replace('r="G9"', 'r="XFD999999"');
    return [name, [new TextEncoder().encode(xml)]];
  });
  await refuses(() => load(file("d.xlsx", joined(writeZip(parts)))), /cells, and the limit is/);
});

Deno.test("a cut or mutated file loads or is refused, and never crashes", async () => {
  const random = createRandom(1);
  for (
    const name of ["table.csv.gz", "table-snappy.parquet", "table-sheets.xlsx", "medmnist.npz"]
  ) {
    const options = name === "medmnist.npz" ? { input: [3, 2, 5] } : RAW;
    for (const i of range(24)) {
      const bytes = bytesOf(name);
      const place = Math.floor(random() * bytes.length);
      bytes[place] ^= 1 << i % 8;
      await load(file(name, i % 4 ? bytes : bytes.subarray(0, place)), options).catch((error) => {
        if (!(error instanceof InputError)) throw error;
      });
    }
  }
});

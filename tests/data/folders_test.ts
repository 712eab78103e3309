/** Which files of a folder are trained on, which are tested on, and which client holds them. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { samplesOf, testSamplesOf } from "../../lib/data/samples.ts";
import { parseSplitName } from "../../lib/data/splits.ts";
import { encodeNpy } from "../../lib/formats/tensors/npy.ts";
import { writeTree } from "../support/covey.ts";
import { load, npz, range, refuses, sites, values } from "./support.ts";

/** A table whose samples are told apart by their first feature. */
const table = (...ids) => ["a,b,label", ...ids.map((id) => `${id},0,${id % 2}`)].join("\n");
const idsOf = ({ x }, rows = range(x.shape[0])) => Array.from(rows, (row) => x.data[2 * row]);
const trained = (data, count = 2) => range(count).map((i) => idsOf(data.train, samplesOf(data, i)));
const tested = (data, count = 2) =>
  range(count).map((i) => testSamplesOf(data, i)).map((it) => it && idsOf(it.samples, it.rows));
const npy = (array) => new Uint8Array(encodeNpy(tensor(array)).flatMap((part) => [...part]));

const LAYOUTS = {
  "a subfolder for each site": "site-1/train site-1/test site-2/train site-2/test",
  "sites of any name": "h9/data h9/test_data h10/Training h10/TestSet",
  "split folders within sites": "a/train/0 a/test/0 b/train/0 b/test/0",
  "site files within split folders": "train/site-1 test/site-1 train/site-2 test/site-2",
  "the split before the site": "train_site-1 test_site-1 train_site-2 test_site-2",
  "a folder that unpacking added": "d/site-1/train d/site-1/test d/site-2/train d/site-2/test",
};
for (const [how, names] of Object.entries(LAYOUTS)) {
  Deno.test(`with ${how}, each client has its own training and test samples`, async () => {
    const contents = [table(1, 2), table(3), table(4, 5, 6), table(7, 8)];
    const folder = writeTree(
      Object.fromEntries(names.split(" ").map((name, i) => [`${name}.csv`, contents[i]])),
    );
    for (const partition of ["auto", "files"]) {
      const data = await load(folder, { partition });
      assert.deepEqual([trained(data), tested(data)], [[[1, 2], [4, 5, 6]], [[3], [7, 8]]]);
      assert.deepEqual([idsOf(data.test).sort(), data.warnings], [[3, 7, 8], []]);
    }
  });
}

const MIXED = {
  "site-1/data.npz": npz({
    x: tensor([[1, 0]]),
    y: tensor([0]),
    x_test: tensor([[2, 0]]),
    y_test: tensor([1]),
  }),
  "site-2/x.npy": npy(range(10).map((i) => [10 + i, 0])),
  "site-2/y.npy": npy(range(10).map((i) => i % 2)),
  "site-2/val.csv": table(30),
  "test.csv": table(40),
  "summary.csv": "site,size\n1,1",
};

Deno.test("sites may differ in format, and a shared test file is no client's own", async () => {
  const data = await load(writeTree(MIXED));
  assert.deepEqual(trained(data), [[1], range(10).map((i) => 10 + i)]);
  assert.deepEqual([tested(data), idsOf(data.test)], [[[2], undefined], [2, 40]]);
  assert.match(data.warnings.join(), /not used: site-2.val\.csv, summary\.csv\./);
});

Deno.test("a client without a test file holds samples out, and does not train on them", async () => {
  const data = await load(writeTree(MIXED), { clientTest: 0.3 });
  const [[own, held], [, kept]] = [tested(data), trained(data)];
  assert.deepEqual([own, held.length], [[2], 3]);
  assert.deepEqual([...held, ...kept].sort(), range(10).map((i) => 10 + i));
});

Deno.test("a partition of its own pools the sites' folders, and says so", async () => {
  const folder = writeTree({
    "a/train.csv": table(1, 2),
    "b/train.csv": table(3, 4),
    "test.csv": table(5),
  });
  const data = await load(folder, { partition: "labels:1" });
  assert.deepEqual(trained(data), [[2, 4], [1, 3]]);
  assert.match(data.infos.join(), /a, b are pooled/);
});

Deno.test("a test file is never trained on, however it is spelled", async () => {
  for (
    const names of [
      "train_data.csv test_data.csv",
      "TrainingSet.csv TestingSet.csv",
      "mnistTrain2.tsv mnistTest2.tsv",
      "trainset.csv holdout.csv",
      "adult.data adult.test",
      "datatraining.csv datatest2.csv",
      "mnist.csv mnisttest.csv",
      "trainfiles/a.csv testfiles/a.csv",
      "data.csv test/part.csv",
      "train/a.csv train/a_test.csv",
    ]
  ) {
    const [train, test] = names.split(" ");
    const folder = writeTree({ [train]: table(1, 2), [test]: table(3) });
    for (const partition of ["iid", "files"]) {
      const data = await load(folder, { partition, clients: sites(1) });
      assert.deepEqual([idsOf(data.train), idsOf(data.test)], [[1, 2], [3]], names);
    }
  }
  for (const name of ["latest", "contest", "strain", "valencia", "dev1", "testa"]) {
    assert.equal(parseSplitName(name).split, undefined, name);
  }
  await refuses(() => load(writeTree({ "train_test_split.csv": table(1) })), /two splits/);
});

Deno.test("shards are joined, and whatever else may be data is named", async () => {
  const data = await load(writeTree({
    "data/train-00000-of-00002.csv": table(1),
    "data/train-00001-of-00002.csv": table(2),
    "data/test-00000-of-00001.csv": table(3),
    "data/validation-00000-of-00001.csv": table(4),
    "data/extra.pkl": "",
    "data/old/train.csv": table(5),
    "README.md": "",
  }));
  assert.deepEqual([idsOf(data.train), idsOf(data.test)], [[1, 2], [3]]);
  assert.match(data.warnings[0], /extra\.pkl, data.old, data.validation-.* test_split=validation/);
});

Deno.test("test_split chooses what the model is tested on", async () => {
  const folder = writeTree({ "train.csv": table(1, 2), "dev.csv": table(3), "test.csv": table(4) });
  const data = await load(folder, { testSplit: "validation" });
  assert.deepEqual(values(data.test.x), [3, 0]);
  assert.match(data.warnings[0], /not used: test\.csv\.$/);
  assert.ok((await load(folder, { testSplit: "none" })).heldOut);
  assert.match((await load(join(folder, "train.csv"))).warnings[0], /test\.csv beside it is not/);
});

Deno.test("naming one split's folder gets a notice of the other", async () => {
  const folder = writeTree({ "train/a.csv": table(1, 2), "test/a.csv": table(3, 4) });
  assert.match((await load(join(folder, "train"))).warnings[0], /test beside it is not used/);
  assert.match((await load(join(folder, "test"))).infos[0], /named as test data, but the clients/);
});

Deno.test("a pickle is never opened", async () => {
  const folder = writeTree({ "cifar/data_batch_1": "", "cifar/test_batch": "", "d.pkl": "" });
  await refuses(() => load(join(folder, "cifar")), /never opens one\. Download CIFAR's binary/);
  await refuses(() => load(join(folder, "d.pkl")), /never opens one\. Save the samples/);
});

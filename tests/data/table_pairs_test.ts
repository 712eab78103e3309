/** Features and labels in tables of their own, as pandas and NumPy save them. */
import assert from "node:assert/strict";
import { writeTree } from "../support/covey.ts";
import { load, refuses, shares, values } from "./support.ts";

const [X, Y] = ["a,b\n1,2\n3,4", "target\n2\n0"];
const pair = (x, y, options) =>
  load(
    writeTree({ "X_train.csv": x, "y_train.csv": y, "X_test.csv": x, "y_test.csv": y }),
    options,
  );

function assertLoaded({ train, test, heldOut }, about) {
  const found = [train, test].flatMap(({ x, y }) => [values(x), values(y)]);
  assert.deepEqual([...found, heldOut], [[1, 2, 3, 4], [2, 0], [1, 2, 3, 4], [2, 0], false], about);
}

Deno.test("a pair of tables loads with any usual header and index", async () => {
  for (
    const [x, y, options] of [
      [X, Y],
      [X, "\uFEFFdiagnosis\r\n2\r\n0\r\n"],
      ["0,1\n1,2\n3,4", "0\n2\n0"],
      [",a,b\n7,1,2\n5,3,4", ",outcome\n7,2\n5,0"],
      [",0,1\n7,1,2\n5,3,4", ",0\n7,2\n5,0"],
      ["name,a,b\np,1,2\nq,3,4", "name,outcome\np,2\nq,0"],
      [X, "patient_id;outcome\n8;2\n9;0"],
      [X, "u,v,w\n0,0,1\n1,0,0"],
      [X, "u,v\n1,2\n1,0", { label: "v" }],
      ["1.0e+00,2.0e+00\n3.0e+00,4.0e+00", "2.0e+00\n0.0e+00", { header: false }],
      ["a,target,b\n1,2,2\n3,0,4", Y, { drop: "target" }],
      [`${X}\n5,6\n,8`, `${Y}\nNaN\n1`, { missing: "drop" }],
    ]
  ) assertLoaded(await pair(x, y, options), `${x}\n${y}`);
  const { classes, infos, warnings } = await pair(X, "species\ndog\ncat", { output: [2] });
  assert.deepEqual([classes, warnings], [["cat", "dog"], []]);
  assert.match(infos[0], /y_train\.csv: .*the label is "species"/);
});

Deno.test("the tables of a pair are found by their names", async () => {
  for (
    const [x, y] of [
      ["train_features", "train_labels"],
      ["trainX", "trainy"],
      ["iris_train_data", "iris_train_target"],
      ["train/X", "train/y"],
    ]
  ) {
    const files = ["train", "test"].flatMap((split) =>
      [[x, X], [y, Y]].map(([name, text]) => [`${name.replace("train", split)}.csv`, text])
    );
    const data = await load(writeTree(Object.fromEntries(files)));
    assertLoaded(data, x);
    assert.deepEqual(data.warnings, []);
  }
  assert.ok((await load(writeTree({ "X.csv": X, "y.csv": Y }))).heldOut);

  const contest = { "X_train.csv": X, "y_train.csv": Y, "X_test.csv": X };
  const { warnings } = await load(writeTree({ ...contest, "X_val.csv": X, "y_val.csv": Y }));
  assert.match(warnings.join("\n"), /X_val\.csv, y_val\.csv\..*\n.*X_test\.csv: has no labels/);
});

Deno.test("each site may have a pair", async () => {
  for (const between of ["_", "/"]) {
    const files = [["site-1", X, Y], ["site-2", "a,b\n5,6", "target\n1"]].flatMap(([site, x, y]) =>
      ["train", "test"].flatMap((split) => [
        [`${site}${between}X_${split}.csv`, x],
        [`${site}${between}y_${split}.csv`, y],
      ])
    );
    const data = await load(writeTree(Object.fromEntries(files)));
    assert.deepEqual([shares(data), values(data.train.y)], [[[0, 1], [2]], [2, 0, 1]]);
  }
});

Deno.test("a pair whose rows may not match is refused", async () => {
  for (
    const [x, y, pattern] of [
      [X, `${Y}\n1\n1`, /y_train\.csv: has 4 rows, but .*X_train\.csv has 2\. [^.]*\.$/],
      [X, "2\n0", /first line of .*y_train\.csv is data/],
      ["1.5,2\n3,4\n5,6", "0\n1\n2", /X_train\.csv, line 1: reads like data/],
      [",a,b\n7,1,2\n5,3,4", ",y\n5,0\n7,2", /y_train\.csv, line 2.*"5", but .*X_train.*"7"/],
      ["a,target\n1,2\n3,0", Y, /X_train\.csv: .*"target", which is the label.*drop=target/],
      [X, "target\n1\nNaN", /y_train\.csv, line 3, column "target": the value is missing/],
      [X, "target\n1\n7", /y_train\.csv, line 3, column "target" is 7/],
    ]
  ) await refuses(() => pair(x, y), pattern);
});

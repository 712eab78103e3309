import assert from "node:assert/strict";
import { join } from "node:path";
import { zeros } from "../../lib/core/tensor.ts";
import { describeSamples } from "../../lib/data/describe.ts";
import { writeWeights } from "../../mod.ts";
import { scratch, writeTree } from "../support/covey.ts";

async function shapesIn(path, more = {}) {
  const options = { path, partition: "iid", clients: ["a"], seed: 0, loss: "mse", ...more };
  const found = await describeSamples(options);
  return Object.fromEntries(found.map(({ name, shape }) => [name, shape]));
}

Deno.test("each training array but the labels could be an input", async () => {
  const path = join(scratch(), "a.npz");
  await writeWeights(path, {
    train_images: zeros("uint8", [2, 4, 4]),
    test_images: zeros("uint8", [1, 4, 4]),
    mask_train: zeros("bool", [2, 5]),
    y_train: zeros("int64", [2]),
  });
  assert.deepEqual(await shapesIn(path), { x: [4, 4], images: [4, 4], mask: [5] });
});

Deno.test("a table is one input after its settings, or one for each name", async () => {
  const table =
    "ids_0,ids_1,colour,note,site,label\n1,2,red,a,p,0\n3,4,blue,b,q,1\n5,6,tan,c,q,1\n";
  const path = join(writeTree({ "a.csv": table }), "a.csv");
  const settings = { drop: "note", categories: "onehot", partition: "column:site" };
  assert.deepEqual(await shapesIn(path, settings), { x: [5], ids: [2], colour: [] });
});

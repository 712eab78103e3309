import assert from "node:assert/strict";
import { axisArguments, cellsOf, parseAxes } from "../../lib/sweep/grid.ts";
import { fc } from "../support/fast_check.ts";

const valuesOf = (text) => parseAxes([["k", text]])[0][1];

Deno.test("commas part values, except within JSON", () => {
  assert.deepEqual(valuesOf("0.1, 2,true,null,dirichlet:0.5"), [
    0.1,
    2,
    true,
    null,
    "dirichlet:0.5",
  ]);
  assert.deepEqual(valuesOf('[32],[64,[1,2]],{"a":1,"b":"},"}'), [[32], [64, [1, 2]], {
    a: 1,
    b: "},",
  }]);
  assert.deepEqual(valuesOf(String.raw`"a,b","\",",c,"","1"`), ["a,b", '",', "c", "", "1"]);
  assert.deepEqual(valuesOf(`it's,5" disk,a[0`), ["it's", '5" disk', "a[0"]);
});

Deno.test("a list that is surely a slip is refused", () => {
  for (
    const [text, message] of [
      ["1,,2", /--set k: has an empty value/],
      ["1,", /empty value/],
      ["0.1,0.10", /lists 0.1 twice/],
      ["1,[2,3", /\[2,3 lacks its closing bracket/],
      ['"a,b', /closing quote/],
    ]
  ) assert.throws(() => valuesOf(text), { name: "InputError", message });
  assert.throws(() => parseAxes([["k", "1"], ["k", "2"]]), /given twice/);
  assert.throws(() => cellsOf([["k", [1, 2]]], 5001), /10002 runs, and the limit is 10000/);
});

Deno.test("cells are every combination, named by what varies, in folders that ignore order", () => {
  const cells = cellsOf([["lr", [0.1, -1]], ["n", [5]], ["algo", ["a", "b"]]], 1);
  assert.deepEqual(cells.map(({ label, folder }) => [label, folder]), [
    ["lr=0.1, algo=a", "algo=a,lr=0.1,n=5"],
    ["lr=0.1, algo=b", "algo=b,lr=0.1,n=5"],
    ["lr=-1, algo=a", "algo=a,lr=-1,n=5"],
    ["lr=-1, algo=b", "algo=b,lr=-1,n=5"],
  ]);
  assert.deepEqual(cells[2].set, { lr: -1, n: 5, algo: "a" });
  assert.deepEqual(cellsOf([], 1), [{
    set: {},
    label: "default",
    assignments: [],
    folder: "default",
  }]);
});

const text = fc.string({ unit: fc.constantFrom(...`aA1./\\:,="[]{} é\n-`), maxLength: 4 });
const values = fc.uniqueArray(
  fc.oneof(text, fc.integer(), fc.array(text), text.map((it) => "x".repeat(300) + it)),
  { minLength: 1, selector: JSON.stringify },
);

Deno.test("any values get safe folders that differ, even where case is ignored", async () => {
  await fc.assert(
    fc.property(fc.constantFrom("k", "../K", "-k"), values, (key, values) => {
      const folders = cellsOf([[key, values]], 1).map(({ folder }) => folder);
      assert.equal(new Set(folders).size, values.length);
      for (const folder of folders) assert.match(folder, /^[a-z_][a-z\d_.=,+@-]{0,120}(?<!\.)$/);
    }),
    { seed: 1, numRuns: 300 },
  );
});

Deno.test("the command in a sweep's report gives the same values again", async () => {
  await fc.assert(
    fc.property(values, (values) => {
      const [, argument] = axisArguments([["k", values]]);
      assert.deepEqual(valuesOf(argument.slice("k=".length)), values);
    }),
    { seed: 1, numRuns: 300 },
  );
});

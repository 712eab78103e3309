/** The data settings, from the command line to what a run saves. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { DIGITS, run } from "../support/jobs.ts";
import { nvflare, NVFLARE_PYTHON, testNeeding } from "../support/needs.ts";
import { batched, close, file, load, range } from "./support.ts";

/** 62 numbers and a column of two categories make the 64 features of the digits model. */
function table(count) {
  const row = (i) =>
    `n${i},${range(62).map((k) => i === 1 && k === 0 ? "?" : 1000 * i)},${"uv"[i % 2]},${i % 2}`;
  return [`name,${range(62).map((k) => `x${k}`)},kind,label`, ...range(count).map(row)].join("\n");
}
const data = writeTree({
  "north/train.csv": table(3),
  "north/test.csv": table(1),
  "south/train.csv": table(5),
});
const set = { data, drop: "name", categories: "onehot", missing: "mean", scale: "minmax" };

Deno.test("check prints the samples, their shape, the classes and the clients' sizes", async () => {
  const flags = Object.entries(set).flatMap(([name, value]) => ["--set", `${name}=${value}`]);
  const { stdout, stderr } = await covey(["check", DIGITS, "-n", "2", ...flags], {
    cwd: scratch(),
  });
  for (
    const line of [
      /8 training and 1 test samples/,
      /shape \[64\]/,
      /2 classes, with their training samples: 0 \(5\), 1 \(3\)/,
      /Training samples: site-1 has 3, site-2 has 5/,
      /own: site-1 has 1, site-2 has 0/,
    ]
  ) assert.match(stdout, line, stdout + stderr);
});

Deno.test("a run saves how raw rows become the model's input", async () => {
  const { workspace } = await run(DIGITS, {
    nClients: 2,
    inline: true,
    set: { ...set, rounds: 1 },
  });
  const saved = readJson(join(workspace, "server/simulate_job/models/preprocessing.json"));
  assert.deepEqual(saved.columns.at(-1), { name: "kind", categories: ["u", "v"], oneHot: true });
  // x0 is 0, 2000, 0, 2000, 3000 and 4000 where it is not missing.
  assert.deepEqual([saved.version, saved.fill[0], saved.shift[0]], [1, 11_000 / 6, 0]);
  assert.deepEqual(saved.divisor.slice(-3), [4000, 1, 1]);
});

Deno.test("augmented training changes the model, whatever the number of threads", async () => {
  const weights = async (options, augment) =>
    (await run(DIGITS, { nClients: 3, ...options, set: { rounds: 1, epochs: 1, augment } }))
      .weights;
  const inline = await weights({ inline: true }, "crop:1");
  assert.deepEqual(await weights({ threads: 2 }, "crop:1"), inline);
  assert.notDeepEqual(await weights({ inline: true }, null), inline);
});

testNeeding(
  nvflare("pandas"),
  "the manual's code gives raw rows the features of the run",
  async () => {
    const [, code] = /```python\n(.*?)```/s.exec(
      Deno.readTextFileSync(join(ROOT, "docs/tables.md")),
    );
    const path = join(ROOT, "tests/fixtures/data/formats/table.csv.gz");
    for (const [categories, width] of [["onehot:age", 7], ["ordinal", 4]]) {
      const options = { input: [width], categories, missing: "mean", scale: "standard" };
      const { train, test, preprocessing } = await load(path, options);
      const saved = file("preprocessing.json", JSON.stringify(preprocessing));
      const call =
        "import sys; print(features(pd.read_csv(sys.argv[1]), sys.argv[2]).ravel().tolist())";
      const command = new Deno.Command(NVFLARE_PYTHON, {
        args: ["-c", code + call, path, saved],
        stderr: "inherit",
      });
      const expected = JSON.parse(new TextDecoder().decode((await command.output()).stdout));
      close([...batched(train), ...batched(test)], expected, 1e-5);
    }
  },
);

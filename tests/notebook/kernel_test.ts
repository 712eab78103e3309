/** Notebooks on Deno's real kernel, with Covey imported over HTTP. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { PYTHON, python, testNeeding } from "../support/needs.ts";

function serveCovey() {
  return Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    (request) =>
      Deno.readFile(join(ROOT, new URL(request.url).pathname))
        .then((bytes) => new Response(bytes), () => new Response(null, { status: 404 })),
  );
}

const code = (source) => ({
  cell_type: "code",
  id: crypto.randomUUID(),
  metadata: {},
  execution_count: null,
  outputs: [],
  source,
});
const text = (lines) => [lines].flat().join("");

/** Runs the example, then `cells`. `onUpdate` gets each display as the kernel sends it. */
async function runNotebook(folder, cells, onUpdate) {
  await using server = serveCovey();
  const notebook = readJson(ROOT, "examples", "least_squares.ipynb");

  for (const cell of notebook.cells) cell.outputs &&= [];
  notebook.cells.push(...cells);
  const url = `http://127.0.0.1:${server.addr.port}/mod.ts`;
  writeTree({ "test.ipynb": JSON.stringify(notebook).replaceAll("../mod.ts", url) }, folder);
  const args = [
    join(ROOT, "tools", "run_notebook.py"),
    join(folder, "test.ipynb"),
    Deno.execPath(),
  ];
  const child = new Deno.Command(PYTHON, { args, stdout: "piped", stderr: "null" }).spawn();
  let rest = "";
  for await (const chunk of child.stdout.pipeThrough(new TextDecoderStream())) {
    const lines = (rest + chunk).split("\n");
    rest = lines.pop();
    for (const line of lines) onUpdate(JSON.parse(line).data);
  }
  await child.status;
  return readJson(folder, "test.ipynb").cells;
}

const FLOOD = `for (let i = 0; i < 50; i++) {
  Deno.jupyter.broadcast("display_data", { data: { "text/plain": \`\${i}\` }, metadata: {} });
}`;

testNeeding(python("nbclient"), "a notebook runs its own executor", async (t) => {
  const folder = scratch();
  const updates = [];
  const cells = await runNotebook(folder, [
    // So many outputs are still in the kernel's queue when it says that the cell has ended.
    code(`${FLOOD} "value"`),
    code(`${FLOOD} throw new RangeError()`),
    // The last round goes on only once the test has seen the progress of the one before.
    code(`await simulate({ job: "hello-numpy-sag", workspace: "live", executor: {
      async execute({ weights, round }) {
        while (round === 2 && !await Deno.stat("seen").catch(() => {})) {
          await new Promise((resolve) => setTimeout(resolve, 20));
        }
        return { weights, metrics: { "<u>&": 10 + round } };
      },
    } })`),
    code(`await simulate({ job: "hello-numpy-sag", workspace: "failed", executor: {
      execute({ weights, round }) {
        if (round === 2) throw new Error("bad batch");
        return { weights, metrics: { loss: round } };
      },
    } })`),
    code(`(await simulate({ job: "hello-numpy-sag", workspace: "workers" })).rounds`),
    code(/```ts\n(.*?)```/s.exec(Deno.readTextFileSync(join(ROOT, "docs", "notebooks.md")))[1]),
    code(
      `await simulate({ job: "hello-numpy-sag", workspace: "stopped", signal: AbortSignal.timeout(300),
      executor: { execute: () => new Promise(() => {}) } })`,
    ),
  ], (data) => {
    updates.push(data);
    if (/^round 3\/3 .*<u>& 11$/.test(data["text/plain"])) writeTree({ seen: "" }, folder);
  });
  const [valued, thrown, live, failed, workers, manual, stopped] = cells.splice(-7)
    .map((cell) => cell.outputs);
  const outputsOf = (id) => cells.find((cell) => cell.id === id).outputs;

  await t.step("a cell keeps the outputs that arrive after its end, in their order", () => {
    const shown = (outputs) => outputs.map((it) => it.ename ?? text(it.data["text/plain"]));
    const numbers = Array.from({ length: 50 }, (_, i) => `${i}`);
    assert.deepEqual(shown(valued), [...numbers, '"value"']);
    assert.deepEqual(shown(thrown), [...numbers, "RangeError"]);
  });

  await t.step("the example fits its model, and its one output is the curves", () => {
    assert.deepEqual(cells.flatMap((cell) => cell.outputs ?? []).filter((it) => it.ename), []);
    assert.equal(
      text(outputsOf("result")[0].data["text/plain"]),
      '"2.0, -1.0, 0.5, 4.0, 3.0, -2.0, 1.0, -3.0, -0.5"',
    );
    const [{ data }] = outputsOf("run").filter((it) => it.output_type !== "stream");
    const svg = text(data["image/svg+xml"]);
    assert.match(svg, /loss across clients.*>Round<.*loss across clients.*>Simulated time \(s\)</s);
    assert.equal(/aria-label="line".*? d="(.*?)"/.exec(svg)[1].split("L").length, 30);
    assert.doesNotMatch(svg, /<script/);
    assert.match(text(data["text/plain"]), /finished: 30 rounds with 20 clients/);
    assert.ok(Deno.statSync(join(folder, "simulator_workspace", "report.html")).isFile);
  });

  await t.step("progress arrives while the run goes on, and names stay text", () => {
    const { "text/html": html } = updates.find((data) =>
      /^round 3\/3 .*<u>& 11$/.test(data["text/plain"])
    );
    assert.match(html, /^<progress max="1" value="0.667">.*&#60;u&#62;&#38; 11$/);
    assert.match(text(live[0].data["image/svg+xml"]), /&#60;u&#62;&#38; across clients/);
  });

  await t.step("a result that is the cell's value prints as one line", () => {
    assert.equal(
      text(live[1].data["text/plain"]),
      "hello-numpy-sag finished: 3 rounds with 2 clients · <u>& 12 · results in live",
    );
  });

  await t.step("a failed run shows its curves so far, and then its error", () => {
    assert.match(text(failed[0].data["image/svg+xml"]), /loss across clients/);
    assert.match(failed[1].evalue, /bad batch/);
  });

  await t.step("the manual's example shows its curve", () => {
    assert.deepEqual(manual.map((it) => it.output_type), ["display_data"]);
    assert.match(text(manual[0].data["image/svg+xml"]), /loss across clients/);
  });

  await t.step("a signal stops a run", () => assert.equal(stopped.at(-1).ename, "TimeoutError"));

  await t.step("a job runs on workers too, and says when it has no curves", () => {
    const [display, value] = workers.filter((it) => it.data).map((it) =>
      text(it.data["text/plain"])
    );
    assert.match(display, /no curves/);
    assert.match(value, /3/);
  });
});

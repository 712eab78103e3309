/** No input, no file of the user's and no finished model is ever lost. */
import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { loadModel } from "../../lib/training/import/model.ts";
import { readWeights, tensor, writeWeights } from "../../mod.ts";
import { covey, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import {
  clientConfig,
  DIGITS,
  HELLO,
  run,
  serverConfig,
  trainer,
  writeJob,
} from "../support/jobs.ts";
import { pathsHolding } from "../support/workspace.ts";

const MODEL = "server/simulate_job/models/server.npy";
const hello = (workspace, options) => run(HELLO, { workspace, inline: true, ...options });
const afterRound = (round, act) => (news) => news.roundOver && news.round === round && act();
const modelIn = async (...path) => (await readWeights(join(...path))).numpy_key.data[0];

Deno.test("an ordinary rerun is quiet, also in workers and in a copy of the workspace", async () => {
  const { workspace } = await run(HELLO, { threads: 2 });
  const copy = scratch();
  cpSync(workspace, copy, { recursive: true, verbatimSymlinks: true });
  for (const folder of [workspace, copy]) {
    assert.deepEqual((await hello(folder)).warnings, []);
    assert.ok(!existsSync(join(folder, "set_aside")));
  }
});

Deno.test("files that appear during a run are moved aside by the next, which says where", async () => {
  const workspace = scratch();
  const added = {
    "server/simulate_job/models/backup.npy": "a",
    "site-1/notes.txt": "b",
    "report.html": "c",
  };
  const saved = join(workspace, "server/simulate_job/saved.npz");
  const executor = {
    async execute({ weights }) {
      await writeWeights(saved, { w: tensor([5]) });
      return { weights };
    },
  };
  const first = await hello(workspace, {
    executor,
    onProgress: afterRound(0, () => writeTree(added, workspace)),
  });
  assert.match(first.warnings.join(), /Moved report\.html to .*set_aside.1/);
  const { warnings } = await hello(workspace);
  assert.match(warnings.join(), /Moved .*backup\.npy.* to .*set_aside.2/);
  assert.deepEqual(["a", "b", "c"].flatMap((text) => pathsHolding(workspace, text)), [
    "set_aside/2/server/simulate_job/models/backup.npy",
    "set_aside/2/site-1/notes.txt",
    "set_aside/1/report.html",
  ]);
  assert.ok(existsSync(join(workspace, "set_aside/2/server/simulate_job/saved.npz")));
  assert.deepEqual((await hello(workspace)).warnings, []);
});

Deno.test("a file of Covey's that was edited or replaced is kept, by a rerun and by a resume", async () => {
  for (const resume of [false, true]) {
    const { workspace } = await hello(scratch());
    const names = [
      MODEL,
      "result.json",
      "report.html",
      "server/log.txt",
      "clients.txt",
      "metrics.jsonl",
    ];
    const texts = names.map((name) => {
      const path = join(workspace, name);
      Deno.writeTextFileSync(path, `my ${name}`, { append: name !== MODEL });
      return Deno.readTextFileSync(path);
    });
    const { values, warnings } = await hello(workspace, { resume, set: { rounds: 5 } });
    assert.deepEqual([values[0], await modelIn(workspace, MODEL)], [6, 6]);
    assert.match(warnings.join(), /set_aside/);
    assert.deepEqual(
      texts.flatMap((text) => pathsHolding(workspace, text)),
      names.map((name) => `set_aside/1/${name}`),
    );
  }
});

Deno.test("a file of the user's is moved aside when a later run needs its name", async () => {
  const { workspace } = await hello(scratch(), { nClients: 2 });
  writeTree({ "site-3/simulate_job/model/best_numpy.npy": "mine" }, workspace);
  const { warnings } = await run(HELLO, { workspace, nClients: 3, threads: 2 });
  assert.match(warnings.join(), /Moved site-3.*best_numpy\.npy to/);
  assert.equal(pathsHolding(workspace, "mine").length, 1);
});

Deno.test("the model that a run starts from outlasts its failure, its success and its resume", async () => {
  const { workspace } = await hello(scratch());
  const set = { checkpoint: join(workspace, "simulate_job/models/server.npy") };
  const executor = { execute: () => Promise.reject(new Error("diverged")) };
  await assert.rejects(hello(workspace, { set, executor }), /diverged/);
  assert.equal(await modelIn(workspace, MODEL), 4);
  const { values, warnings } = await hello(workspace, { set });
  assert.match(warnings.join(), /Moved .*server\.npy to .*set_aside.1/);
  assert.deepEqual([values[0], await modelIn(workspace, "set_aside/1", MODEL)], [7, 4]);
  assert.equal((await hello(workspace, { set: { ...set, rounds: 4 }, resume: true })).values[0], 8);
});

Deno.test("a result that only the user's code reads stays for it, as does a job in the workspace", async () => {
  const { workspace } = await hello(scratch());
  const path = join(workspace, "site-1/simulate_job/model/best_numpy.npy");
  const source = trainer(
    `Deno.statSync(this.args.line.split("=")[1])`,
    "constructor(args) { this.args = args; }",
  );
  const job = join(workspace, "server/simulate_job/job");
  cpSync(
    writeJob(
      source,
      serverConfig(),
      clientConfig({ path: "trainer.Trainer", args: { line: `--from=${path}` } }),
    ),
    job,
    { recursive: true },
  );
  for (let i = 0; i < 2; i++) {
    assert.deepEqual((await run(job, { workspace, inline: true })).warnings, []);
  }
});

Deno.test("a site's folder may be a link, and what lies behind it is kept", async () => {
  const [workspace, elsewhere] = [scratch(), writeTree({ "data.csv": "mine" })];
  Deno.symlinkSync(elsewhere, join(workspace, "server"));
  for (let i = 0; i < 2; i++) assert.deepEqual((await hello(workspace)).warnings, []);
  assert.deepEqual(pathsHolding(elsewhere, "mine"), ["data.csv"]);
  assert.equal(await modelIn(elsewhere, "simulate_job/models/server.npy"), 4);
});

Deno.test("a resume without the run's records is refused, and changes nothing", async () => {
  for (const name of ["metrics.jsonl", "rounds.jsonl"]) {
    const { workspace } = await hello(scratch());
    const path = join(workspace, name);
    Deno.renameSync(path, `${path}.gz`);
    const more = { resume: true, set: { rounds: 4 } };
    await assert.rejects(hello(workspace, more), {
      name: "InputError",
      message: new RegExp(`${name}: is missing`),
    });
    await assert.rejects(hello(workspace, { resume: true, set: { delta: 5 } }), /different run/);
    assert.equal(await modelIn(workspace, MODEL), 4);
    Deno.renameSync(`${path}.gz`, path);
    assert.equal((await hello(workspace, more)).values[0], 5);
  }
});

Deno.test("a resume recovers from the loss of any other file", async () => {
  for (
    const name of [
      MODEL,
      "result.json",
      "clients.txt",
      "site-1",
      "server",
      ".covey/files.json",
      ".covey/sites.txt",
    ]
  ) {
    const { workspace } = await hello(scratch());
    Deno.removeSync(join(workspace, name), { recursive: true });
    const { warnings } = await hello(workspace, { resume: true });
    assert.ok(warnings.includes("Resuming after round 2."), name);
    assert.equal(await modelIn(workspace, MODEL), 4);
  }
});

Deno.test("a finished model is kept when its checkpoint is lost", async () => {
  for (const lost of ["all", "the last"]) {
    const { workspace } = await hello(scratch(), { set: { rounds: 1 } });
    const folder = join(workspace, ".covey/checkpoints");
    const early = Deno.readFileSync(join(folder, "1.ckpt"));
    await hello(workspace, { resume: true });
    Deno.removeSync(folder, { recursive: true });
    if (lost === "the last") writeTree({ "1.ckpt": early }, folder);
    const { warnings } = await hello(workspace, { resume: true, set: { rounds: 1 } });
    assert.match(warnings.join(), /set_aside.1/);
    assert.deepEqual([
      await modelIn(workspace, MODEL),
      await modelIn(workspace, "set_aside/1", MODEL),
    ], [2, 4]);
  }
});

Deno.test("a rerun keeps what the first release may have listed wrongly as its own", async () => {
  const workspace = scratch();
  cpSync(join(ROOT, "tests/fixtures/released/first/workspaces/hello-numpy-sag"), workspace, {
    recursive: true,
  });
  const manifest = readJson(workspace, ".covey/files.json");
  manifest.files.push("server/simulate_job/backup.npy");
  writeTree({ "server/simulate_job/backup.npy": "mine", ".covey/files.json": manifest }, workspace);
  assert.match(
    (await hello(workspace)).warnings.join(),
    /^Moved server.simulate_job.backup\.npy to/,
  );
  assert.equal(pathsHolding(workspace, "mine").length, 1);
});

Deno.test("the ONNX export is never older than the weights beside it", async () => {
  const options = { workspace: scratch(), inline: true, resume: true };
  const { files } = await run(DIGITS, { ...options, set: { epochs: 1, rounds: 1 } });
  const controller = new AbortController();
  const set = { epochs: 1, rounds: 3 };
  const onProgress = afterRound(1, () => controller.abort());
  await assert.rejects(run(DIGITS, { ...options, set, onProgress, signal: controller.signal }));
  assert.ok(!existsSync(files.onnx));
  assert.equal(readJson(options.workspace, "result.json").files.onnx, undefined);
  await run(DIGITS, { ...options, set });
  const exported = await loadModel(files.onnx, { loss: "cross_entropy", runtime: "auto" });
  for (const [name, { data }] of Object.entries(await readWeights(files.model))) {
    assert.deepEqual([...exported.weights[name].data], [...data]);
  }
});

Deno.test("covey report replaces its own page, but not one that was edited", async () => {
  const { workspace } = await hello(scratch());
  const page = join(workspace, "report.html");
  assert.equal((await covey(["report", workspace, "-o", page])).code, 0);
  Deno.writeTextFileSync(page, Deno.readTextFileSync(page).replace("</h1>", " (Figure 2)</h1>"));
  const { code, stderr } = await covey(["report", workspace, "-o", page]);
  assert.deepEqual([code, /has been edited/.test(stderr)], [2, true]);
  assert.match(Deno.readTextFileSync(page), /Figure 2/);
});

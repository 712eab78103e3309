import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { parse } from "../support/csv_parse.ts";
import { runSweep } from "../../lib/sweep/sweep.ts";
import { simulate } from "../../mod.ts";
import { readReport } from "../report/support.ts";
import { covey, readJson, scratch, spawnCovey, writeTree } from "../support/covey.ts";
import { printed, toyJob } from "../support/toy_job.ts";

const readCsv = (folder) =>
  parse(Deno.readTextFileSync(join(folder, "summary.csv")), { columns: true, bom: true });
const statuses = (stdout) =>
  [...stdout.matchAll(/^\[.*seed -?\d+ {2}(\w+)/gm)].map(([, status]) => status);

/** Sweeps in this process, and gives the status of each run. */
async function sweep(options) {
  const seen = [];
  const defaults = { axes: [], seeds: 1, inline: true, aggregate: "cpu", onLog() {} };
  await runSweep({ ...defaults, ...options }, { onRun: ({ status }) => seen.push(status) });
  return seen;
}

Deno.test("a sweep gives mean ± standard deviation as a table, a CSV and a report", async () => {
  const cwd = scratch();
  const args = [
    "sweep",
    toyJob(),
    "--set",
    "scale=1,10",
    "--seeds",
    "3",
    "--seed",
    "4",
    "-n",
    "3",
    "-t",
    "1",
  ];
  const { code, stdout, stderr } = await covey(args, { cwd });
  assert.deepEqual([code, stderr, statuses(stdout)], [0, "", Array(6).fill("finished")]);
  // The last scores are 3 × scale + (4, 5, 6).
  assert.match(stdout, /^scale +runs +score\n1 +3\/3 +8.0 ± 1.0\n10 +3\/3 +35.0 ± 1.0$/m);
  const folder = join(cwd, "sweep_workspace");
  assert.deepEqual(readCsv(folder).map((row) => Object.values(row).slice(0, 4)), [
    ["1", "3", "8", "1"],
    ["10", "3", "35", "1"],
  ]);
  assert.deepEqual(Object.keys(readCsv(folder)[0]).slice(0, 4), [
    "scale",
    "finished_runs",
    "score_mean",
    "score_std",
  ]);
  const { metrics, reproduce } = readReport(folder, "report.html");
  const { label, y, bands: [band] } = metrics.charts[0].lines[1];
  assert.deepEqual([label, y, band.low, band.high], ["scale=10", [15, 25, 35], [14, 24, 34], [
    16,
    26,
    36,
  ]]);
  assert.match(reproduce.text, /covey sweep .* --set scale=1,10 --seeds 3 .*-n 3 -t 1 --seed 4/);
  const { clients, seed, threads } = readJson(folder, "scale=10", "seed=6", "result.json");
  assert.deepEqual([clients, seed, threads], [3, 6, 1]);

  const before = readCsv(folder);
  assert.deepEqual(statuses((await covey(args, { cwd })).stdout), Array(6).fill("skipped"));
  assert.deepEqual(readCsv(folder), before);
});

Deno.test("the digits job is swept over algorithms", async () => {
  const folder = scratch();
  const sets = ["algorithm=fedavg,scaffold", "rounds=2", "epochs=1"].flatMap((it) => ["--set", it]);
  const { code } = await covey([
    "sweep",
    "jobs/digits",
    ...sets,
    "--seeds",
    "2",
    "-t",
    "1",
    "-w",
    folder,
  ]);
  assert.equal(code, 0);
  const rows = readCsv(folder);
  assert.deepEqual(rows.map((row) => row.algorithm), ["fedavg", "scaffold"]);
  for (const { algorithm, test_loss_mean: mean, test_loss_std: deviation } of rows) {
    const cell = join(folder, `algorithm=${algorithm},epochs=1,rounds=2`);
    const [a, b] = [0, 1].map((seed) =>
      readJson(cell, `seed=${seed}`, "result.json").metrics.test_loss
    );
    assert.ok(Math.abs(mean - (a + b) / 2) < 1e-12);
    assert.ok(a !== b && Math.abs(deviation - Math.abs(a - b) / Math.SQRT2) < 1e-12);
  }
});

Deno.test("a grid that grows, or is moved, keeps its finished runs", async () => {
  const [job, workspace] = [toyJob(), scratch()];
  await sweep({ job, workspace, axes: [["scale", [1]]] });
  const moved = join(scratch(), "moved");
  Deno.renameSync(workspace, moved);
  assert.deepEqual(
    await sweep({ job, workspace: moved, axes: [["scale", [1, 2]]], seeds: 2, threads: 1 }),
    ["skipped", "finished", "finished", "finished"],
  );
});

Deno.test("a run is repeated when the job, its code, its data, a flag or its results change", async () => {
  const [job, workspace] = [toyJob(), scratch()];
  const options = { job, workspace };
  const edit = (path, from, to) =>
    Deno.writeTextFileSync(path, Deno.readTextFileSync(path).replace(from, to));
  const run = join(workspace, "default", "seed=0");
  await sweep(options);
  for (
    const change of [
      () => edit(join(job, "config", "config_fed_server.json"), '"rounds":3', '"rounds":2'),
      () => edit(join(job, "custom", "trainer.js"), "bad", "odd"),
      () => writeTree({ "custom/data.csv": "1,2" }, job),
      () => options.nClients = 3,
      () => options.endRunForAll = true,
      () => edit(join(run, "result.json"), '"seed": 0', '"seed": 1'),
      () => Deno.removeSync(join(run, readJson(run, "result.json").files.model)),
    ]
  ) {
    change();
    assert.deepEqual(
      [...await sweep(options), ...await sweep(options)],
      ["finished", "skipped"],
      `${change}`,
    );
  }
});

Deno.test("an invalid cell or flag stops the sweep before anything is written", async () => {
  const [job, workspace] = [toyJob(), join(scratch(), "out")];
  const { code, stderr } = await covey(["sweep", job, "--set", "rounds=2,many", "-w", workspace]);
  assert.equal(code, 2);
  assert.match(stderr, /num_rounds.*"many".*The cell rounds=many is invalid/s);
  await assert.rejects(
    sweep({ job, workspace, axes: [["scael", [1, 2]]] }),
    /Did you mean "scale"/,
  );
  await assert.rejects(sweep({ job, workspace, threads: 0 }), /-t: must be at least 1/);
  writeTree({ "custom/trainer.js": "export class Other {}" }, job);
  await assert.rejects(sweep({ job, workspace, inline: false }), /exports no class "Trainer"/);
  assert.ok(!existsSync(workspace));
});

Deno.test("a failed run does not stop the others, gives status 1, and is tried again", async () => {
  const [trap, folder] = [writeTree({ "1-1": "fail" }), scratch()];
  const args = [
    "sweep",
    toyJob(),
    "--set",
    "scale=1,2",
    "--set",
    `trap=${trap}`,
    "-w",
    folder,
    "--inline",
  ];
  const { code, stdout, stderr } = await covey(args);
  assert.deepEqual([code, statuses(stdout)], [1, ["failed", "finished"]]);
  assert.match(stderr, /<b>bad<\/b> batch.*1 run failed/s);
  assert.deepEqual(
    readCsv(folder).map((row) => [row.finished_runs, row.score_mean, row.score_std]),
    [
      ["0", "", ""],
      ["1", "6", ""],
    ],
  );
  assert.match(
    readReport(folder, "report.html").trouble.text,
    /scale=1, seed 0.*<b>bad<\/b> batch/s,
  );

  Deno.removeSync(join(trap, "1-1"));
  const again = await covey(args);
  assert.deepEqual([again.code, statuses(again.stdout)], [0, ["finished", "skipped"]]);
});

for (const signal of ["SIGINT", "SIGKILL"]) {
  Deno.test(`after ${signal}, the same command resumes the run that was under way`, async () => {
    // A slow round is worth a checkpoint.
    const [job, trap, folder] = [toyJob(), writeTree({ "2-0": "slow", "2-1": "wait" }), scratch()];
    const args = (
      scales,
    ) => [
      "sweep",
      job,
      "--set",
      `scale=${scales}`,
      "--set",
      `trap=${trap}`,
      "-w",
      folder,
      "--inline",
    ];
    await sweep({
      job,
      workspace: folder,
      axes: [["scale", [3]], ["trap", [trap]]],
      aggregate: undefined,
    });
    const child = spawnCovey(args("1,2,3,4"), { stderr: "null" });
    const { rest } = await printed(child, "waiting");
    await assert.rejects(sweep({ job, workspace: folder }), /is in use/);
    child.kill(signal);
    const [{ code }, stdout] = await Promise.all([child.status, rest]);
    if (signal === "SIGINT") {
      assert.equal(code, 130);
      assert.match(stdout, /Run the same command again/);
      assert.deepEqual(readCsv(folder).map((row) => row.score_mean), ["3", "", "9", ""]);
    }

    writeTree({ "2-0": "fail", "2-1": "" }, trap);
    const again = await covey(args("1,2,3,4"));
    assert.deepEqual(statuses(again.stdout), ["skipped", "finished", "skipped", "finished"]);
    assert.deepEqual(readCsv(folder).map((row) => row.score_mean), ["3", "6", "9", "12"]);
  });
}

Deno.test("a workspace that another run has used since a failure is started afresh", async () => {
  const [job, trap, workspace] = [toyJob(), writeTree({ "1-1": "fail" }), scratch()];
  const options = { job, workspace, axes: [["trap", [trap]]] };
  assert.deepEqual(await sweep(options), ["failed"]);
  const cell = [...Deno.readDirSync(workspace)].find(({ name }) => name.startsWith("trap="));
  await simulate({
    job,
    workspace: join(workspace, cell.name, "seed=0"),
    set: { scale: 5 },
    inline: true,
    onLog() {},
  });
  writeTree({ "1-1": "" }, trap);
  assert.deepEqual(await sweep(options), ["finished"]);
  assert.equal(readCsv(workspace)[0].score_mean, "3");
});

Deno.test("values stay text in a spreadsheet, and stay inside the sweep's folder", async () => {
  const workspace = join(scratch(), "out");
  const tags = ["=1+1", "@x", "-a", 'é,"b"\n', "../../up", -2];
  await sweep({ job: toyJob(), workspace, axes: [["tag", tags]] });
  assert.deepEqual(readCsv(workspace).map((row) => row.tag), [
    "'=1+1",
    "'@x",
    "'-a",
    'é,"b"\n',
    "../../up",
    "-2",
  ]);
  assert.equal(
    [...Deno.readDirSync(workspace)].filter(({ name }) => name.startsWith("tag=")).length,
    6,
  );
});

Deno.test("a sweep replaces no file that it did not write", async () => {
  const job = toyJob();
  const swept = scratch();
  await sweep({ job, workspace: swept });
  for (
    const [workspace, name] of [[scratch(), "report.html"], [scratch(), "summary.csv"], [
      swept,
      "summary.csv",
    ]]
  ) {
    writeTree({ [name]: "mine" }, workspace);
    await assert.rejects(sweep({ job, workspace }), /so it is not replaced. Move it/);
    assert.equal(Deno.readTextFileSync(join(workspace, name)), "mine");
  }
  await assert.rejects(
    sweep({ job, workspace: join(swept, "default", "seed=0") }),
    /is the workspace of a run/,
  );
  await assert.rejects(sweep({ job, workspace: join(swept, "summary.csv") }), /is a file/);
});

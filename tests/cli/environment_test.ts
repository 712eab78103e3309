/** Output that cannot be written, terminals that close, and file systems with less to offer. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { rename } from "../../lib/formats/entries.ts";
import { checkNames } from "../../lib/job/clients.ts";
import {
  covey,
  finished,
  readJson,
  ROOT,
  scratch,
  signalUntilFinished,
  spawnCovey,
  writeTree,
} from "../support/covey.ts";
import { HELLO, run, trainer, writeJob } from "../support/jobs.ts";
import { posixShell, testNeeding } from "../support/needs.ts";
import { untilExists } from "../support/workspace.ts";

/** Starts a line of `sh`, in which "$@" is `covey ARGS`. */
function shell(line, args) {
  const command = [Deno.execPath(), "run", "-A", join(ROOT, "cli.ts"), ...args];
  const options = { stdin: "null", stdout: "piped", stderr: "piped", env: { NO_COLOR: "1" } };
  return new Deno.Command("sh", { args: ["-c", line, "sh", ...command], ...options }).spawn();
}

const needsShell = posixShell();
const needsFull = existsSync("/dev/full") ? needsShell : "/dev/full";

testNeeding(needsFull, "output that cannot be written gives status 1", async () => {
  const workspace = scratch();
  for (
    const args of [
      ["simulate", HELLO, "-w", workspace, "--inline", "--json"],
      ["sweep", HELLO, "-w", scratch(), "--inline"],
      ["report", workspace, "-o", join(scratch(), "page.html")],
      ["check", HELLO],
      ["--version"],
    ]
  ) {
    const { code, stderr } = await finished(shell('"$@" >/dev/full', args));
    assert.equal(code, 1, args[0]);
    assert.match(stderr, /error: Cannot write to standard output: no space left/);
  }
  assert.equal(readJson(workspace, "result.json").status, "finished");
  assert.match(
    (await covey(["report", workspace, "-o", "/dev/full"])).stderr,
    /not a regular file/,
  );
});

Deno.test("a reader that leaves early is no failure", async () => {
  const child = spawnCovey(["simulate", HELLO, "-w", scratch(), "--inline"], { stderr: "null" });
  await child.stdout.cancel();
  assert.equal((await child.status).code, 0);
});

Deno.test("a report that cannot be stored fails the run, and result.json says so", async () => {
  const workspace = writeTree({ ".report.html.partial/blocker": "" });
  await assert.rejects(run(HELLO, { workspace, inline: true }), /Cannot write .*report\.html/);
  const { status, error, files } = readJson(workspace, "result.json");
  assert.deepEqual([status, /report\.html/.test(error), files.report], ["failed", true, undefined]);
});

/** Sends SIGHUP during a task, which then runs `rest`. The file `go` appears after the signal. */
async function hangUp(line, command, rest, { repeat = false } = {}) {
  const [workspace, marks] = [scratch(), scratch()];
  const [began, go] = [join(marks, "began"), join(marks, "go")];
  const job = writeJob(trainer(`
    const pause = (ms) => new Promise((done) => setTimeout(done, ms));
    const goes = () => Deno.stat(${JSON.stringify(go)}).catch(() => false);
    const begin = () => Deno.writeTextFileSync(${JSON.stringify(began)}, "");
    ${rest}`));
  const child = shell(line, [command, job, "-w", workspace, "--inline"]);
  await untilExists(began);
  if (repeat) return await signalUntilFinished(child, "SIGHUP");
  child.kill("SIGHUP");
  Deno.writeTextFileSync(go, "");
  return { ...await finished(child), workspace };
}

testNeeding(needsShell, "SIGHUP interrupts a run and a sweep, but not under nohup", async () => {
  const waits = "begin(); await pause(600_000)";
  const { code, stdout, workspace } = await hangUp('exec "$@"', "simulate", waits);
  assert.deepEqual([code, readJson(workspace, "result.json").status], [130, "interrupted"]);
  assert.match(stdout, /--resume/);
  assert.equal((await hangUp('exec "$@"', "sweep", waits)).code, 130);
  const stuck = await hangUp('exec "$@"', "simulate", "begin(); for (;;)", { repeat: true });
  assert.deepEqual([stuck.code, /--resume/.test(stuck.stderr)], [130, true]);
  const kept = await hangUp(
    'exec nohup "$@"',
    "simulate",
    "begin(); while (!await goes()) await pause(50)",
  );
  assert.equal(kept.code, 0, kept.stderr);
});

Deno.test("without locks, runs, sweeps and workers' folders work, with a notice", async () => {
  const url = (path) => JSON.stringify(new URL(`../../${path}`, import.meta.url).href);
  const folder = writeTree({
    "main.ts": `
      import { main } from ${url("lib/cli/main.ts")};
      import { claimWorkFolder } from ${url("lib/pools/cluster/folder.ts")};
      Deno.FsFile.prototype.tryLockSync = () => { throw new Error("Function not implemented (os error 38)"); };
      const [a, b] = [claimWorkFolder("cache"), claimWorkFolder("cache")];
      const statuses = [
        await main(["simulate", "hello-numpy-sag", "--inline"]),
        await main(["sweep", "hello-numpy-sag", "--inline", "--seeds", "2"]),
      ];
      const facts = [...statuses, a.locked, a.path !== b.path, Deno.statSync(a.path).isDirectory];
      Deno.writeTextFileSync("facts.json", JSON.stringify(facts));
      Deno.exit();`,
  });
  const options = { args: ["run", "-A", "main.ts"], cwd: folder, stdout: "piped", stderr: "piped" };
  const { stderr } = await finished(new Deno.Command(Deno.execPath(), options).spawn());
  assert.equal(stderr.match(/has no locks/g)?.length, 2, stderr);
  assert.deepEqual(readJson(folder, "facts.json"), [0, 0, false, true, true]);
});

Deno.test("a rename that Windows blocks is tried again, for a limited time", () => {
  const attempts = (os, failures, number) => {
    let calls = 0;
    const renameSync = () => {
      if (++calls <= failures) throw new Error(`refused (os error ${number})`);
    };
    try {
      rename("a", "b", { os, renameSync, sleep() {} });
      return calls;
    } catch {
      return -calls;
    }
  };
  assert.deepEqual([attempts("windows", 3, 5), attempts("windows", 1, 32)], [4, 2]);
  assert.deepEqual([
    attempts("windows", 99, 32),
    attempts("windows", 1, 2),
    attempts("linux", 1, 5),
  ], [-9, -1, -1]);
});

Deno.test("names that Windows keeps for itself are refused there", () => {
  for (
    const name of ["con", "NUL", "Aux.txt", "com1", "LPT9.a.b", "prn .x", "site.", "a?", "a|b"]
  ) {
    assert.throws(
      () => checkNames([name], "-c", "windows"),
      /cannot name a folder on Windows/,
      name,
    );
    checkNames([name], "-c", "linux");
  }
  checkNames(["console", "com10", "my.con", "null"], "-c", "windows");
});

Deno.test("a checkpoint is flushed with its records, before and after it gets its name", async () => {
  const workspace = scratch();
  const [folder, { syncSync }] = [join(workspace, ".covey/checkpoints"), Deno.FsFile.prototype];
  const flushed = [];
  Deno.FsFile.prototype.syncSync = function () {
    flushed.push([this.statSync().ino, existsSync(join(folder, "1.ckpt"))]);
    syncSync.call(this);
  };
  try {
    await run(HELLO, { workspace, inline: true, set: { rounds: 1 } });
  } finally {
    Deno.FsFile.prototype.syncSync = syncSync;
  }
  const inode = (...path) => Deno.statSync(join(...path)).ino;
  assert.deepEqual(flushed, [
    [inode(workspace, "metrics.jsonl"), false],
    [inode(workspace, "rounds.jsonl"), false],
    [inode(folder, "1.ckpt"), false],
    [inode(folder), true],
  ]);
});

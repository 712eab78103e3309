import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { createRandom } from "../../lib/core/random.ts";
import {
  covey,
  finished,
  onlyDeno,
  readJson,
  ROOT,
  scratch,
  signalIfRunning,
  signalUntilFinished,
  spawnCovey,
  writeTree,
} from "../support/covey.ts";
import { DIGITS, run, serverConfig, trainer, writeJob } from "../support/jobs.ts";
import { posixShell, succeeds, testNeeding } from "../support/needs.ts";
import { untilExists } from "../support/workspace.ts";

/**
 * Clients with memory, a server optimizer, sampling and a clock. A round really takes 15 ms. With
 * `HELD` set, round 15 makes that file and waits to be interrupted.
 */
function statefulJob() {
  return writeJob(
    trainer(`
      await new Promise((done) => setTimeout(done, 15));
      if (Deno.env.has("HELD") && task.round === 15) {
        Deno.writeTextFileSync(Deno.env.get("HELD"), "");
        await new Promise((done) => ctx.signal.addEventListener("abort", done));
      }
      await ctx.sleep(ctx.random());
      ctx.state.sum = (ctx.state.sum ?? 0) + ctx.random();
      w[0] += ctx.state.sum - w[0] / 2;
      ctx.metric("sum", ctx.state.sum)`),
    {
      ...serverConfig(),
      rounds: 40,
      lr: 0.1,
      workflows: [{
        path: "covey.Rounds",
        args: {
          num_rounds: "{rounds}",
          clients_per_round: 2,
          algorithm: "fedadam",
          server_lr: "{lr}",
        },
      }],
    },
  );
}

function outcome(workspace, model = "server.npy") {
  return ["metrics.jsonl", "rounds.jsonl", `simulate_job/models/${model}`].map((name) =>
    Deno.readFileSync(join(workspace, name))
  );
}

function roundsIn(workspace) {
  const path = join(workspace, "rounds.jsonl");
  return existsSync(path) ? Deno.readTextFileSync(path).split("\n").length - 1 : -1;
}

async function until(condition) {
  while (!condition()) await new Promise((done) => setTimeout(done, 2));
}

/** Stops an in-process run after `round`. */
async function interrupt(job, options, round) {
  const controller = new AbortController();
  const onProgress = (progress) =>
    progress.roundOver && progress.round === round && controller.abort();
  await assert.rejects(run(job, { ...options, signal: controller.signal, onProgress }), {
    name: "AbortError",
  });
}

const job = statefulJob();
const options = { nClients: 4, threads: 2 };
let whole;
const reference = async () => whole ??= outcome((await run(job, options)).workspace);
const command = (
  workspace,
  ...more
) => ["simulate", job, "-w", workspace, "-n", "4", "--resume", ...more];

Deno.test("a run that is killed again and again ends as an unbroken one does", async () => {
  const random = createRandom(1);
  for (let trial = 0; trial < 2; trial++) {
    const workspace = join(scratch(), "ws");
    for (let kill = 0; kill < 6; kill++) {
      const child = spawnCovey(command(workspace, "-t", `${1 + kill % 2}`));
      let over = false;
      const result = finished(child).finally(() => over = true);
      const round = 7 * kill + Math.floor(random() * 6);
      await until(() =>
        over || (kill === 0 ? existsSync(workspace) : roundsIn(workspace) >= round)
      );
      await new Promise((done) => setTimeout(done, random() * 30));
      signalIfRunning(child, "SIGKILL");
      assert.ok([0, 137].includes((await result).code), (await result).stderr);
    }
    const { code, stderr } = await covey(command(workspace));
    assert.equal(code, 0, stderr);
    assert.match(stderr, /Resuming after round/);
    assert.deepEqual(outcome(workspace), await reference());
    assert.equal(readJson(workspace, "result.json").rounds, 40);
  }
});

testNeeding(
  posixShell(),
  "Ctrl-C exits with 130 and prints a command that finishes the run",
  async () => {
    const workspace = join(scratch(), "a workspace");
    const HELD = join(scratch(), "held");
    const child = spawnCovey(command(workspace), { env: { ...onlyDeno(), HELD } });
    await untilExists(HELD);
    child.kill("SIGINT");
    const { code, stdout } = await finished(child);
    assert.equal(code, 130);
    assert.equal(readJson(workspace, "result.json").status, "interrupted");
    const line = /^ {2}deno( run .*--resume)$/m.exec(stdout)[1];
    assert.ok(
      new Deno.Command("sh", { args: ["-c", `"$0"${line}`, Deno.execPath()], cwd: ROOT })
        .outputSync()
        .success,
    );
    assert.deepEqual(outcome(workspace), await reference());
  },
);

/** Starts an inline run, and waits until its client calls `began()`. */
async function startInline(body) {
  const [workspace, mark] = [join(scratch(), "ws"), join(scratch(), "began")];
  const began = `const began = () => Deno.writeTextFileSync(${JSON.stringify(mark)}, "");`;
  const own = writeJob(trainer(began + body));
  const child = spawnCovey(["simulate", own, "-w", workspace, "-n", "1", "--inline"]);
  await untilExists(mark);
  return { child, workspace };
}

Deno.test("Ctrl-C works while an inline client is in a loop", async () => {
  const { child } = await startInline("began(); for (;;);");
  const { code, stderr } = await signalUntilFinished(child, "SIGINT");
  assert.equal(code, 130);
  assert.match(stderr, /--resume/);
});

Deno.test("a run that is slow to end after Ctrl-C still stores its result", async () => {
  // The pause lets the watchdog start.
  const { child, workspace } = await startInline(`
    await new Promise((done) => setTimeout(done, 500));
    began();
    await new Promise((done) => ctx.signal.addEventListener("abort", done));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200)`);
  child.kill("SIGINT");
  assert.equal((await finished(child)).code, 130);
  assert.equal(readJson(workspace, "result.json").status, "interrupted");
});

function mount(folder, options) {
  return succeeds("mount", ["-t", "tmpfs", "-o", options, "tmpfs", folder]);
}

function needsMount() {
  const folder = scratch();
  if (Deno.build.os !== "linux" || !mount(folder, "size=4k")) return "the right to mount a tmpfs";
  new Deno.Command("umount", { args: [folder] }).outputSync();
}

testNeeding(
  needsMount(),
  "a full disk fails the run, which resumes once there is room",
  async () => {
    for (const kilobytes of [20, 36, 48, 56]) {
      const disk = scratch();
      mount(disk, `size=${kilobytes}k`);
      try {
        const workspace = join(disk, "ws");
        const full = await covey(command(workspace));
        assert.equal(full.code, 1, full.stderr);
        assert.match(full.stderr, /error: Cannot write .*no space left/);
        mount(disk, "remount,size=8m");
        const { code, stderr } = await covey(command(workspace));
        assert.equal(code, 0, stderr);
        assert.deepEqual(outcome(workspace), await reference());
      } finally {
        new Deno.Command("umount", { args: [disk] }).outputSync();
      }
    }
  },
);

Deno.test("more rounds can be added to a finished run, and none changes nothing", async () => {
  const { workspace } = await run(job, { ...options, set: { rounds: 25 } });
  for (let i = 0; i < 2; i++) {
    const { warnings } = await run(job, { ...options, workspace, resume: true });
    assert.deepEqual(warnings, [`Resuming after round ${i === 0 ? 24 : 39}.`]);
    assert.deepEqual(outcome(workspace), await reference());
  }
});

Deno.test("a changed seed, setting, client list or source file is refused by name", async () => {
  const own = statefulJob();
  const { workspace } = await run(own, { ...options, set: { rounds: 2 } });
  const before = outcome(workspace);
  const attempt = (change, message) =>
    assert.rejects(run(own, { ...options, workspace, resume: true, ...change }), {
      name: "InputError",
      message,
    });
  await attempt({ seed: 3 }, /the seed was 0, and is now 3/);
  await attempt({ set: { lr: 0.2 } }, /workflows\[0\]\.args\.server_lr was 0\.1, and is now 0\.2/);
  await attempt({ set: { rounds: 1 } }, /num_rounds was 2, and is now 1/);
  await attempt({ nClients: 5 }, /the number of clients was 4, and is now 5/);
  writeTree({ "custom/trainer.ts": trainer("") }, own);
  await attempt({}, /the file custom\/trainer\.ts has changed/);
  assert.deepEqual(outcome(workspace), before);
});

Deno.test("a damaged checkpoint is passed over for the one before it", async () => {
  const { workspace } = await run(job, options);
  const folder = join(workspace, ".covey/checkpoints");
  const newest = () =>
    [...Deno.readDirSync(folder)].map(({ name }) => name).sort((a, b) => parseInt(b) - parseInt(a))
      .map((name) => join(folder, name));
  const flip = (path) =>
    Deno.writeFileSync(path, Deno.readFileSync(path).map((byte, i) => i === 500 ? byte ^ 1 : byte));
  flip(newest()[0]);
  const { warnings } = await run(job, { ...options, workspace, resume: true });
  assert.match(warnings.join("\n"), /is damaged.*\nResuming after round/);
  assert.deepEqual(outcome(workspace), await reference());

  for (const path of newest()) Deno.truncateSync(path, 9);
  assert.match(
    (await run(job, { ...options, workspace, resume: true })).warnings.at(-1),
    /from the beginning/,
  );
  assert.deepEqual(outcome(workspace), await reference());
});

Deno.test("starting afresh moves an unfinished run aside, where it can still be resumed", async () => {
  const workspace = scratch();
  await interrupt(job, { ...options, workspace }, 20);
  const { warnings } = await run(job, { ...options, workspace, set: { rounds: 1 } });
  const aside = join(workspace, "unfinished", "1");
  assert.ok(warnings[0].includes(aside));
  assert.equal(roundsIn(workspace), 1);
  assert.match(
    (await run(job, { ...options, workspace: aside, resume: true })).warnings[0],
    /Resuming/,
  );
  assert.deepEqual(outcome(aside), await reference());
});

Deno.test("a run resumes within its second workflow", async () => {
  const config = serverConfig({ num_rounds: 2 });
  config.workflows.push({
    id: "second",
    name: "ScatterAndGather",
    args: { num_rounds: 12, start_round: 2 },
  });
  const two = writeJob(
    trainer(
      "await new Promise((done) => setTimeout(done, 10)); w[0] += ctx.state.n = (ctx.state.n ?? 0) + 1",
    ),
    config,
  );
  for (const round of [2, 12]) {
    const workspace = scratch();
    await interrupt(two, { workspace, inline: true }, round);
    assert.deepEqual((await run(two, { workspace, resume: true })).values, [14 * 15 / 2]);
  }
});

Deno.test("SCAFFOLD on real data resumes to the same bytes", async () => {
  const set = {
    algorithm: "scaffold",
    partition: "dirichlet:0.5",
    clients_per_round: 3,
    epochs: 1,
    rounds: 6,
  };
  const { workspace } = await run(DIGITS, { nClients: 5, threads: 1, set: { ...set, rounds: 3 } });
  await run(DIGITS, { nClients: 5, threads: 2, set, workspace, resume: true });
  const unbroken = await run(DIGITS, { nClients: 5, inline: true, set });
  for (const model of ["server.npz", "server.onnx"]) {
    assert.deepEqual(outcome(workspace, model), outcome(unbroken.workspace, model));
  }
});

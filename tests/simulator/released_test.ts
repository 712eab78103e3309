/** What a release stored must open in every later one. These fixtures are never made again. */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { firstReleaseRun } from "../../lib/workspace/first_release.ts";
import { Checkpoints } from "../../lib/workspace/checkpoints.ts";
import { differences } from "../../lib/workspace/same_run.ts";
import { readWeights } from "../../mod.ts";
import { MODEL_RUNS, modelRun, RUNS, SWEEP } from "../fixtures/released/first/runs.ts";
import {
  covey,
  finished,
  readJson,
  readLines,
  ROOT,
  scratch,
  writeTree,
} from "../support/covey.ts";
import { DIGITS, run, valuesOf } from "../support/jobs.ts";
import { assertTypesCheck } from "../support/types.ts";

Deno.test("a workspace and a checkpoint of format 1 can be reported on and resumed", async () => {
  const fixture = join(ROOT, "tests/fixtures/released/format-1");
  const workspace = scratch();
  cpSync(join(fixture, "workspace"), workspace, { recursive: true });
  assert.equal((await covey(["report", workspace], { cwd: scratch() })).code, 0);
  const result = await run(join(fixture, "job"), { workspace, resume: true, set: { rounds: 3 } });
  assert.deepEqual(result.warnings, ["Resuming after round 1."]);
  // The clients add 1, 2 and 3. With momentum 0.5 the server adds 1, 2.5 and 4.25.
  assert.deepEqual([result.values, result.simulatedSeconds], [[7.75], 30]);
  assert.deepEqual(valuesOf(result, "turns", "site-2"), [1, 2, 3]);
});

const FIRST = join(ROOT, "tests/fixtures/released/first");

function copyOf(...path) {
  const folder = scratch();
  cpSync(join(FIRST, ...path), folder, { recursive: true });
  return folder;
}

/** Continues a copy of a stored run. `change` alters its options. */
function resume(name, { set, ...change } = {}) {
  const { job, nClients, seed, rounds, set: stored } = RUNS[name];
  const workspace = change.workspace ?? copyOf("workspaces", name);
  const options = { nClients, seed, workspace, inline: true, aggregate: "cpu", resume: true };
  return run(change.job ?? job, { ...options, ...change, set: { ...stored, rounds, ...set } });
}

/** Later kernels may round differently. A round of training moves the weights a hundred times more. */
async function assertContinued(name, workspace) {
  const expected = await readWeights(join(FIRST, "continued", `${name}.npz`));
  const weights = await readWeights(
    join(workspace, readJson(workspace, "result.json").files.model),
  );
  for (const [key, { data }] of Object.entries(expected)) {
    const actual = (weights[key] ?? weights.numpy_key).data;
    const error = Math.max(...data.map((value, i) => Math.abs(value - actual[i])));
    assert.ok(error < 5e-4, `${key} is off by ${error}`);
  }
  const attendance = (...path) => readLines(...path).map(({ round, counted }) => [round, counted]);
  assert.deepEqual(
    attendance(workspace, "rounds.jsonl"),
    attendance(FIRST, "continued", `${name}.jsonl`),
  );
}

for (const name of Object.keys(RUNS).filter((name) => name !== "fashion-mnist")) {
  Deno.test(`the first release's run "${name}" resumes as it did there`, async () => {
    const { workspace, warnings } = await resume(name);
    assert.ok(warnings.includes("Resuming after round 1."), warnings.join("\n"));
    await assertContinued(name, workspace);
  });
}

Deno.test("the first release's fashion-mnist resumes by the command that it recorded", async () => {
  const workspace = copyOf("workspaces", "fashion-mnist");
  const { command } = readJson(workspace, "result.json");
  const { code, stderr } = await covey([...command, "-w", workspace, "--set=rounds=3", "--resume"]);
  assert.equal(code, 0, stderr);
  assert.match(stderr, /Resuming after round 1/);
  await assertContinued("fashion-mnist", workspace);
});

Deno.test("a real change refuses a run of the first release", async () => {
  const refuses = (name, change, message) =>
    assert.rejects(resume(name, change), { name: "InputError", message });
  await refuses("fedavg", { set: { lr: 0.1 } }, /the setting lr was 0\.05, and is now 0\.1\n/);
  await refuses("fedprox", { set: { mu: 0.01 } }, /the setting mu was 0\.5, and is now 0\.01/);
  await refuses("fedavg", { set: { dropout: 0.1 } }, /dropout was null, and is now 0\.1/);
  await refuses("fedavg", { set: { rounds: 1 } }, /rounds was 2, and is now 1/);
  await refuses("stateful", { seed: 8 }, /the seed was 7, and is now 8/);
  await refuses("stateful", { job: "digits" }, /holds a different run/);
});

Deno.test("a bundled job may gain settings and files and move arguments between versions", () => {
  const [saved] = new Checkpoints(join(FIRST, "workspaces/fedprox")).read();
  const before = firstReleaseRun("digits", saved.job);
  const later = (defaults, given = {}) => {
    const job = new Map([...saved.job].filter(([key]) => key.startsWith("the ")));
    job.set("config_fed_server.json: components[9].args.moved", "0.5").set(
      "the file new.ts",
      "1:1",
    );
    const bundled = {
      name: "digits",
      defaults: new Map([...before.defaults, ...Object.entries(defaults)]),
      settings: new Map([...before.settings, ...Object.entries({ ...defaults, ...given })]),
    };
    return { job, origin: { version: "next", bundled } };
  };
  const recent = { job: saved.job, origin: { version: "last", bundled: before } };
  for (const old of [saved, recent]) {
    assert.deepEqual(differences(old, later({ decay: "1", loss: "null" }), 0), []);
    assert.deepEqual(differences(old, later({ decay: "1" }, { decay: "0.9" }), 0), [
      "the setting decay was not given, and is now 0.9",
    ]);
    assert.deepEqual(differences(old, later({ batch_size: "8" }), 0), [
      "the setting batch_size was 16, and is now 8",
    ]);
    const changed = later({});
    changed.job.set("the file model.onnx", "1:1");
    assert.deepEqual(differences(old, changed, 0), ["the file model.onnx has changed"]);
  }
  saved.job.set("config_fed_server.json: workflows[0].args.beta1", "0.5");
  assert.equal(firstReleaseRun("digits", saved.job), undefined, "an edited job is the user's");
});

Deno.test("a user's copy of a job of the first release resumes, unless it was edited", async () => {
  const job = copyOf("programs/digits");
  for (const name of ["model.onnx", "digits.npz"]) {
    cpSync(join(DIGITS, "app", name), join(job, name));
  }
  await assertContinued("scaffold", (await resume("scaffold", { job })).workspace);
  const server = readJson(job, "config/config_fed_server.json");
  server.workflows[0].args.ignore_result_error = null;
  writeTree({ "config/config_fed_server.json": server }, job);
  await assert.rejects(resume("scaffold", { job }), /ignore_result_error was not given/);
});

Deno.test("a sweep of the first release skips the runs that it finished", async () => {
  const { code, stdout, stderr } = await covey([...SWEEP, "-w", copyOf("sweep")]);
  assert.equal(code, 0, stderr);
  assert.equal(stdout.match(/skipped/g)?.length, 2, stdout);
});

Deno.test("a program that uses every export of the first release type-checks and runs", async () => {
  const program = join(FIRST, "programs/api.ts");
  await assertTypesCheck(Deno.readTextFileSync(program));
  const args = ["run", "-A", "--no-config", program, scratch()];
  const child = new Deno.Command(Deno.execPath(), { args, stdout: "piped", stderr: "piped" });
  const { code, stderr } = await finished(child.spawn());
  assert.equal(code, 0, stderr);
});

Deno.test("the first release's flags and configs still work", async () => {
  for (const [name, flags] of Object.entries(readJson(FIRST, "programs/flags.json"))) {
    const listed = (await covey([name, "--help"])).stdout.split(/[\s,]+/);
    assert.deepEqual(flags.split(" ").filter((flag) => !listed.includes(flag)), [], name);
  }
  const workspace = scratch();
  const flags = "--n_clients 3 -c a,b -m 2 -t 1 --seed 4 --set delta=2 --aggregate cpu " +
    "--end_run_for_all --task-timeout 600 -l full --json";
  const job = join(FIRST, "programs/hello-numpy-sag");
  const { stdout, stderr } = await covey(["simulator", job, "-w", workspace, ...flags.split(" ")]);
  const { format, status, rounds, clients, seed, files } = JSON.parse(stdout);
  assert.deepEqual([format, status, rounds, clients, seed], [1, "finished", 3, 2, 4], stderr);
  assert.equal((await readWeights(join(workspace, files.model))).numpy_key.data[0], 1 + 3 * 2);
});

for (const name of MODEL_RUNS) {
  Deno.test(`the first release's run of ${name} goes on with the tensors it began with`, async () => {
    const workspace = copyOf("models", name, "workspace");
    const { weights, warnings } = await run("digits", {
      ...modelRun(name, 2),
      workspace,
      resume: true,
    });
    assert.match(
      warnings.join(),
      /goes on as it began, though a new run would (also train|freeze)/,
    );
    const expected = await readWeights(join(FIRST, "models", name, "continued.npz"));
    assert.deepEqual(Object.keys(weights).sort(), Object.keys(expected).sort());
    for (const [key, { data }] of Object.entries(expected)) {
      assert.ok(data.every((value, i) => Math.abs(value - weights[key].data[i]) < 1e-4), key);
    }
  });
}

Deno.test("a model of the first release starts a run that trains more of its tensors", async () => {
  const options = modelRun("zeros.dynamo-1", 1);
  const checkpoint = join(FIRST, "models/zeros.dynamo-1/continued.npz");
  const set = { ...options.set, algorithm: "fedavg", lr: 1e-30, checkpoint };
  const { weights, warnings } = await run("digits", { ...options, set });
  assert.match(warnings.join(), /the checkpoint lacks offset, so the model's values are kept/);
  assert.deepEqual(weights["head.weight"], (await readWeights(checkpoint))["head.weight"]);
});

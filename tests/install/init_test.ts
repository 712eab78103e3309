import assert from "node:assert/strict";
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { starterFiles } from "../../lib/cli/init/starter.ts";
import {
  covey,
  finished,
  onlyDeno,
  readLines,
  ROOT,
  scratch,
  writeTree,
} from "../support/covey.ts";
import { serveFolder } from "../support/http.ts";
import { testNeeding } from "../support/needs.ts";
import { DENO, needsPosix, readTree, start, succeed } from "./support.ts";

async function assertRefused(dir, cwd, message) {
  const { code, stdout, stderr } = await covey(["init", dir], { cwd });
  assert.deepEqual([code, stdout], [2, ""]);
  assert.match(stderr, message);
}

testNeeding(needsPosix, "a new job passes the printed commands, fmt and lint", async (t) => {
  const cwd = writeTree({ "package.json": { type: "commonjs" } });
  const dir = "-new/it's a $job";
  const job = join(cwd, dir);
  const { stdout } = await covey(["init", "--", dir], { cwd, env: onlyDeno() });
  const commands = stdout.split("Run it and test it:")[1];
  assert.match(commands, /simulate \. -n 4\n {2}deno test\n$/);
  const printed = await succeed(["/bin/sh", "-ec", commands], { cwd });
  assert.match(printed, /ok \| 3 passed \| 0 failed/);
  await succeed([DENO, "fmt", "--check"], { cwd: job });
  await succeed([DENO, "lint"], { cwd: job });

  const losses = () =>
    readLines(job, "simulator_workspace/metrics.jsonl")
      .filter(({ site, name }) => site === "site-1" && name === "loss").map(({ value }) => value);
  const first = losses();
  assert.equal(first.length, 10);
  assert.ok(first[9] < first[0] / 20);

  await t.step("its tests notice an executor that forgets", async () => {
    const path = join(job, "app/custom/trainer.ts");
    const source = Deno.readTextFileSync(path);
    Deno.writeTextFileSync(path, source.replace("State = ctx.state", "State = { target: 1 }"));
    const result = await finished(start([DENO, "test", "--no-check"], { cwd: job }));
    assert.match(result.stdout, /momentum lasts .* FAILED/);
    Deno.writeTextFileSync(path, source);
  });

  await t.step("it runs without the copy of Covey, and the same when clients swap", async () => {
    rmSync(join(job, "covey"), { recursive: true });
    assert.equal((await covey(["simulate", ".", "-n", "4", "-t", "1"], { cwd: job })).code, 0);
    assert.deepEqual(losses(), first);
  });
});

Deno.test("init keeps the other files of a folder, and refuses to run there twice", async () => {
  const cwd = writeTree({ "notes.txt": "mine" });
  const { code, stdout } = await covey(["init", "."], { cwd });
  assert.equal(code, 0);
  assert.doesNotMatch(stdout, /\bcd\b/);
  assert.equal(Deno.readTextFileSync(join(cwd, "notes.txt")), "mine");

  const before = readTree(writeTree({ "app/custom/trainer.ts": "my work" }, cwd));
  await assertRefused(
    ".",
    cwd,
    /already has app, covey, deno\.json, meta\.json, trainer_test\.ts\./,
  );
  assert.deepEqual(readTree(cwd), before);
});

Deno.test("init writes nothing if it would replace or hide one file", async () => {
  const cwd = writeTree({ "a/trainer_test.ts": "a", "b/deno.jsonc": "b", "c": "c" });
  const before = readTree(cwd);
  await assertRefused("a", cwd, /a: already has trainer_test\.ts\. Nothing was written/);
  await assertRefused("b", cwd, /b: already has deno\.jsonc/);
  await assertRefused("c", cwd, /c: exists, and is not a folder/);
  await assertRefused("c/job", cwd, /c\/job: cannot be written/);
  await assertRefused("", cwd, /name is empty/);
  assert.deepEqual(readTree(cwd), before);
});

testNeeding(needsPosix, "init writes through no link, and takes back a failed start", async () => {
  const cwd = scratch();
  Deno.symlinkSync(join(cwd, "elsewhere"), join(cwd, "meta.json"));
  await assertRefused(".", cwd, /already has meta\.json/);
  assert.ok(!existsSync(join(cwd, "elsewhere")));
  await assertRefused(`new/${"x".repeat(300)}`, cwd, /cannot be written: file name too long/);
  assert.deepEqual(readdirSync(cwd), ["meta.json"]);
});

Deno.test("a Covey with Windows line ends starts the same job", async () => {
  await using host = serveFolder(
    ROOT,
    (path) => new Response(Deno.readTextFileSync(join(ROOT, path)).replace(/\r?\n/g, "\r\n")),
  );
  assert.deepEqual(await starterFiles(new URL(host.url)), await starterFiles(pathToFileURL(ROOT)));
});

Deno.test("the bundled stateful job passes its own tests with no permissions", async () => {
  const printed = await succeed([DENO, "test", "--no-check", "jobs/stateful"], { cwd: ROOT });
  assert.match(printed, /ok \| 3 passed/);
});

Deno.test("init --from copies a bundled job byte for byte, and the copy runs", async () => {
  const cwd = writeTree({ "mine/deno.jsonc": "{}" });
  const { code, stdout } = await covey(["init", "mine", "--from", "heart"], { cwd });
  assert.equal(code, 0);
  assert.match(stdout, /DATA\.md .*\n\nRun it:\n\n {2}cd mine\n.* simulate \. -n 4\n$/);
  for (const path of ["meta.json", "app/model.onnx", "app/hospitals/site-4/train.csv"]) {
    const [copy, original] = [join(cwd, "mine", path), join(ROOT, "jobs/heart", path)];
    assert.deepEqual(Deno.readFileSync(copy), Deno.readFileSync(original));
  }
  assert.ok(!existsSync(join(cwd, "mine/covey")));
  const run = await covey(["simulate", "mine", "-n", "4", "--set", "rounds=1"], { cwd });
  assert.match(run.stdout, /Finished heart: 1 round with 4 clients/);
});

Deno.test("init --from refuses an unknown job, and an algorithm", async () => {
  const cwd = scratch();
  const unknown = await covey(["init", "mine", "--from", "digit"], { cwd });
  assert.match(unknown.stderr, /no bundled job is named "digit"\. Did you mean "digits"\?/);
  const both = await covey(["init", "a.ts", "--from", "digits", "--algorithm"], { cwd });
  assert.match(both.stderr, /--from.*cannot be used with.*--algorithm/);
  assert.deepEqual([unknown.code, both.code, readdirSync(cwd)], [2, 2, []]);
});

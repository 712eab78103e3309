import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { writeReport } from "../../lib/report/overlay.ts";
import { shellCommand } from "../../lib/report/shell.ts";
import {
  covey,
  finished,
  readLines,
  ROOT,
  scratch,
  spawnCovey,
  writeTree,
} from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";
import { posixShell, testNeeding } from "../support/needs.ts";
import { printed, toyJob } from "../support/toy_job.ts";
import { range, readReport, reportOf, view, workspace } from "./support.ts";

const needsShell = posixShell();
const shell = (script, options) =>
  finished(
    new Deno.Command("sh", { args: ["-c", script], stdout: "piped", stderr: "piped", ...options })
      .spawn(),
  );
const refuses = (workspaces, message, output = join(scratch(), "out.html")) =>
  assert.throws(() => writeReport(workspaces, output), { name: "InputError", message });

testNeeding(needsShell, "a quoted command gives a shell exactly its words", async () => {
  const unit = fc.constantFrom(..."ab1=-_ '\"\\$`*?~#&|;<>(){}[]!%\n\té");
  const words = await fc.sample(fc.string({ unit }), { seed: 1, numRuns: 300 });
  const { stdout } = await shell(shellCommand(["printf", "%s\\0", ...words]), { cwd: scratch() });
  assert.deepEqual(stdout.split("\0").slice(0, -1), words);
});

testNeeding(needsShell, "a run leaves a report whose command repeats the run", async () => {
  const [job, first, second] = [toyJob(), scratch(), scratch()];
  const flags = [
    "-w",
    "my runs",
    "-c",
    "o'neil,b",
    "--seed",
    "7",
    "--set",
    "scale=2",
    "--set",
    "tag=$HOME; *",
  ];
  assert.equal((await covey(["simulate", job, ...flags], { cwd: first })).code, 0);
  const report = readReport(first, "my runs", "report.html");
  assert.deepEqual(report.metrics.charts[0].lines[0].y, [9, 11, 13]);
  assert.deepEqual(report.reproduce.rows.find(([key]) => key === "tag"), ["tag", "$HOME; *"]);

  const [command] = /covey simulate.*?(?=Clients ran)/.exec(report.reproduce.text);
  const deno = shellCommand([Deno.execPath(), "run", "-A", join(ROOT, "cli.ts")]);
  assert.equal((await shell(`covey() { ${deno} "$@"; }; ${command}`, { cwd: second })).code, 0);
  assert.deepEqual(
    readLines(second, "my runs", "metrics.jsonl"),
    readLines(first, "my runs", "metrics.jsonl"),
  );
  assert.deepEqual(readReport(second, "my runs", "report.html").reproduce, report.reproduce);
});

Deno.test("a failed run's report has the error, and the curves up to it", async () => {
  const [trap, folder] = [writeTree({ "1-2": "fail" }), scratch()];
  assert.equal(
    (await covey(["simulate", toyJob(), "-w", folder, "--set", `trap=${trap}`])).code,
    1,
  );
  const { header, metrics } = readReport(folder, "report.html");
  assert.match(header.text, /failed.*<b>bad<\/b> batch.*trainer\.js/s);
  assert.deepEqual(metrics.charts[0].lines[0].y, [1, 2]);
});

for (
  const [signal, words] of [["SIGINT", /interrupted after 2 rounds/], [
    "SIGKILL",
    /no result.json after 2 rounds/,
  ]]
) {
  Deno.test(`a run that got ${signal} has a report of what there is`, async () => {
    const [trap, folder] = [writeTree({ "1-2": "wait" }), scratch()];
    const child = spawnCovey([
      "simulate",
      toyJob(),
      "-w",
      folder,
      "--set",
      `trap=${trap}`,
      "--inline",
    ], { stderr: "null" });
    const { rest } = await printed(child, "waiting");
    child.kill(signal);
    await Promise.all([child.status, rest]);
    const { header, metrics } = signal === "SIGINT"
      ? readReport(folder, "report.html")
      : view(folder);
    assert.match(header.text, words);
    assert.deepEqual(metrics.charts[0].lines[0].y, [1, 2]);
  });
}

Deno.test("covey report overlays runs, and tables only the settings that differ", async () => {
  const cwd = scratch();
  for (const [name, lr, extra] of [["slow", 1, {}], ["fast", 2, { constructor: [1, 2] }]]) {
    workspace({
      folder: join(cwd, "runs", name),
      rounds: range(lr + 1).map((r) => ({ server: { acc: lr * r } })),
      result: { seed: lr, settings: { lr, same: { a: 1 }, ...extra } },
    });
  }
  const result = await covey(["report", "runs/slow", "runs/fast/", "./runs/slow"], { cwd });
  assert.deepEqual(result, { code: 0, stdout: "Wrote report.html\n", stderr: "" });
  const { header, differences, metrics } = readReport(cwd, "report.html");
  assert.deepEqual(header.rows.map((row) => row.slice(0, 4)), [
    ["Run", "Status", "Rounds", "acc"],
    ["slow", "finished", "2", "1"],
    ["fast", "finished", "3", "4"],
  ]);
  assert.deepEqual(differences.rows, [
    ["Run", "seed", "lr", "constructor"],
    ["slow", "1", "1", "–"],
    ["fast", "2", "2", "[1,2]"],
  ]);
  assert.deepEqual(metrics.charts[0].lines.map(({ label, y }) => [label, y]), [["slow", [0, 1]], [
    "fast",
    [0, 2, 4],
  ]]);

  const refused = await covey(["report", "runs", "-o", "other.html"], { cwd });
  assert.equal(refused.code, 2);
  assert.match(refused.stderr, /^error: runs: is not a workspace.*Did you mean runs.fast\?\n$/);
  assert.ok(!existsSync(join(cwd, "other.html")));
});

Deno.test("an overlay has the errors of failed runs, and says which runs its charts leave out", () => {
  const rounds = range(2).map((acc) => ({ server: { acc } }));
  const failed = workspace({ result: { status: "failed", error: "out of memory" } });
  const { trouble, metrics, header } = view(...range(31).map(() => workspace({ rounds })), failed);
  assert.match(trouble.text, /out of memory/);
  assert.equal(header.rows.length, 1 + 32);
  assert.equal(
    new Set(metrics.charts[0].lines.map(({ color, dash }) => `${color} ${dash}`)).size,
    30,
  );
  assert.match(metrics.text, /first 30 of 32/);
});

Deno.test("only an earlier report is replaced", () => {
  const [run, output] = [workspace({}), reportOf(workspace({ result: { job: "earlier" } }))];
  writeReport([run], output);
  assert.match(readReport(output).header.text, /^toy/);
  for (const content of ["<!DOCTYPE html>\n<html>my paper", ""]) {
    Deno.writeTextFileSync(output, content);
    refuses([run], /is not a report of Covey's.*-o/, output);
    assert.equal(Deno.readTextFileSync(output), content);
  }
  refuses([run], /is a folder/, scratch());
});

Deno.test("what is no workspace of this format is refused with the reason", () => {
  const withResult = (content) => writeTree({ "result.json": content }, workspace({}));
  refuses([join(scratch(), "missing")], /missing: is not a folder/);
  refuses([scratch()], /is not a workspace/);
  refuses([withResult({ format: 2 })], /result.json: was written by a newer Covey/);
  refuses([withResult("{")], /result.json: is not valid JSON/);
  refuses([withResult("null")], /is not a result of Covey's/);
  refuses([workspace({ result: { metrics: { acc: "high" } } })], /look at "metrics.acc"/);
  refuses([workspace({ result: { clients: 1e12 } })], /look at "clients"/);
});

Deno.test("a last line that was cut short is passed over, and damage before it is refused", () => {
  const folder = workspace({ rounds: range(2).map((acc) => ({ server: { acc } })), result: null });
  const append = (text) =>
    Deno.writeTextFileSync(join(folder, "metrics.jsonl"), text, { append: true });
  append('{"round":2,"si');
  assert.deepEqual(view(folder).metrics.charts[0].lines[0].y, [0, 1]);
  append('\n{"round":2,"site":"server","name":"acc","value":2}\n');
  refuses([folder], /metrics.jsonl: record 9 is damaged/);
});

Deno.test("a workspace that was saved again with CRLF, a BOM or as UTF-16 reads the same", () => {
  const spec = {
    clients: ["é", "b"],
    rounds: range(2).map((acc) => ({ server: { acc }, counted: [acc] })),
  };
  for (const encoding of ["utf8", "utf16le"]) {
    const folder = workspace(spec);
    for (const { name } of Deno.readDirSync(folder)) {
      const text = Deno.readTextFileSync(join(folder, name)).replaceAll("\n", "\r\n");
      Deno.writeFileSync(join(folder, name), Buffer.from(`\ufeff${text}`, encoding));
    }
    assert.deepEqual(view(folder), view(workspace(spec)));
  }
});

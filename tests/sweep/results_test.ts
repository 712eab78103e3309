/** What a sweep gives for a paper: its tables, the cost of reaching a target, and its charts. */
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { escapeLatex } from "../../lib/report/latex.ts";
import { formatEstimates } from "../../lib/report/numbers.ts";
import { openRun } from "../../lib/report/open.ts";
import { targetNote } from "../../lib/report/sweep_summary.ts";
import { sweepLatex, sweepMarkdown, sweepTable } from "../../lib/report/sweep_tables.ts";
import { SweepFolder } from "../../lib/sweep/folder.ts";
import { writeResults } from "../../lib/sweep/results.ts";
import { range, readReport, workspace } from "../report/support.ts";
import { covey, scratch, writeTree } from "../support/covey.ts";
import { toyJob } from "../support/toy_job.ts";

/** Each cell is its values, then a list of accuracies by round for each seed. */
function summaryOf(keys, cells, target, among = 2) {
  const runOf = (values) => (curve) => {
    const rounds = curve.map((it) => ({ server: { test_accuracy: it, test_loss: 1 - it } }));
    const settings = Object.fromEntries(keys.map((key, i) => [key, values[i]]));
    return openRun(workspace({ rounds, result: { settings } }), among, target);
  };
  return {
    ...{ job: "toy", keys, target, troubles: [], command: ["sweep", "toy"] },
    seeds: range(cells[0].length - 1),
    cells: cells.map(([values, ...curves]) => {
      const assignments = keys.map((key, i) => `${key}=${values[i]}`);
      return {
        values,
        assignments,
        label: assignments.join(", "),
        runs: curves.map(runOf(values)),
      };
    }),
  };
}

const GRID = summaryOf(["partition", "algorithm"], [
  [["iid", "a"], [0.5, 0.9]],
  [["iid", "b"], [0.5, 0.899999]],
  [["iid", "c"], [0.6, 0.8]],
  [["skew", "a"], [0.1, 0.4]],
  [["skew", "b"], [0.2, 0.5]],
  [["skew", "c"], [0.3, 0.45]],
]);

const wordsOf = (lines) => lines.map((line) => line.split(/ {2,}/));

Deno.test("a column has one number of decimals", () => {
  const column = (...pairs) =>
    formatEstimates(pairs.map(([mean, deviation]) => ({ mean, deviation })));
  assert.deepEqual(column([0.9264, 0.002], [0.918, 0.033], [0.444, 0.051]), [
    "0.926 ± 0.002",
    "0.918 ± 0.033",
    "0.444 ± 0.051",
  ]);
  assert.deepEqual(column([0.5], [0.25], [NaN]), ["0.5000", "0.2500", "NaN"]);
  assert.deepEqual(column([2886000, 0], [-1200, 0]), ["2,886,000 ± 0", "-1,200 ± 0"]);
  // The least mean keeps two digits, and one too small for that turns the column to exponents.
  assert.deepEqual(column([1234.5], [0.012]), ["1,234.500", "0.012"]);
  assert.deepEqual(column([2.5], [3e-9]), ["2.50e0", "3.00e-9"]);
  assert.deepEqual(formatEstimates([undefined, { mean: 0 }]), ["–", "0"]);
});

Deno.test("the best is marked within each panel, at the end that the name tells", () => {
  const { blocks: [lines], notes } = sweepTable(GRID, Infinity);
  assert.deepEqual(wordsOf(lines).map((row) => row.slice(3).map((it) => it.endsWith("*"))), [
    [false, false],
    ...[true, true, false, false, true, false].map((best) => [best, best]),
  ]);
  assert.deepEqual(notes, ["* marks the best mean for each partition."]);
});

Deno.test("a table that is too wide goes on below, with its labels again", () => {
  const { blocks } = sweepTable(GRID, 45);
  assert.deepEqual(blocks.map((lines) => wordsOf(lines)[0]), [
    ["partition", "algorithm", "runs", "test_accuracy"],
    ["partition", "algorithm", "test_loss"],
  ]);
});

Deno.test("a target costs the rounds and bytes until it is first met, by every seed", () => {
  const cells = [
    [["a"], [0.8, 0.1, 0.9], [0.1, 0.2, 0.85]],
    [["b"], [0.9, 0.9, 0.9], [0.1, 0.2, 0.3]],
  ];
  for (
    const target of [{ metric: "test_accuracy", value: 0.8 }, { metric: "test_loss", value: 0.21 }]
  ) {
    const summary = summaryOf(["algorithm"], cells, target);
    // The seeds of a take 1 and 3 rounds, of 1,500 bytes each.
    assert.deepEqual(wordsOf(sweepTable(summary, Infinity).blocks[0]).map((row) => row.slice(-2)), [
      ["rounds_to_target", "bytes_to_target"],
      ["2.0 ± 1.4 *", "3,000 ± 2,121 *"],
      ["–", "–"],
    ]);
    assert.match(targetNote(summary), /any of its runs did not reach/);
  }
  const misspelt = summaryOf(["algorithm"], cells, { metric: "test_acuracy", value: 0.8 });
  assert.match(targetNote(misspelt), /no run recorded\. Did you mean "test_accuracy"/);
});

Deno.test("a target is found in a round that a long curve has dropped", () => {
  const curve = range(100).map((round) => round === 37 ? 1 : 0);
  const target = { metric: "test_accuracy", value: 1 };
  const [{ runs: [{ curves }] }] = summaryOf(["a"], [[[1], curve]], target, 25_000).cells;
  assert.ok(curves.server.get("test_accuracy").points.every(({ value }) => value === 0));
  assert.deepEqual(curves.reached, { rounds: 38, bytes: 38 * 1500 });
});

Deno.test("users' text stays text in Markdown and LaTeX", () => {
  const summary = summaryOf(["my_key"], [[["[a]|*b*"], [0.5]], [["\\x & 5% #{y}\n$^"], [0.25]]]);
  const rows = (text, gap) =>
    text.split("\n").map((line) => line.split(gap).map((it) => it.trim()));
  assert.deepEqual(rows(sweepMarkdown(summary), " | ").slice(2, 4).map((row) => row.slice(0, 3)), [
    [String.raw`| \[a\]\|\*b\*`, "1/1", "**0.5000**"],
    [String.raw`| \\x \& 5% #{y} \$^`, "1/1", "0.2500"],
  ]);
  const [, begin, , head, , first, second] = rows(sweepLatex(summary), " & ");
  assert.deepEqual([begin, head[0], first[0], first[2], second[0]], [
    [String.raw`\begin{tabular}{llrr}`],
    String.raw`my\_key`,
    String.raw`{[}a]\textbar{}{*}b{*}`,
    String.raw`\textbf{0.5000}`,
    String.raw`\textbackslash{}x \& 5\% \#\{y\} \$\textasciicircum{}`,
  ]);
});

Deno.test("LaTeX gets commands for what pdfLaTeX would refuse or print differently", () => {
  const cases = {
    "α=1, ω≤2": String.raw`$\alpha$=1, $\omega$$\leq$2`,
    "ΔΡΣΩ": String.raw`$\Delta$P$\Sigma$$\Omega$`,
    "--lr ---": "-{}-lr -{}-{}-",
    '!`"': "!\\textasciigrave{}\\texttt{\\char34}",
    "e\u0301\ufffd模": "\u00e9?模",
  };
  assert.deepEqual(Object.keys(cases).map(escapeLatex), Object.values(cases));
});

Deno.test("two variables give a panel for one and a colour for the other", async () => {
  const root = scratch();
  await writeResults(GRID, new SweepFolder(root), true);
  const { metrics } = readReport(root, "report.html");
  const [iid, skew] = metrics.charts;
  assert.deepEqual(
    [iid.title, skew.title],
    ["iid", "skew"].map((it) => `test_accuracy, partition=${it}`),
  );
  assert.deepEqual([iid.yRange, skew.yRange], [[0.1, 0.9], [0.1, 0.9]]);
  const keysOf = ({ lines }) => lines.map(({ label, color }) => [label, color]);
  assert.deepEqual(keysOf(iid), keysOf(skew));
  assert.equal(new Set(iid.lines.map(({ color }) => color)).size, 3);
  // b lies on a, so it is dashed there and only there.
  assert.deepEqual([iid, skew].map(({ lines }) => lines.map(({ dash }) => !!dash)), [
    [false, true, false],
    [false, false, false],
  ]);
  assert.equal(iid.caption, "These curves overlap: [algorithm=a], [algorithm=b].");

  const svg = Deno.readTextFileSync(join(root, "charts/test_accuracy.svg"));
  assert.deepEqual(svg.match(/(?<=>)(partition|algorithm)=\w+/g), [
    ...["partition=iid", "partition=skew"],
    ...["algorithm=a", "algorithm=b", "algorithm=c"],
  ]);
});

Deno.test("exports follow the latest sweep, and a user's files and edits stay", async () => {
  const root = writeTree({ "summary.tex": "mine", "charts/notes.svg": "mine" });
  const [folder, read] = [new SweepFolder(root), (path) => Deno.readTextFileSync(join(root, path))];
  const first = await writeResults(GRID, folder, true);
  assert.match(first.notices.join(), /summary\.tex: is not as a sweep wrote it/);
  assert.deepEqual(Object.keys(first.files), ["csv", "markdown", "charts", "report"]);

  writeTree({ "charts/test_loss.svg": "edited" }, root);
  await writeResults(summaryOf(["lr"], [[[1], [0.1, 0.2]], [[2], [0.3, 0.4]]]), folder);
  assert.match(read("charts/test_accuracy.svg"), /lr=2/);
  assert.match(read("summary.md"), /^\| lr /);

  // One round draws no curve.
  await writeResults(summaryOf(["lr"], [[[1], [0.1]]]), folder);
  assert.deepEqual(readdirSync(join(root, "charts")).sort(), ["notes.svg", "test_loss.svg"]);
  assert.deepEqual(["summary.tex", "charts/test_loss.svg"].map(read), ["mine", "edited"]);
});

Deno.test("--target adds its columns to a finished sweep, and refuses a percentage", async () => {
  const cwd = scratch();
  const sweep = (...flags) =>
    covey(["sweep", toyJob(), "--set", "scale=1,10", "--inline", ...flags], { cwd });
  const refused = await sweep("--target", "90");
  assert.match(refused.stderr, /write 0\.9 for 90 %/);
  assert.ok(!existsSync(join(cwd, "sweep_workspace")));
  await sweep();
  // After r rounds the score is r × scale.
  const { stdout } = await sweep("--target", "score=3");
  assert.match(stdout, /skipped.*\n.*skipped/);
  assert.match(stdout, /rounds_to_target.*\n1 +1\/1 +3 +3 .*\n10 +1\/1 +30 +1 \*/);
});

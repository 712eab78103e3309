import assert from "node:assert/strict";
import { join } from "node:path";
import { estimate, formatEstimates, formatNumber, spaced } from "../../lib/report/numbers.ts";
import { fc } from "../support/fast_check.ts";
import { range, reportOf, view, workspace } from "./support.ts";

const lineOf = (chart) => chart.lines[0];

Deno.test("a server's metric is a curve by round, and by simulated time if any passed", () => {
  const rounds = [[0.5, 60], [0.7, 180], [0.8, 360]].map(([acc, time]) => ({
    server: { acc },
    time,
  }));
  const { header, metrics, time, costs } = view(workspace({ rounds }));
  assert.deepEqual(metrics.charts.map((chart) => chart.title), ["acc"]);
  assert.deepEqual(lineOf(metrics.charts[0]).x, [0, 1, 2]);
  assert.deepEqual(lineOf(metrics.charts[0]).y, [0.5, 0.7, 0.8]);
  assert.equal(time.charts[0].xLabel, "Simulated time (min)");
  assert.deepEqual(lineOf(time.charts[0]).x, [1, 3, 6]);
  assert.deepEqual(header.facts, {
    "acc": "0.8",
    "Best acc, in round 2": "0.8",
    "Simulated time": "6 min",
    "Traffic": "4.5 kB",
  });
  assert.deepEqual(costs.charts.map((chart) => [chart.title, lineOf(chart).y]), [
    ["Sent to clients so far (kB)", [1, 2, 3]],
    ["Received from clients so far (B)", [500, 1000, 1500]],
    ["Simulated length of a round (min)", [1, 2, 3]],
  ]);
});

Deno.test("a report shows only what the run has", () => {
  const report = view(workspace({ rounds: [{}, {}] }));
  assert.deepEqual(Object.keys(report), ["header", "attendance", "costs", "reproduce"]);
  assert.deepEqual(Object.keys(report.header.facts), ["Traffic"]);
  assert.equal(report.costs.charts.length, 2);
  assert.deepEqual(Object.keys(view(workspace({}))), ["header", "reproduce"]);
});

Deno.test("the spread across clients is the median, the quartiles and the extremes", () => {
  const rounds = [{ clients: { loss: [5, 1, 4, 2, 3] } }, { clients: { loss: [10, 40, 20, 30] } }];
  const { charts: [chart], rows } = view(workspace({ clients: 5, rounds })).metrics;
  assert.deepEqual(lineOf(chart).y, [3, 25]);
  assert.deepEqual(lineOf(chart).bands, [
    { label: "all clients", low: [1, 10], high: [5, 40] },
    { label: "middle half", low: [2, 17.5], high: [4, 32.5] },
  ]);
  assert.deepEqual(rows[1], ["loss", "1", "4", "10", "17.5", "25", "32.5", "40"]);
});

Deno.test("with over 100 clients, the outer band leaves the outliers out", () => {
  const rounds = range(2).map(() => ({ clients: { loss: [...range(200), 1e9] } }));
  const [outer] = lineOf(view(workspace({ clients: 201, rounds })).metrics.charts[0]).bands;
  assert.deepEqual(outer, { label: "5th to 95th percentile", low: [10, 10], high: [190, 190] });
});

Deno.test("a client that records a metric many times in a round counts once, with its last", () => {
  const folder = workspace({});
  const lines = [["a", 9], ["a", 9], ["a", 1], ["b", 9], ["b", 3]]
    .map(([site, value]) => `${JSON.stringify({ round: 0, site, name: "loss", value })}\n`);
  Deno.writeTextFileSync(join(folder, "metrics.jsonl"), lines.join(""));
  assert.deepEqual(view(folder).metrics.rows[1], ["loss", "0", "2", "1", "1.5", "2", "2.5", "3"]);
});

Deno.test("NaN is a gap in a curve, is left out of a spread, and is counted in the caption", () => {
  const rounds = [1, NaN, 3, NaN].map((acc) => ({
    server: { acc },
    clients: { loss: [2, NaN, 4] },
  }));
  const { header, metrics: { charts: [server, clients] } } = view(workspace({ rounds }));
  assert.deepEqual(lineOf(server).y, [1, null, 3, null]);
  assert.match(server.caption, /2 values of NaN/);
  assert.deepEqual(lineOf(clients).y, [3, 3, 3, 3]);
  assert.match(clients.caption, /4 values of NaN/);
  assert.equal(header.facts.acc, "NaN");
});

Deno.test("a second workflow's rounds follow the first's, even after a single round", () => {
  const rounds = [["a", 0], ["b", 0], ["b", 1], ["c", 0]]
    .map(([workflow, round], i) => ({ workflow, round, server: { step: i } }));
  const { charts: [chart], text } = view(workspace({ rounds })).metrics;
  assert.deepEqual([lineOf(chart).x, lineOf(chart).y], [[0, 1, 2, 3], [0, 1, 2, 3]]);
  assert.match(text, /numbered on/);
});

Deno.test("what is recorded after the last round belongs to it, and leaves its spread alone", () => {
  const folder = workspace({
    rounds: [5, 6].map((round) => ({ round, clients: { loss: [1, 1] } })),
  });
  const lines = [["site-1", "loss", 99], ["server", "final", 7]]
    .map(([site, name, value]) => `${JSON.stringify({ round: 6, site, name, value })}\n`);
  Deno.writeTextFileSync(join(folder, "metrics.jsonl"), lines.join(""), { append: true });
  const { header, metrics: { charts: [chart] } } = view(folder);
  assert.deepEqual([lineOf(chart).x, lineOf(chart).y], [[5, 6], [1, 1]]);
  assert.equal(header.facts.final, "7");
});

Deno.test("values that span several powers of ten get a logarithmic axis", () => {
  const rounds = range(3).map((r) => ({ server: { falls: 100 ** -r, rises: r + 1 } }));
  assert.deepEqual(view(workspace({ rounds })).metrics.charts.map((it) => it.yScale), [
    "log",
    "fit",
  ]);
});

Deno.test("a very long curve is thinned evenly, and keeps its ends", () => {
  const rounds = range(5003).map((r) => ({ server: { r } }));
  const { x, y } = lineOf(view(workspace({ rounds })).metrics.charts[0]);
  assert.deepEqual(x, [...range(1251).map((i) => 4 * i), 5002]);
  assert.deepEqual(y, x);
});

Deno.test("1,000 rounds of many metrics stay under 5 MB, and the page says what it left out", () => {
  const names = range(26).map((i) => `m${i}`);
  const rounds = range(1000).map((r) => ({
    time: r / 7,
    server: Object.fromEntries(names.map((name) => [name, -1e-30 / (r + 3)])),
    clients: Object.fromEntries(names.map((name) => [name, [-1e-30 / (r + 3), -1e-29 / (r + 7)]])),
  }));
  const page = Deno.readTextFileSync(reportOf(workspace({ clients: 2, rounds })));
  assert.ok(page.length < 5e6, `${page.length} characters`);
  assert.match(page, /Charts show the first 24 metrics/);
  assert.match(page, /To keep this page small/);
});

Deno.test("the deviation is the sample's, and is 0 for equal values", () => {
  assert.deepEqual(estimate([2, 4, 6]), { mean: 4, deviation: 2 });
  assert.deepEqual(estimate([0.1, 0.1, 0.1]), { mean: 0.1, deviation: 0 });
  assert.deepEqual(estimate([3]), { mean: 3 });
  assert.deepEqual(formatEstimates([{ mean: 0.86759, deviation: 0.0185 }]), ["0.868 ± 0.018"]);
  assert.deepEqual(formatEstimates([{ mean: 2886000, deviation: 0 }]), ["2,886,000 ± 0"]);
  assert.deepEqual(formatEstimates([estimate([1, NaN])]), ["NaN"]);
});

Deno.test("a formatted number reads back to four digits", async () => {
  await fc.assert(
    fc.property(fc.double({ noNaN: true, min: -1e300, max: 1e300 }), (value) => {
      const read = Number(formatNumber(value).replaceAll(",", ""));
      return Math.abs(read - value) <= Math.abs(value) * 5.1e-4;
    }),
    { seed: 1, numRuns: 500 },
  );
});

Deno.test("a spaced sample is in order, has no repeats, and keeps both ends", async () => {
  await fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 500 }),
      fc.integer({ min: 2, max: 120 }),
      (size, most) => {
        const picked = spaced(range(size), most);
        assert.deepEqual([picked.length, picked[0], picked.at(-1)], [
          Math.min(size, most),
          0,
          size - 1,
        ]);
        assert.ok(picked.every((item, i) => i === 0 || item > picked[i - 1]));
      },
    ),
    { seed: 1 },
  );
});

Deno.test("the header names the experiment and its best round, and unset settings are hidden", () => {
  const { header, reproduce } = view(workspace({
    rounds: [0.5, 0.2, 0.2, 0.4].map((loss) => ({ server: { eta: 1, loss } })),
    result: { settings: { data: "<b>.csv", algorithm: "ditto", partition: null, lr: 0 } },
  }));
  assert.match(header.text, /algorithm ditto · data <b>\.csv4 clients/);
  assert.equal(header.facts["Best loss, in round 1"], "0.2");
  assert.deepEqual(reproduce.rows.map(([name]) => name), ["Setting", "data", "algorithm", "lr"]);
});

Deno.test("tests on clients are shown as a histogram of their last values", () => {
  const round = (test_accuracy) => ({
    server: { client_test_accuracy_std: 0.1 },
    clients: { test_accuracy, train_loss: [1, 2, 3, 4] },
  });
  const report = view(workspace({ rounds: [round([0, 0, 0, 0]), round([0.2, 1, 0.9, 0.5])] }));
  // Four bins from 0.2 to 1.
  assert.deepEqual(report["client-tests"].charts.map((it) => [it.columns, it.layers[0].values]), [
    [["0.3", "0.5", "0.7", "0.9"], [1, 1, 0, 2]],
  ]);
});

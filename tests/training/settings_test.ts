/** The settings of training and testing, in whole runs of a bundled job. */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { readWeights, writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { covey, readJson, scratch } from "../support/covey.ts";
import { DIGITS, run } from "../support/jobs.ts";
import { assertClose, floats, node, writeModel } from "./support.ts";

async function writeData(arrays) {
  const path = join(scratch(), "data.npz");
  await writeWeights(path, arrays);
  return path;
}

/** y = w · x from w = 0, and x = 1. Training pulls w to 1, and the test's target is 0.7. */
const LINE = {
  model: writeModel({
    nodes: [node("MatMul", ["x", "w"], "y")],
    tensors: { w: floats([1, 1], () => 0) },
    shape: ["N", 1],
    trained: ["w"],
  }),
  data: await writeData({
    x_train: floats([6, 1], () => 1),
    y_train: floats([6, 1], () => 1),
    x_test: tensor([[1]]),
    y_test: tensor([[0.7]]),
  }),
  ...{ loss: "mse", lr: 0.1, momentum: 0, epochs: 1 },
};

const line = (set, options) =>
  run(DIGITS, { nClients: 2, inline: true, set: { ...LINE, ...set }, ...options });
const series = ({ metrics }, metric) => metrics.filter(({ name }) => name === metric);
const tested = (result) => series(result, "test_loss").map(({ round }) => round);

/** Each step takes the share 2 · lr off the distance to 1. */
const afterSteps = (rates) => 1 - rates.reduce((rest, lr) => rest * (1 - 2 * lr), 1);

async function bestOf({ workspace }) {
  const { files, details } = readJson(workspace, "result.json");
  const { w } = await readWeights(join(workspace, files["best model"]));
  return { ...details.best, w: w.data[0], path: join(workspace, files["best model"]) };
}

Deno.test("schedules, steps, clipping and AdamW give what arithmetic does", async () => {
  const cases = [
    [{ lr_decay: 0.5 }, afterSteps([0.1, 0.05, 0.025])],
    [{ lr_schedule: "cosine" }, afterSteps([0.1, 0.075, 0.025])],
    [{ lr_schedule: "cosine", lr_decay: 0.5 }, afterSteps([0.1, 0.0375, 0.00625])],
    [{ local_steps: 5, batch_size: 2 }, afterSteps(Array(15).fill(0.1))],
    [{ clip_norm: 0.5 }, 3 * 0.1 * 0.5],
    // Adam's first step is lr long.
    [{ optimizer: "adamw", weight_decay: 2 }, (0.1 * 0.8 + 0.1) * 0.8 + 0.1],
  ];
  for (const [set, expected] of cases) {
    const { weights } = await line({ rounds: 3, ...set });
    assertClose(weights.w, [expected], JSON.stringify(set));
  }
});

Deno.test("eval_every tests every so many rounds, and after the last", async () => {
  assert.deepEqual(tested(await line({ rounds: 8, eval_every: 3 })), [2, 5, 7]);
  const set = ["rounds=4", "epochs=1", "eval_every=2"].flatMap((it) => ["--set", it]);
  const { stdout } = await covey([
    "simulate",
    DIGITS,
    "-n",
    "2",
    "--inline",
    "-w",
    scratch(),
    ...set,
  ]);
  const lines = stdout.split("\n").filter((it) => it.startsWith("Round"));
  assert.deepEqual(lines.map((it) => /clients {2}(\w+)/.exec(it)[1]), [
    "train_loss",
    "test_accuracy",
    "train_loss",
    "test_accuracy",
  ]);
});

// After round r, w = 1 − 0.8^(r + 1): 0.2, 0.36, 0.488, 0.590, 0.672, 0.738, 0.790, ...
Deno.test("patience stops the rounds, and the best model is kept beside the last", async () => {
  for (const [set, rounds, round] of [[{}, 7, 4], [{ eval_every: 2 }, 10, 5]]) {
    const result = await line({ rounds: 30, patience: 2, ...set });
    assertClose(result.weights.w, [1 - 0.8 ** rounds]);
    assert.match(
      result.warnings.join(),
      new RegExp(`after round ${rounds - 1}: test_loss has not`),
    );
    const best = await bestOf(result);
    const w = 1 - 0.8 ** (round + 1);
    assertClose([best.round, best.w, best.value], [round, w, (w - 0.7) ** 2]);
    const exported = await line({ rounds: 0, model: best.path.replace(/npz$/, "onnx") });
    assertClose(exported.weights.w, [w]);
  }
});

Deno.test("a run that is given more rounds stops and chooses as one that had them", async () => {
  const set = { patience: 2, eval_every: 2, lr_decay: 0.99 };
  const whole = await line({ ...set, rounds: 30 });
  const workspace = scratch();
  const chosen = [];
  let result;
  for (const rounds of [5, 7, 10, 30]) {
    result = await line({ ...set, rounds }, { workspace, resume: rounds > 5 });
    chosen.push((await bestOf(result)).round);
  }
  assert.deepEqual(chosen, [4, 5, 5, 5]);
  assert.deepEqual(result.weights, whole.weights);
  assert.equal((await bestOf(result)).w, (await bestOf(whole)).w);
});

Deno.test("a cosine schedule cannot be given more rounds", async () => {
  const [set, workspace] = [{ lr_schedule: "cosine", rounds: 2 }, scratch()];
  await line(set, { workspace });
  await line(set, { workspace, resume: true });
  await assert.rejects(
    line({ ...set, rounds: 3 }, { workspace, resume: true }),
    /rounds was 2, and the cosine schedule of lr is spread over that/,
  );
});

Deno.test("bce trains on a table with two classes in words, and the AUC can choose the best", async () => {
  const data = join(scratch(), "patients.csv");
  const rows = Array.from({ length: 60 }, (_, i) => `${i / 30 - 1},${i < 40 ? "no" : "yes"}`);
  Deno.writeTextFileSync(data, ["dose,label", ...rows].join("\n"));
  const set = { data, loss: "bce", rounds: 2, class_weights: 2, best_metric: "auc" };
  const result = await line({ ...set, partition: "labels:1" });
  assert.deepEqual(series(result, "test_auc").map(({ value }) => value), [1, 1]);
  assert.equal(series(result, "test_f1").length, 2);
  assert.equal((await bestOf(result)).metric, "test_auc");
  assert.deepEqual(readJson(result.workspace, "result.json").details.labels.classes, ["no", "yes"]);
});

Deno.test("a segmentation model of any image size learns, with its classes on axis 1", async () => {
  const model = writeModel({
    nodes: [node("Conv", ["x", "w"], "y")],
    tensors: { w: floats([2, 1, 1, 1], (i) => 0.1 - 0.2 * i) },
    shape: ["N", 1, "H", "W"],
    trained: ["w"],
  });
  const x = floats([10, 1, 2, 5], (i) => Math.sin(7 * i + 1));
  const y = floats([10, 2, 5], (i) => i % 7 === 0 ? -100 : Number(x.data[i] > 0));
  const data = await writeData({ x, y });
  for (const loss of ["cross_entropy", "dice", "cross_entropy+dice"]) {
    const result = await line({ model, data, loss, rounds: 2, lr: 1, epochs: 5 });
    assert.deepEqual(["accuracy", "dice"].map((m) => series(result, `test_${m}`)[1].value), [1, 1]);
  }
});

Deno.test("wrong values of these settings are refused, and idle ones are named", async () => {
  const refusals = [
    [{ lr_decay: 1.5 }, /lr_decay/],
    [{ class_weights: "1,x" }, /must be balanced, or numbers from 0/],
    [{ metrics: "f1,acu" }, /cannot hold "acu"/],
    [{ best_metric: "auc" }, /chosen by auc, which the server has not recorded.* test_loss/],
  ];
  for (const [set, message] of refusals) await assert.rejects(line({ rounds: 1, ...set }), message);
  const { warnings } = await line({ rounds: 1, local_steps: 2, class_weights: 2, metrics: "f1" });
  for (const name of ["epochs", "class_weights", "metrics"]) {
    assert.ok(warnings.some((it) => it.includes(`${name}=`) && it.includes("no effect")), name);
  }
});

Deno.test("a second covey.Training with other data is named, and an equal one is not", async () => {
  const stderrWith = async (args) => {
    const job = join(scratch(), "job");
    cpSync(DIGITS, job, { recursive: true });
    const path = join(job, "app/config/config_fed_server.json");
    const config = readJson(path);
    const [first] = config.components;
    config.components.push({ ...first, id: "second", args: { ...first.args, ...args } });
    Deno.writeTextFileSync(path, JSON.stringify(config));
    const { code, stderr } = await covey(["simulate", job, "--set", "rounds=1"], { cwd: job });
    assert.equal(code, 0, stderr);
    return stderr;
  };
  assert.match(await stderrWith({ partition: "dirichlet:0.5" }), /only with those of the last one/);
  assert.doesNotMatch(await stderrWith({}), /several covey.Training/);
});

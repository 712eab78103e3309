/** What keeps quick rounds quick must not show in a run's results. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { planJob } from "../../lib/job/plan.ts";
import { WorkerPool } from "../../lib/pools/workers.ts";
import { CheckpointReader, Checkpoints } from "../../lib/workspace/checkpoints.ts";
import { readWeights, simulate, tensor, writeWeights } from "../../mod.ts";
import { scratch, writeTree } from "../support/covey.ts";
import { DIGITS, HELLO, run, trainer, valuesOf, writeJob } from "../support/jobs.ts";

const MODEL = "server/simulate_job/models/server.npz";

/** Each round makes every number of the model the round's number. Round 4 spoils it, and fails. */
const COUNTING = `export default class {
  client({ task }) { return { weights: task.weights }; }
  step(_, { weights, round }) {
    for (const { data } of Object.values(weights)) data.fill(round === 4 ? NaN : round);
    return weights;
  }
}`;

function counting(options) {
  const algorithm = join(writeTree({ "counting.ts": COUNTING }), "counting.ts");
  const set = { algorithm, rounds: 9, eval_every: 9 };
  return simulate({ job: DIGITS, nClients: 2, inline: true, set, ...options });
}

Deno.test("a run of quick rounds that fails leaves its last good model", async () => {
  const workspace = join(scratch(), "ws");
  await assert.rejects(counting({ workspace }), /Round 4: the new model's/);
  for (const { data } of Object.values(await readWeights(join(workspace, MODEL)))) {
    assert.deepEqual(new Set(data), new Set([3]));
  }
});

Deno.test("a caller that follows the rounds finds each one's model on disk", async () => {
  const workspace = join(scratch(), "ws");
  const files = new Set();
  const onProgress = ({ roundOver }) =>
    roundOver && files.add(Deno.readFileSync(join(workspace, MODEL)).toBase64());
  await assert.rejects(counting({ workspace, onProgress }), /Round 4/);
  assert.equal(files.size, 4);
});

Deno.test("a checkpoint that has been looked at is decoded again only if it has changed", () => {
  const workspace = writeTree({ "metrics.jsonl": "", "rounds.jsonl": "" });
  const reader = new CheckpointReader();
  const newest = () => new Checkpoints(workspace, undefined, reader).read().next().value;
  new Checkpoints(workspace).save({ round: 1 });
  assert.equal(reader.peek(workspace), newest());
  reader.peek(workspace);
  new Checkpoints(workspace).save({ round: 22 });
  assert.equal(newest().round, 22);
});

Deno.test("threads that were held back start when tasks are slow", async () => {
  // Each task waits for a file from the other, so one thread alone would never finish.
  const folder = scratch();
  const job = writeJob(trainer(`
    Deno.writeTextFileSync(${JSON.stringify(folder)} + "/" + n, "");
    while ([...Deno.readDirSync(${JSON.stringify(folder)})].length < 2) {
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
    w[0] = ctx.shared("number")`));
  const { apps } = await planJob({ job, nClients: 2, workspace: folder });
  const setup = { apps, seed: 0, workspace: folder, logLevel: 20, taskTimeout: 60 };
  const slots = [0, 1].map(() => ({ resident: false, gpuIds: [] }));
  const failed = Promise.withResolvers();
  const events = { log() {}, fail: failed.reject };
  const pool = new WorkerPool(setup, { slots, pinned: false, firstThreads: 1 }, events);
  await pool.start();
  pool.share(new Map([["number", 7]]));
  const encodedTask = {
    name: "train",
    round: 0,
    numRounds: 1,
    weights: { numpy_key: tensor([0]) },
  };
  const batches = [0, 1].map((index) => {
    const clientTasks = [{ index, site: `site-${index + 1}`, app: 0 }];
    return pool.run({ encodedTask, key: "", generation: 0, clientTasks });
  });
  const results = await Promise.race([failed.promise, Promise.all(batches)])
    .finally(() => pool.close());
  assert.deepEqual(results.map(([{ update }]) => update.weights.numpy_key.data[0]), [7, 7]);
});

Deno.test("built-in clients move to workers when their tasks are large or many", async () => {
  const checkpoint = join(scratch(), "large.npy");
  await writeWeights(checkpoint, { numpy_key: tensor(Array(300_000).fill(4)) });
  const large = await run(HELLO, { nClients: 3, set: { checkpoint } });
  assert.deepEqual(new Set(large.values), new Set([4 + 3]));
  const many = await run(HELLO, { nClients: 100, threads: 3 });
  assert.deepEqual(many.values, [4, 5, 6, 7, 8, 9, 10, 11, 12]);
  assert.equal(many.logs.filter(({ message }) => message.includes("added 1")).length, 300);
});

Deno.test("clients that are fewer than the cores share them out", async () => {
  const job = writeJob(trainer('ctx.metric("cores", ctx.cores)'));
  const cores = navigator.hardwareConcurrency;
  const seen = async (nClients) =>
    new Set(valuesOf(await run(job, { nClients, maxClients: nClients, threads: 1 }), "cores"));
  assert.deepEqual([await seen(1), await seen(cores + 1)], [new Set([cores]), new Set([1])]);
});

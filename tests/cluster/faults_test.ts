/** Workers, brokers and coordinators that stop. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { readWeights } from "../../mod.ts";
import { readJson, readLines, scratch } from "../support/covey.ts";
import { valuesOf } from "../support/jobs.ts";
import { clusterTest, until } from "../support/nats.ts";
import { begin, countingJob, Gate } from "./support.ts";

/** So long that a test would fail if it waited for the broker to redeliver. */
const NEVER = { redeliverAfter: 3600 };

async function assertCountedOnce(it) {
  const result = await it.ended;
  assert.deepEqual(new Set(result.values), new Set([4]));
  assert.deepEqual(valuesOf(result, "count"), [1, 1, 1, 2, 2, 2]);
  for (const n of [1, 2, 3]) assert.equal(it.read(`site-${n}/simulate_job/rounds.txt`), "01");
}

clusterTest("a killed worker's task goes to one that joins, and counts once", async (cluster) => {
  const gate = new Gate("site-2.1");
  const doomed = cluster.worker();
  const it = begin(cluster, countingJob(gate), { nats: { redeliverAfter: 2 } });
  const { runner } = await gate.started("site-2.1");
  await until(() => it.messages("site-2").includes("Beginning 1"));
  Deno.kill(doomed.pid, "SIGSTOP");
  Deno.kill(runner, "SIGKILL");
  await doomed.stop("SIGKILL");
  await it.says(/Waiting for a worker/);
  gate.release("site-2.1");
  const heir = cluster.worker();

  await assertCountedOnce(it);
  assert.equal(gate.starts("site-2.1")[1].worker, heir.pid);
  const [first, second, note, ...rest] = it.messages("site-2");
  assert.deepEqual([first, second, ...rest], ["Beginning 0", "Beginning 1", "Beginning 1"]);
  assert.match(note, /delivered again/);
});

clusterTest("a worker that was taken for dead and answers late is not counted", async (cluster) => {
  const gate = new Gate("site-1.0", "site-3.1");
  const sleeper = cluster.worker();
  const it = begin(cluster, countingJob(gate), { nats: { redeliverAfter: 1 } });
  const { runner } = await gate.started("site-1.0");
  Deno.kill(runner, "SIGSTOP");
  try {
    gate.release("site-1.0");
    cluster.worker();
    await gate.started("site-3.1");
  } finally {
    Deno.kill(runner, "SIGCONT");
  }
  await until(async () => {
    const { connections } = await cluster.monitor("connz?subs=1");
    const own = connections.find(({ name }) => name.endsWith(`:${sleeper.pid}`));
    // It asks for the next task message when it has reported on the last.
    return own.subscriptions_list.some((subject) => /^_INBOX.*\.1$/.test(subject));
  });
  await sleeper.stop();
  gate.release("site-3.1");
  await assertCountedOnce(it);
  assert.match(sleeper.output, /after [1-9] task/);
});

clusterTest("a long task is not taken for a lost one", async (cluster) => {
  const gate = new Gate("site-1.0");
  cluster.worker(["-t", "2"]);
  const it = begin(cluster, countingJob(gate), { nats: { redeliverAfter: 3, expireAfter: 6 } });
  await gate.started("site-1.0");
  await delay(6500);
  const { account_details } = await cluster.monitor("jsz?consumers=1");
  const queue = account_details[0].stream_detail.find(({ name }) => name.endsWith("-tasks"));
  assert.equal(queue.consumer_detail[0].delivered.consumer_seq, 3);
  gate.release("site-1.0");
  await assertCountedOnce(it);
});

clusterTest("workers that are stopped hand a task on, however often", async (cluster) => {
  const gate = new Gate("site-2.0");
  const it = begin(cluster, countingJob(gate), { nats: NEVER });
  for (const [i, signal] of ["SIGKILL", "SIGINT", "SIGTERM", "SIGTERM"].entries()) {
    const worker = cluster.worker();
    await gate.started("site-2.0", i + 1);
    assert.equal((await worker.stop(signal)).success, signal !== "SIGKILL");
  }
  gate.release("site-2.0");
  cluster.worker();
  await assertCountedOnce(it);
});

clusterTest("a run survives a broker that is killed and started again", async (cluster) => {
  const gate = new Gate("site-2.0", "site-1.1");
  const worker = cluster.worker();
  const job = countingJob(gate, 2, 300_000);
  const it = begin(cluster, job, { nats: { redeliverAfter: 1 } });
  for (const task of ["site-2.0", "site-1.1"]) {
    await gate.started(task);
    await cluster.killServer();
    gate.release(task);
    await worker.says(/Lost the NATS server[^\n]*\n$/);
    await cluster.start();
  }
  await assertCountedOnce(it);
  await it.says(/Lost the NATS server/);
  assert.deepEqual(await cluster.streams(), []);
});

clusterTest(
  "a run fails clearly if its broker loses its storage, or stays away",
  async (cluster) => {
    const job = countingJob(new Gate());
    const forgotten = begin(cluster, job);
    await forgotten.says(/Round 0 started/);
    await cluster.killServer();
    cluster.storage = scratch();
    await cluster.start();
    await assert.rejects(forgotten.ended, /no longer has this run.*--resume/);

    const deserted = begin(cluster, job, { nats: { expireAfter: 2 } });
    await deserted.says(/Round 0 started/);
    await cluster.killServer();
    await assert.rejects(deserted.ended, /has been gone for 1 s.*--resume/);
    assert.equal(readJson(deserted.workspace, "result.json").status, "failed");
  },
);

clusterTest("a broker with no room for an update ends the run", async (cluster) => {
  cluster.worker();
  const job = countingJob(new Gate(), 1, 300_000);
  await assert.rejects(begin(cluster, job).ended, /NATS server .* failed.*more storage/);
}, { config: "jetstream { store_dir: STORAGE, max_file_store: 2000000 }" });

clusterTest(
  "--resume goes on after the coordinator is killed, with the clients' files",
  async (cluster) => {
    const gate = new Gate("site-1.0", "site-1.1");
    const worker = cluster.worker();
    const workspace = join(scratch(), "ws");
    const args = ["simulate", countingJob(gate), "-n", "3", "-w", workspace, "--nats", cluster.url];
    const first = cluster.covey([...args, "--nats-redeliver-after", "1"]);
    await gate.started("site-1.0");
    // A checkpoint is taken only after a round that was worth one.
    await delay(100);
    gate.release("site-1.0");
    await gate.started("site-1.1");
    await first.stop("SIGKILL");
    await worker.says(/Left run/);
    gate.release("site-1.1");

    const second = cluster.covey([...args, "--resume"]);
    assert.equal((await second.ended).code, 0);
    assert.match(second.output, /Resuming after round 0/);
    const { numpy_key } = await readWeights(join(workspace, "simulate_job/models/server.npy"));
    assert.deepEqual([...numpy_key.data], [4]);
    const metrics = readLines(workspace, "metrics.jsonl");
    assert.deepEqual(valuesOf({ metrics }, "count"), [1, 1, 1, 2, 2, 2]);
    assert.equal(Deno.readTextFileSync(join(workspace, "site-1/simulate_job/rounds.txt")), "01");
    assert.deepEqual(await cluster.streams(), [], "the dead run of this workspace is removed too");
  },
);

clusterTest(
  "a dead run's data expires by itself, and the next to connect removes its streams",
  async (cluster) => {
    const args = ["-w", scratch(), "--nats", cluster.url, "--nats-expire-after", "2"];
    const coordinator = cluster.covey(["simulate", "jobs/hello-numpy-sag", ...args]);
    const holding = async () => (await cluster.streams()).filter(({ state }) => state.messages > 0);
    await until(async () => (await holding()).length === 2);
    await coordinator.stop("SIGKILL");
    await until(async () => (await holding()).length === 0);
    assert.equal((await cluster.streams()).length, 3);
    cluster.worker();
    await until(async () => (await cluster.streams()).length === 0);
  },
);

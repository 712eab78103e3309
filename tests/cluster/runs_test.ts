/** Runs on a cluster in which nothing goes wrong. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { ROOT, scratch, writeTree } from "../support/covey.ts";
import { needsOneAdapter, ONE_ADAPTER } from "../support/gpu.ts";
import {
  clientConfig,
  DIGITS,
  run,
  serverConfig,
  trainer,
  valuesOf,
  writeJob,
} from "../support/jobs.ts";
import { clusterTest, JETSTREAM, until } from "../support/nats.ts";
import { begin, countingJob, filesIn, Gate } from "./support.ts";

clusterTest(
  "two workers give the model and metrics of a local run, and leave nothing",
  async (cluster) => {
    const gate = new Gate("site-1.0");
    const job = writeJob(
      trainer(
        `${gate.code}
      ctx.state.drift = (ctx.state.drift ?? 0) + ctx.random();
      w[0] += ctx.state.drift / n;
      ctx.metric("drift", ctx.state.drift)`,
        `onEvent(event, ctx) { if (event === "END_RUN") ctx.log("Bye"); }`,
      ),
      serverConfig({ num_rounds: 3 }),
    );
    const workers = [cluster.worker(), cluster.worker()];
    const options = { nClients: 20, seed: 7 };
    const it = begin(cluster, job, options);
    await until(() => gate.starts("site-8.0").length);
    gate.release("site-1.0");
    const [remote, local] = [await it.ended, await run(job, { ...options, threads: 1 })];

    assert.notEqual(gate.starts("site-1.0")[0].worker, gate.starts("site-8.0")[0].worker);
    assert.deepEqual(Deno.readFileSync(remote.files.model), Deno.readFileSync(local.files.model));
    assert.deepEqual(remote.metrics, local.metrics);
    assert.equal(valuesOf(remote, "drift").length, 60);
    assert.deepEqual(it.messages("site-20"), ["Bye"]);
    assert.deepEqual(await cluster.streams(), []);
    for (const worker of workers) {
      await worker.says(/Left run/);
      await until(() => !existsSync(join(worker.cache, "covey-run-1")));
      assert.equal((await worker.stop("SIGINT")).code, 0);
    }
  },
);

clusterTest("groups that workers sum give the bytes of a local run", async (cluster) => {
  cluster.worker();
  const config = serverConfig({}, { model: Array(300).fill(0) });
  const job = writeJob(trainer("w.forEach((x, i) => w[i] = x + ctx.random())"), config);
  const remote = await begin(cluster, job, { nClients: 70 }).ended;
  const local = await run(job, { nClients: 70, inline: true });
  assert.deepEqual([remote.weights, remote.metrics], [local.weights, local.metrics]);
});

clusterTest(
  "training matches a local run, and another seed finds the data in the cache",
  async (cluster) => {
    const worker = cluster.worker();
    const options = { nClients: 4, set: { rounds: 1 } };
    const remote = await begin(cluster, DIGITS, options).ended;
    const local = await run(DIGITS, { ...options, threads: 1 });
    assert.deepEqual(remote.weights, local.weights);
    await worker.says(/Left run .* 0\.0 MB from the cache/);
    await begin(cluster, DIGITS, { ...options, seed: 1 }).ended;
    await worker.says(/Left run .* 0\.0 MB fetched, 0\.[1-9] MB from the cache/);
  },
);

clusterTest(
  "an algorithm's file reaches the workers, and keeps its clients' models",
  async (cluster) => {
    const folder = writeTree({
      "idea.ts": `export default class {
      constructor(private args) {}
      async client({ state, train }) {
        state.own = (await train({ weights: state.own, mu: this.args.pull })).weights;
        return { weights: state.own };
      }
      personal = ({ state }) => state.own;
    }`,
    });
    cluster.worker();
    const algorithm = join(folder, "idea.ts");
    const set = { algorithm, "algorithm.pull": 0.5, client_test: 0.2, rounds: 2, epochs: 1 };
    const remote = await begin(cluster, DIGITS, { nClients: 3, set }).ended;
    const local = await run(DIGITS, { nClients: 3, set, inline: true });
    assert.equal(valuesOf(remote, "test_loss", "site-3").length, 2);
    assert.deepEqual([remote.weights, remote.metrics], [local.weights, local.metrics]);
    assert.deepEqual(remote.warnings.filter((it) => /algorithm/.test(it)), []);
  },
);

clusterTest(
  "a model beyond the message limit reaches a worker once a round, and is then removed",
  async (cluster) => {
    const [gate, bytes] = [new Gate("site-15.1"), 200_000];
    cluster.worker(["-t", "2"]);
    const it = begin(cluster, countingJob(gate, 2, bytes / 4), { nClients: 15 });
    await gate.started("site-15.1");
    // Of 29 updates and two models, the present model is left: 4 chunks, among a few other messages.
    await until(async () => {
      const states = (await cluster.streams()).map(({ state }) => state);
      const total = (key) => states.reduce((sum, state) => sum + state[key], 0);
      return total("bytes") < 1.1 * bytes && total("messages") < 12 &&
        total("consumer_count") === 2;
    });
    const { connections } = await cluster.monitor("connz");
    const received = connections.find(({ name }) => /^covey worker ./.test(name)).out_bytes;
    assert.ok(received > 2 * bytes && received < 2.5 * bytes, `${received}`);
    gate.release("site-15.1");
    assert.deepEqual(new Set((await it.ended).values), new Set([16]));
  },
  { config: `${JETSTREAM}max_payload: 65536` },
);

clusterTest("a client finds its files and their paths on another worker", async (cluster) => {
  const gate = new Gate("site-1.1");
  const job = writeJob(trainer(`${gate.code}
    const at = (name) => ctx.runDir + "/" + name;
    if (task.round === 0) {
      Deno.mkdirSync(at("a/empty"), { recursive: true });
      Deno.writeFileSync(ctx.state.path = at("a/big"), new Uint8Array(5e6).fill(7));
      for (const name of ["gone", "changed", "../stray"]) Deno.writeTextFileSync(at(name), "old");
      Deno.symlinkSync("gone", at("link"));
    } else {
      w[0] = Deno.readFileSync(ctx.state.path).at(-1);
      Deno.removeSync(at("gone"));
      Deno.writeTextFileSync(at("changed"), "new");
      Deno.writeTextFileSync(at("a/empty/added"), "");
      ctx.log(ctx.state.path);
    }`));
  const first = cluster.worker();
  const it = begin(cluster, job, { nClients: 1 });
  await gate.started("site-1.1");
  const runDir = join(it.workspace, "site-1/simulate_job");
  const { ino } = Deno.statSync(join(runDir, "a/big"));
  await first.stop();
  gate.release("site-1.1");
  cluster.worker();

  assert.deepEqual((await it.ended).values, [7]);
  assert.deepEqual(filesIn(runDir), ["a/big", "a/empty/added", "changed"]);
  assert.equal(it.read("site-1/simulate_job/changed"), "new");
  assert.equal(Deno.statSync(join(runDir, "a/big")).ino, ino, "an unchanged file is not sent back");
  assert.deepEqual(it.messages("site-1"), [
    `${join(it.workspace, "site-1/stray")} is not kept on a cluster: it is outside ctx.runDir.`,
    `${join(runDir, "link")} is not kept on a cluster: it is a link.`,
    join(runDir, "a/big"),
  ]);
});

clusterTest("a worker runs its own copy of the app, without what is private", async (cluster) => {
  const job = writeJob(
    {},
    serverConfig({ num_rounds: 1 }),
    clientConfig({
      path: "trainer.Trainer",
      args: { table: "{JOB_CUSTOM_DIR}/table.txt", out: "{WORKSPACE}/simulate_job/seen.json" },
    }),
  );
  writeTree({
    "custom/trainer.ts": `import type { Task } from ${JSON.stringify(join(ROOT, "mod.ts"))};
      import { double } from "./lib/maths.ts";
      export class Trainer {
        constructor(private args) {}
        execute({ weights }: Task, ctx) {
          weights.numpy_key.data[0] = double(Number(Deno.readTextFileSync(this.args.table)));
          const app = import.meta.dirname + "/..";
          const names = [...Deno.readDirSync(app)].map((entry) => entry.name).sort();
          ctx.runDir;
          Deno.writeTextFileSync(this.args.out, JSON.stringify({ names, table: this.args.table }));
          return { weights };
        }
      }`,
    "custom/lib/maths.ts": "export const double = (x: number) => 2 * x;",
    "data/table.txt": "21",
    ".env": "secret",
    ".git/config": "secret",
    "older/.covey/lock": "",
    "ws/notes.txt": "",
  }, job);
  Deno.symlinkSync("../data/table.txt", join(job, "custom/table.txt"));
  const worker = cluster.worker();
  const it = begin(cluster, job, { nClients: 1, workspace: join(job, "ws") });
  assert.deepEqual((await it.ended).values, [42]);
  const { names, table } = JSON.parse(it.read("site-1/simulate_job/seen.json"));
  assert.deepEqual(names, ["config", "custom", "data"]);
  assert.ok(table.startsWith(worker.cache), table);
});

clusterTest("two runs share a one-thread worker without mixing or waiting", async (cluster) => {
  const [slow, quick] = [new Gate("site-1.0"), new Gate()];
  cluster.worker();
  const first = begin(cluster, countingJob(slow));
  await slow.started("site-1.0");
  const second = await begin(cluster, countingJob(quick, 3, 2)).ended;
  assert.deepEqual(second.values, [6, 6]);
  assert.equal((await cluster.streams()).length, 3);
  slow.release("site-1.0");
  assert.deepEqual((await first.ended).values, [4]);
  assert.equal(first.read("site-2/simulate_job/rounds.txt"), "01");
  assert.deepEqual(await cluster.streams(), []);
});

clusterTest("with no worker a run says so, and waiting is no task's time", async (cluster) => {
  const it = begin(cluster, countingJob(new Gate()), { taskTimeout: 1.5 });
  const { level, site, message } = await it.says(/Waiting for a worker/);
  assert.deepEqual([level, site], ["WARNING", "server"]);
  assert.ok(message.endsWith(`covey worker --nats ${cluster.url}`));
  cluster.worker();
  assert.deepEqual((await it.ended).values, [4]);
});

clusterTest(
  "a worker's cache keeps to its size, and its folder's other files stay",
  async (cluster) => {
    const cache = writeTree({ "notes.txt": "mine", "covey-run-7/left-by-a-killed-worker": "" });
    const worker = cluster.worker(["--cache", cache, "--cache-size", "0.00015"]);
    const job = writeJob(trainer(""), serverConfig({ num_rounds: 1 }));
    for (const fill of [1, 2]) {
      writeTree({ "data.bin": new Uint8Array(100_000).fill(fill) }, job);
      await begin(cluster, job).ended;
    }
    await worker.stop();
    const kept = filesIn(cache).map((name) => Deno.readFileSync(join(cache, name)));
    assert.deepEqual(kept.filter(({ length }) => length === 100_000).map(([fill]) => fill), [2]);
    assert.deepEqual(filesIn(cache).filter((name) => !/^covey-cache|\.lock$/.test(name)), [
      "notes.txt",
    ]);
  },
);

clusterTest("a worker's -gpu gives its clients the adapter", async (cluster) => {
  cluster.worker(["-gpu", "0"], { env: { ...ONE_ADAPTER, XDG_RUNTIME_DIR: scratch() } });
  const job = writeJob(
    trainer(`ctx.log(ctx.gpuIds, !!await ctx.gpu())`),
    serverConfig({ num_rounds: 1 }),
  );
  const it = begin(cluster, job, { nClients: 1 });
  await it.ended;
  assert.deepEqual(it.messages("site-1"), ["[ 0 ] true"]);
}, { need: needsOneAdapter });

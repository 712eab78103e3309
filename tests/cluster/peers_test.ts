/** A coordinator or a worker whose peer, played by the test, sends what it should not. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { decodePlain, plainChunks } from "../../lib/formats/plain.ts";
import { Broker } from "../../lib/pools/cluster/broker.ts";
import { replaceStrings } from "../../lib/pools/cluster/paths.ts";
import { MANIFEST, Names, PROTOCOL } from "../../lib/pools/cluster/protocol.ts";
import { Store, taskNumberOf } from "../../lib/pools/cluster/store.ts";
import { createRun, surveyRuns } from "../../lib/pools/cluster/streams.ts";
import { readJson, writeTree } from "../support/covey.ts";
import { HELLO, serverConfig, writeJob } from "../support/jobs.ts";
import { clusterTest, until } from "../support/nats.ts";
import { begin, countingJob, filesIn, Gate } from "./support.ts";

async function connect({ url }) {
  const broker = await Broker.connect({ url }, "test");
  return Object.assign(broker, { [Symbol.asyncDispose]: () => broker.nc.close() });
}

async function nextIn(broker, queue) {
  return await (await broker.js.consumers.get(queue, queue)).next();
}

async function fakeRun(broker, protocol = PROTOCOL) {
  const names = Names.fresh();
  await createRun(broker, names, { protocol, home: "", redeliverMs: 10_000 }, 600_000);
  return { names, store: await Store.open(broker, names) };
}

clusterTest(
  "a worker refuses a run of another protocol, and tells its coordinator",
  async (cluster) => {
    await using broker = await connect(cluster);
    const { names } = await fakeRun(broker, PROTOCOL + 1);
    const warnings = [];
    broker.listen(names.warning, (text) => warnings.push(text));
    broker.listen(names.coordinator);
    const worker = cluster.worker();
    await worker.says(
      /refuses run .* protocol \d+, and the coordinator \d+\. Use the same version/,
    );
    assert.ok(worker.output.includes(await until(() => warnings[0])));
    await begin(cluster, HELLO).ended;
    assert.equal(warnings.length, 1);
    assert.equal((await cluster.streams()).length, 3);
  },
);

clusterTest("a worker writes nothing outside its folder for a run", async (cluster) => {
  await using broker = await connect(cluster);
  const worker = cluster.worker();
  const escaping = new Map([["../../escaped", { bytes: new Uint8Array(1) }]]);
  const setup = { apps: [], seed: 0, workspace: "/ws", logLevel: 20, taskTimeout: 0 };
  const failure = async ({ names, store }) => {
    const message = await nextIn(broker, names.results);
    message.ack();
    return (await store.receive(message)).failure;
  };

  const first = await fakeRun(broker);
  const tree = await first.store.putPieces(plainChunks(escaping, ""));
  const places = [{ path: "/app", url: "file:///app", tree }];
  await first.store.put(MANIFEST, plainChunks({ setup, places }, ""));
  broker.listen(first.names.coordinator);

  const second = await fakeRun(broker);
  await second.store.put(MANIFEST, plainChunks({ setup, places: [] }, ""));
  broker.listen(second.names.coordinator);
  assert.match(await failure(first), /"..\/..\/escaped" would leave its folder/);
  for (
    const [number, [site, more, pattern]] of [
      ["..", {}, /would leave its folder/],
      ["a/b", {}, /not the name of a client/],
      ["site-1", { files: [escaping] }, /would leave its folder/],
      ["site-1", { shared: [{ hash: "../escaped", size: 1 }] }, /is not a hash/],
    ].entries()
  ) {
    const taskMessage = {
      key: "",
      generation: 0,
      clientTasks: [{ site, index: 0, app: 0 }],
      files: [],
      ...more,
    };
    await second.store.send(second.names.tasks, number + 1, taskMessage);
    assert.match(await failure(second), pattern);
  }
  assert.deepEqual(filesIn(worker.cache).filter((name) => name.includes("escaped")), []);
});

clusterTest(
  "a coordinator takes logs and files only for the clients that it asked",
  async (cluster) => {
    await using broker = await connect(cluster);
    const it = begin(cluster, HELLO, { nClients: 1 });
    await it.says(/Round 0 started/);
    const [{ names }] = await surveyRuns(broker);
    const store = await Store.open(broker, names);
    const number = taskNumberOf(await nextIn(broker, names.tasks));
    const entry = { time: 0, source: "Test", level: "INFO", message: "Hello" };
    const report = {
      worker: "test",
      attempt: "first",
      from: 0,
      entries: [{ ...entry, site: "../escaped" }, { ...entry, site: "site-1" }],
    };
    const written = new Map([["../../../escaped", { bytes: new Uint8Array(1) }]]);
    const done = { results: [{ seconds: 0, ms: 0 }], changes: [{ written, removed: [] }] };
    await store.send(names.results, number, report);
    await store.send(names.results, number, { ...report, done });

    await assert.rejects(it.ended, /would leave its folder/);
    assert.ok(!existsSync(join(it.workspace, "../escaped")));
    assert.deepEqual(
      it.messages("site-1"),
      ["Hello"],
      "a stretch of log that comes twice counts once",
    );
  },
);

clusterTest("a task that the broker has lost ends the run", async (cluster) => {
  await using broker = await connect(cluster);
  const it = begin(cluster, HELLO, { nClients: 1 });
  await it.says(/Round 0 started/);
  const [{ names }] = await surveyRuns(broker);
  (await nextIn(broker, names.tasks)).ack();
  await assert.rejects(it.ended, /has lost a task. Go on with --resume/);
});

clusterTest("tasks and models that a restart has lost are sent again", async (cluster) => {
  await using broker = await connect(cluster);
  const it = begin(cluster, countingJob(new Gate(), 1, 2000));
  await it.says(/Round 0 started/);
  await cluster.killServer();
  await cluster.start();
  await it.says(/is back/);
  const [{ names }] = await broker.retry(() => surveyRuns(broker));
  await until(async () => (await broker.jsm.streams.info(names.tasks)).state.messages === 3);
  await broker.jsm.streams.deleteMessage(names.tasks, 2);
  const store = await Store.open(broker, names);
  await store.get("task-1");
  await store.remove("task-1");
  cluster.worker();
  assert.deepEqual(new Set((await it.ended).values), new Set([2]));
});

clusterTest("a Linux worker reads the files that a Windows coordinator names", async (cluster) => {
  await using broker = await connect(cluster);
  const job = writeJob(
    `export class Trainer {
      constructor(args) { this.file = args.file; }
      execute({ weights }, ctx) {
        ctx.log("Read", Deno.readTextFileSync(this.file), this.file, ctx.runDir);
        return { weights };
      }
    }`,
    serverConfig({ num_rounds: 1 }),
  );
  const config = "config/config_fed_client.json";
  const client = readJson(job, config);
  client.executors[0].executor.args = { file: join(job, "my data/deep/x.txt") };
  writeTree({ [config]: client, "my data/deep/x.txt": "seven" }, job);
  const it = begin(cluster, job, { nClients: 1 });
  await it.says(/Round 0 started/);

  // Before any worker has seen the run, its paths become those that Windows would have sent.
  const [{ names }] = await surveyRuns(broker);
  const store = await Store.open(broker, names);
  const manifest = replaceStrings(
    decodePlain(await store.get(MANIFEST)),
    (text) =>
      text.replace(`file://${job}`, "file:///C:/My%20Job")
        .replace(it.workspace, "/ws").replace(job, "/My Job")
        .replace(/^\/.*/, (path) => `C:${path.replaceAll("/", "\\")}`),
  );
  await store.put(MANIFEST, plainChunks(manifest, ""));
  cluster.worker();

  await it.ended;
  assert.deepEqual(it.messages("site-1"), [
    String.raw`Read seven C:\My Job\my data/deep/x.txt C:\ws\site-1\simulate_job`,
  ]);
});

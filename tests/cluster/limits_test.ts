/** Servers and accounts with limits: a run works within each, or fails and names it. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT } from "../support/covey.ts";
import { clusterTest, JETSTREAM, SERVERS, until } from "../support/nats.ts";
import { begin, countingJob, Gate } from "./support.ts";

/** 1.2 MB, so that the model and the updates go through the object store. */
const LARGE = 300_000;

const serverLimits = (limits) => `jetstream { store_dir: STORAGE, limits { ${limits} } }`;

const account = (jetstream, more = "") =>
  `${JETSTREAM}
  accounts { A { jetstream { ${jetstream} }, users: [{ user: u, password: p }], ${more} } }
  no_auth_user: u`;

/** The block of docs/cluster.md, as it stands. */
const PERMISSIONS = /```text\n(COORDINATOR = [^`]+)```/
  .exec(Deno.readTextFileSync(join(ROOT, "docs/cluster.md")))[1];

/** The user `c` is a coordinator and `w` a worker. The account requires `max_bytes`. */
const restricted = (permissions) =>
  `${JETSTREAM}${permissions}
  accounts { A { jetstream { max_bytes_required: true, max_file: 1GB }, users: [
    { user: c, password: p, permissions: $COORDINATOR }
    { user: w, password: p, permissions: $WORKER }
  ] } }`;

const as = (user, { url }) => url.replace("//", `//${user}:p@`);

/** Three clients add 1, 2 and 3 in each of two rounds. */
async function assertFinishes(it) {
  assert.deepEqual(new Set((await it.ended).values), new Set([4]));
}

const WORKS = {
  "limits on pulls": [serverLimits("max_request_batch: 1, max_ack_pending: 2"), 1],
  "an account with just enough": [
    account("max_streams: 3, max_consumers: 2, max_ack_pending: 2") + "\nmax_payload: 2048",
    3000,
  ],
  "max_bytes required, and updates that fill the queue": [
    account("max_bytes_required: true, max_file: 8MB"),
    200_000,
  ],
};

const FAILS = {
  "too few streams": [account("max_streams: 2"), /maximum number of streams.*max_streams/],
  "too little storage for max_bytes": [
    account("max_bytes_required: true, max_file: 4MB"),
    /NATS server .* failed.*more storage/,
  ],
  "too low a limit for one stream": [
    account("max_bytes_required: true, disk_max_stream_bytes: 2MB"),
    /exceeds account limit.*more storage/,
  ],
  "too few subscriptions": [`${JETSTREAM}max_subscriptions: 3`, /Raise max_subscriptions/],
  "too few connections": [`${JETSTREAM}max_connections: 2`, /Raise max_connections/],
  "too small a payload": [`${JETSTREAM}max_payload: 512`, /max_payload below 1024/],
};

for (const [version, server] of Object.entries(SERVERS)) {
  for (const [name, [config, length]] of Object.entries(WORKS)) {
    clusterTest(`on ${version}, a run works with ${name}`, async (cluster) => {
      cluster.worker(["-t", "3"]);
      await assertFinishes(begin(cluster, countingJob(new Gate(), 2, length)));
      assert.deepEqual(await cluster.streams(), []);
    }, { config, server });
  }

  clusterTest(`on ${version}, the documented permissions are enough`, async (cluster) => {
    const gate = new Gate("site-2.0");
    const worker = cluster.worker(["--nats", as("w", cluster)]);
    const nats = { url: as("c", cluster), redeliverAfter: 1 };
    const it = begin(cluster, countingJob(gate, 2, LARGE), { nats });
    await gate.started("site-2.0");
    await cluster.killServer("SIGTERM");
    await cluster.start();
    gate.release("site-2.0");
    await assertFinishes(it);
    await worker.says(/Left run/);
    assert.deepEqual(await cluster.streams(), []);
    assert.doesNotMatch(cluster.outputs, /violation/i);
  }, { config: restricted(PERMISSIONS), server });
}

// Each on one of the servers, in turn.
Object.entries(FAILS).forEach(([name, [config, pattern]], i) => {
  clusterTest(`a run with ${name} fails, and names the limit`, async (cluster) => {
    cluster.worker();
    await assert.rejects(begin(cluster, countingJob(new Gate(), 2, LARGE)).ended, pattern);
  }, { config, server: Object.values(SERVERS)[i % 2] });
});

clusterTest("a run may send more in all than its account can hold at once", async (cluster) => {
  cluster.worker();
  // Each round sends the model and three updates, which is 4.8 MB.
  const { values } = await begin(cluster, countingJob(new Gate(), 6, LARGE)).ended;
  assert.deepEqual(new Set(values), new Set([12]));
}, { config: account("max_file: 12MB") });

clusterTest("two runs share an account that requires max_bytes", async (cluster) => {
  cluster.worker(["-t", "2"]);
  const gate = new Gate("site-1.1");
  const first = begin(cluster, countingJob(gate, 2, LARGE));
  await gate.started("site-1.1");
  await assertFinishes(begin(cluster, countingJob(new Gate(), 2, LARGE)));
  gate.release("site-1.1");
  await assertFinishes(first);
}, { config: account("max_bytes_required: true, max_file: 24MB") });

// The client throws nothing when these are denied.
for (
  const [role, subject] of [
    ["COORDINATOR", '"$JS.ACK.>",'],
    ["COORDINATOR", '"$JS.API.CONSUMER.MSG.NEXT.>"'],
    ["WORKER", '"$JS.API.CONSUMER.MSG.NEXT.>"'],
  ]
) {
  const at = PERMISSIONS.indexOf(subject, PERMISSIONS.indexOf(role));
  clusterTest(`a ${role} without ${subject} ends the run, and names it`, async (cluster) => {
    cluster.worker(["--nats", as("w", cluster)]);
    const it = begin(cluster, countingJob(new Gate()), { nats: { url: as("c", cluster) } });
    const prefix = RegExp.escape(subject.slice(0, subject.indexOf(">")));
    await assert.rejects(it.ended, new RegExp(`Violation for Publish to ${prefix}.*cluster.md`));
    await until(async () => (await cluster.streams()).length === 0);
  }, { config: restricted(PERMISSIONS.slice(0, at) + PERMISSIONS.slice(at + subject.length)) });
}

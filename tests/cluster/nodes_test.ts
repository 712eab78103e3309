/** A cluster of three NATS servers, whose nodes stop and start during a run. */
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import { scratch } from "../support/covey.ts";
import { valuesOf } from "../support/jobs.ts";
import { closedUrl, Cluster, JETSTREAM, SERVERS, until } from "../support/nats.ts";
import { program, testNeeding } from "../support/needs.ts";
import { begin, countingJob, Gate } from "./support.ts";

function nodesTest(server, name, body) {
  testNeeding(program(server), name, async () => {
    const routes = [closedUrl(), closedUrl(), closedUrl()];
    const nodes = routes.map(() => new Cluster(server));
    try {
      for (const [i, node] of nodes.entries()) {
        await node.start(`server_name: n${i}\n${JETSTREAM}
          cluster { name: c, listen: "${new URL(routes[i]).host}", routes: ${
          JSON.stringify(routes)
        } }`);
      }
      await until(() => ROLES["the meta leader"](nodes));
      await body(nodes);
    } catch (error) {
      for (const node of nodes) console.log(node.outputs);
      throw error;
    } finally {
      for (const node of nodes) await node.close();
    }
  });
}

/** Finds the node that passes a test. */
const where = (test) => async (nodes) => {
  for (const [i, node] of nodes.entries()) if (await test(node, `n${i}`)) return node;
};
const holding = (pattern) =>
  where(async (node) => (await node.streams()).some(({ name }) => pattern.test(name)));
const serving = (pattern) =>
  where(async (node) =>
    (await node.monitor("connz")).connections.some(({ name }) => pattern.test(name))
  );

const ROLES = {
  "the object store": holding(/^OBJ_/),
  "the tasks": holding(/-tasks$/),
  "the results": holding(/-reports$/),
  "the coordinator": serving(/coordinator/),
  "the worker": serving(/^covey worker ./),
  "the meta leader": where(async (node, name) =>
    (await node.monitor("jsz")).meta_cluster?.leader === name
  ),
};

const RESTARTS = [
  ["the tasks", "SIGTERM"],
  ["the object store", "SIGKILL"],
  ["the results", "SIGKILL"],
  ["the coordinator", "SIGTERM"],
  ["the worker", "SIGKILL"],
  ["the meta leader", "SIGKILL"],
];

for (const [version, server] of Object.entries(SERVERS)) {
  nodesTest(server, `on ${version}, a run survives the restart of each node`, async (nodes) => {
    const rounds = RESTARTS.length + 1;
    const gate = new Gate(...RESTARTS.map((_, round) => `site-2.${round}`));
    nodes[1].worker();
    const it = begin(nodes[0], countingJob(gate, rounds, 300_000), {
      nats: { redeliverAfter: 2 },
      signal: AbortSignal.timeout(600_000),
    });
    for (const [round, [role, signal]] of RESTARTS.entries()) {
      await Promise.race([gate.started(`site-2.${round}`), it.ended]);
      const node = await until(() => ROLES[role](nodes), role);
      // The result is on its way as the node stops.
      gate.release(`site-2.${round}`);
      await node.killServer(signal);
      await delay(1500);
      await node.start();
    }
    const result = await it.ended;
    assert.deepEqual(new Set(result.values), new Set([2 * rounds]));
    const counts = Array.from({ length: 3 * rounds }, (_, i) => Math.floor(i / 3) + 1);
    assert.deepEqual(valuesOf(result, "count"), counts);
    assert.equal(it.read("site-2/simulate_job/rounds.txt"), "0123456");
  });
}

const [OLD, CURRENT] = Object.values(SERVERS);

nodesTest(OLD, "a run waits for its node as long as it says, and no longer", async (nodes) => {
  const it = begin(nodes[0], countingJob(new Gate()), { nats: { expireAfter: 16 } });
  await it.says(/Round 0 started/);
  const stoppedAt = performance.now();
  // Losing its own node too, the coordinator must remember that the server is one of several.
  const gone = [await ROLES["the coordinator"](nodes), await ROLES["the object store"](nodes)];
  for (const node of new Set(gone)) await node.killServer("SIGTERM");
  await it.says(/Waiting up to 8 s/);
  await assert.rejects(it.ended, /a node of .* has been gone for 8 s.*--resume/);
  assert.ok(performance.now() - stoppedAt > 8000);
});

nodesTest(CURRENT, "a node that comes back without its storage ends the run", async (nodes) => {
  const it = begin(nodes[0], countingJob(new Gate()));
  await it.says(/Round 0 started/);
  const node = await ROLES["the object store"](nodes);
  await node.killServer();
  node.storage = scratch();
  await node.start();
  await assert.rejects(it.ended, /no longer has this run.*--resume/);
});

nodesTest(CURRENT, "a worker joins a run while the node in its URL is stopped", async (nodes) => {
  const worker = nodes[1].worker();
  await worker.says(/has 1 thread/);
  await nodes[1].killServer("SIGTERM");
  await worker.says(/is back/);
  // This run also starts while the other two nodes may be electing a leader.
  const { values } = await begin(nodes[0], countingJob(new Gate())).ended;
  assert.deepEqual(values, [4]);
});

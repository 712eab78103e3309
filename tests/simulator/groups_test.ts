/** Rounds with enough clients that workers sum their updates. Inline, the server sums them. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { writeWeights } from "../../mod.ts";
import { scratch, writeTree } from "../support/covey.ts";
import { DIGITS, run, serverConfig, trainer, valuesOf, writeJob } from "../support/jobs.ts";

/** Groups of 4 and a last one of 2. */
const CLIENTS = 66;
const SITES = Array.from({ length: CLIENTS }, (_, i) => i + 1);

/** A job over enough zeros that their memory is reused. */
async function wideJob(custom, args = {}, rest = {}) {
  const path = join(scratch(), "start.npy");
  await writeWeights(path, {
    numpy_key: { dtype: "float32", shape: [33_000], data: new Float32Array(33_000) },
  });
  const config = serverConfig({ num_rounds: 2, min_clients: 1, ...args }, rest);
  config.components[0].args = { source_ckpt_file_full_name: path };
  return writeJob(custom, config);
}

/** Site n sends n / 7 with a weight of n, unless `body` changes that. */
const sending = (body = "") =>
  trainer(`w.fill(n / 7); const result = { weights: task.weights, steps: n, metrics: { n } };
    ${body}; return result`);

function assertMeanOf(sites, { values }) {
  const total = (term) => sites.reduce((sum, n) => sum + term(n), 0);
  const expected = total((n) => n * n / 7) / total((n) => n);
  assert.ok(values.every((x) => Math.abs(x - expected) < 2e-5), `${values[0]}, not ${expected}`);
}

function recordOf({ weights, workspace, warnings }) {
  const read = (name) => Deno.readTextFileSync(join(workspace, name));
  return { weights, warnings, metrics: read("metrics.jsonl"), rounds: read("rounds.jsonl") };
}

/** The run in two workers, after checking that the server's own sums give the same bytes. */
async function bothWays(job, options = {}) {
  const [inline, workers] = [
    await run(job, { nClients: CLIENTS, inline: true, threads: 1, ...options }),
    await run(job, { nClients: CLIENTS, threads: 2, ...options }),
  ];
  assert.deepEqual(recordOf(workers), recordOf(inline));
  return workers;
}

Deno.test("a listener still sees every update, and does not change the bytes", async () => {
  const summed = await bothWays(await wideJob(sending()));
  assertMeanOf(SITES, summed);
  assert.deepEqual(valuesOf(summed, "n"), [...SITES, ...SITES]);
  assert.deepEqual(valuesOf(summed, "bytes_up"), [CLIENTS * 132_000, CLIENTS * 132_000]);

  const listener = `export class Listener {
    onEvent(event, ctx, update) { if (update) ctx.metric("seen", update.weights.numpy_key.data[0]); }
  }`;
  const components = [{ id: "listener", path: "listener.Listener" }];
  const job = await wideJob({ trainer: sending(), listener }, {}, { components });
  const heard = await run(job, { nClients: CLIENTS, threads: 3 });
  assert.deepEqual(valuesOf(heard, "seen").slice(CLIENTS), SITES.map((n) => Math.fround(n / 7)));
  assert.deepEqual(heard.weights, summed.weights);
});

Deno.test("bad updates in a group are refused by name, and the others count", async () => {
  const source = sending(`
    if (n === 5) w[32999] = NaN;
    if (n === 8) task.weights.numpy_key.shape = [1, 33000];
    if (n === 9) result.kind = "WEIGHT_DIFF";
    if (n === 12) throw new Error("Oops");
    if (n === 14) return { steps: 0 };
    if (n === 15) result.weights.extra = { dtype: "int8", shape: [], data: Int8Array.of(3) }`);
  const result = await bothWays(
    await wideJob(source, { num_rounds: 1, ignore_result_error: true }),
  );
  assertMeanOf(SITES.filter((n) => ![5, 8, 9, 12, 14].includes(n)), result);
  assert.deepEqual([...result.weights.extra.data], [3]);
  const patterns = [
    /site-5.*NaN at index 32999/,
    /site-8.*shape/,
    /site-9.*_DIFF/,
    /site-12.*Oops/s,
  ];
  patterns.forEach((pattern, i) => assert.match(result.warnings[i], pattern));
  await assert.rejects(
    run(await wideJob(source, { ignore_result_error: false }), { nClients: CLIENTS, threads: 1 }),
    /Refused the update from site-5/,
  );
});

Deno.test("late clients stay out of their group's sum", async () => {
  // The first reply comes after 1 s, so the wait ends at 6 s. Only replies up to 5 s are certain.
  const source = sending("await ctx.sleep(n % 5 === 0 ? 9 : n % 7 === 0 ? 5.5 : 1)");
  const result = await bothWays(await wideJob(source, { wait_time_after_min_received: 5 }));
  assertMeanOf(SITES.filter((n) => n % 5 > 0), result);
});

Deno.test("clients that drop out leave the groups as they are", async () => {
  const components = [{ id: "devices", path: "covey.Devices", args: { dropout: 0.6 } }];
  const job = await wideJob(sending(), { num_rounds: 1, min_clients: CLIENTS }, { components });
  const result = await bothWays(job);
  const counted = valuesOf(result, "n");
  assert.ok(counted.length > 10 && counted.length < 45, `${counted.length} counted`);
  assertMeanOf(counted, result);
});

Deno.test("a rejection among quick clients is reported with the clients it may be from", async () => {
  const job = writeJob(
    trainer(`if (task.round === 1 && n === 50) Promise.reject(new Error("Oops"))`),
  );
  await assert.rejects(run(job, { nClients: 100, threads: 1 }), ({ message }) => {
    const [, last, others = 0] = message.match(/^site-(\d+), round 1(?:.*one of the (\d+))?/);
    assert.ok(last - others <= 50 && 50 <= last, message);
    return message.includes("Oops");
  });
});

Deno.test("an algorithm that writes to task.weights harms no other client", async () => {
  const folder = writeTree({
    "in_place.ts": `export default class {
      async client({ task, train }) {
        for (const { data } of Object.values(task.weights)) data.forEach((x, i) => data[i] = x / 2);
        return { weights: (await train()).weights };
      }
    }`,
    "copying.ts": `export default class {
      async client({ task, train, math }) {
        return { weights: (await train({ weights: math.scale(task.weights, 0.5) })).weights };
      }
    }`,
  });
  const options = (file) => ({ set: { rounds: 2, epochs: 1, algorithm: join(folder, file) } });
  const inPlace = await bothWays(DIGITS, options("in_place.ts"));
  const copying = await run(DIGITS, { nClients: CLIENTS, threads: 1, ...options("copying.ts") });
  assert.deepEqual(inPlace.weights, copying.weights);
});

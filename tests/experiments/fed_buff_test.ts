import assert from "node:assert/strict";
import { zeros } from "../../lib/core/tensor.ts";
import { TaskTimeline } from "../../lib/components/workflows/pending_tasks.ts";
import { tensor } from "../../mod.ts";
import {
  assertClose,
  assertRefused,
  change,
  covey,
  DIGITS,
  numberOf,
  run,
  runToy,
  toyJob,
} from "./support.ts";

const fedBuff = (args) => ({ algorithm: "fedbuff", ...args });

/** Client i takes `seconds[i]`, and returns the whole model with `deltas[i]` added. */
function timed(seconds, deltas) {
  return async ({ weights }, ctx) => {
    const index = numberOf(ctx.site) - 1;
    await ctx.sleep(seconds[index]);
    weights.w.data[0] += deltas[index];
    return { weights, steps: 1 + 99 * index };
  };
}

Deno.test("each buffer makes a model, and a stale change counts for less", async () => {
  // site-1 arrives at 2, 4, 6, 8, 10. site-2 arrives at 9, two models after the one that it took.
  const after = (args) =>
    runToy({
      rounds: fedBuff({ num_rounds: 3, buffer_size: 2, ...args }),
      execute: timed([2, 9], [1, 60]),
    }, 2);
  const { w, series, records } = await after({});
  assertClose(w, 1 + 1 + (60 / Math.sqrt(3) + 1) / 2);
  assert.deepEqual(series("simulated_seconds"), [4, 8, 10]);
  assert.deepEqual(series("staleness"), [0, 0, 1]);
  assert.deepEqual([series("bytes_up"), series("bytes_down")], [[16, 16, 16], [16, 16, 16]]);
  assert.deepEqual(records.map(({ counted }) => counted), ["0", "0", "0-1"]);
  assertClose((await after({ staleness_exponent: 1 })).w, 2 + (60 / 3 + 1) / 2);
  assertClose((await after({ staleness_exponent: 0, server_lr: 0.5 })).w, (2 + 61 / 2) / 2);
});

Deno.test("with equal speeds and a buffer for everyone, it is FedAvg", async () => {
  const execute = async ({ weights }, ctx) => {
    await ctx.sleep(0.1);
    return change([(numberOf(ctx.site) - weights.w.data[0]) / 2]);
  };
  const { w, series } = await runToy({ rounds: fedBuff({ num_rounds: 8 }), execute }, 5);
  assertClose(w, 3 * (1 - 2 ** -8));
  assert.deepEqual(new Set(series("staleness")), new Set([0]));
});

Deno.test("batching tasks changes nothing: it matches a simulation of one event at a time", async () => {
  const [clients, size, rounds, latency] = [7, 4, 12, 3];
  const duration = (number, task) => 0.1 + Math.abs(Math.sin(7 * number + task)) * number;
  const pull = (number, x) => (number - x) / 3;

  let [x, version, time, buffer] = [0, 0, 0, []];
  const send = (number, task) => (
    { number, task, version, delta: pull(number, x), end: time + latency + duration(number, task) }
  );
  const busy = Array.from({ length: clients }, (_, i) => send(i + 1, 0));
  while (version < rounds) {
    const first = busy.sort((a, b) => a.end - b.end).shift();
    time = first.end;
    if (buffer.push(first.delta / Math.sqrt(1 + version - first.version)) === size) {
      [x, version, buffer] = [x + buffer.reduce((a, b) => a + b) / size, version + 1, []];
    }
    busy.push(send(first.number, first.task + 1));
  }

  const { w, simulatedSeconds } = await runToy({
    rounds: fedBuff({ num_rounds: rounds, buffer_size: size }),
    components: [covey("Devices", { latency })],
    async execute({ weights }, ctx) {
      ctx.state.tasks ??= 0;
      await ctx.sleep(duration(numberOf(ctx.site), ctx.state.tasks++));
      return change([pull(numberOf(ctx.site), weights.w.data[0])]);
    },
  }, clients);
  assertClose([w[0], simulatedSeconds], [x, time], 1e-9);
});

Deno.test("tasks that cannot end before the next arrival are run together", async () => {
  const pending = (site, end) => ({ end, reply: { site } });
  const batches = [];
  const pendingTasks = [pending("a", 1), pending("b", 2), pending("c", 3), pending("d", 20)];
  const timeline = new TaskTimeline(pendingTasks, ["a", "b", "c", "d"], (starts) => {
    batches.push(starts.map(({ site }) => site));
    return starts.map(({ site, time }) => pending(site, time + 10));
  });
  for (const expected of [1, 2, 3, 11]) {
    const { end: time, reply } = await timeline.takeNextEnded();
    assert.equal(time, expected);
    timeline.release(reply.site);
    timeline.fill(4, () => 0, (site) => ({ site, time, earliestEnd: time + 5 }));
  }
  assert.deepEqual(batches, [["a", "b", "c"]]);
});

Deno.test("clients_per_round train at once, drawn from everyone", async () => {
  const { series, metrics } = await runToy({
    rounds: fedBuff({ num_rounds: 20, clients_per_round: 3, buffer_size: 6 }),
    execute: () => change([1], { metrics: { seen: 1 } }),
    components: [covey("Devices", { latency: 1 })],
  }, 12);
  assert.equal(series("simulated_seconds").at(-1), 20 * 6 / 3);
  assert.equal(new Set(metrics.filter((m) => m.name === "seen").map((m) => m.site)).size, 12);
});

Deno.test("a task is given up at its deadline, and its client rests for the round", async () => {
  const { w, records } = await runToy({
    rounds: fedBuff({ buffer_size: 5, deadline: 3 }),
    execute: timed([2, 9], [1, 60]),
  }, 2);
  assert.deepEqual([w, records[0].late, records[0].time], [[1], "1", 10]);
});

Deno.test("a round ends with what it has once no client is left", async () => {
  const { w, log } = await runToy({
    rounds: fedBuff({ buffer_size: 10 }),
    execute: (_, { state }) => (state.tasks = (state.tasks ?? 0) + 1) > 2 ? {} : change([4]),
  }, 2);
  assert.deepEqual(w, [4]);
  assert.match(log, /4 updates make the round/);
});

Deno.test("an error or a bad update fails the run, unless the job skips them", async () => {
  for (
    const [fault, message] of [
      [() => assert.fail("flat battery"), /site-2[^]*flat battery/],
      [() => change([NaN]), /site-2: the tensor "w" holds NaN/],
      [() => ({ weights: { v: tensor([1]) } }), /site-2: the model has no tensor "v"/],
    ]
  ) {
    const execute = (_, { site }) => site === "site-2" ? fault() : change([1]);
    await assert.rejects(runToy({ rounds: fedBuff({}), execute }, 2), message);
    const rounds = fedBuff({ ignore_result_error: true });
    const { w, records, log } = await runToy({ rounds, execute }, 2);
    assert.deepEqual([w, records[0].failed], [[1], "1"]);
    assert.match(log, message);
  }
});

Deno.test("statistics and counters are averaged, not added up", async () => {
  const model = { w: tensor([0]), "bn.running_var": tensor([1]), count: tensor([0], "uint8") };
  const weights = { "bn.running_var": tensor([0.25]), count: tensor([3], "uint8") };
  const rounds = fedBuff({ num_rounds: 4, buffer_size: 1, staleness_exponent: 0 });
  const whole = await runToy({ model, rounds, execute: () => ({ weights }) }, 4);
  assert.deepEqual(whole.weights, { ...model, ...weights });
  const changes = { ...weights, "bn.running_var": tensor([-0.75]) };
  const execute = () => ({ weights: changes, kind: "WEIGHT_DIFF" });
  assert.deepEqual((await runToy({ model, rounds, execute }, 4)).weights, whole.weights);
});

Deno.test("on jobs/digits with stragglers, it reaches 90 % sooner than FedAvg", async () => {
  const timeTo90 = async (set) => {
    const { series } = await run(DIGITS, 10, { set: { speed: "lognormal:100:1", ...set } });
    return series("simulated_seconds")[series("test_accuracy").findIndex((value) => value >= 0.9)];
  };
  assert.ok(await timeTo90(fedBuff({ rounds: 8, buffer_size: 3 })) < await timeTo90({ rounds: 3 }));
});

Deno.test("settings that do not apply, and updates that cannot fit, are refused", async () => {
  for (
    const [rounds, reason] of [
      [{ buffer_size: 3 }, /buffer_size: needs the algorithm fedbuff/],
      [{ staleness_exponent: 0 }, /staleness_exponent: needs the algorithm fedbuff/],
      [fedBuff({ min_clients: 2 }), /min_clients: does not apply to FedBuff/],
      [{ wait_time_after_min_received: 5 }, /needs min_clients/],
    ]
  ) await assertRefused(toyJob({ rounds }), 4, reason);
  const model = { w: zeros("float32", [2 ** 26]) };
  await assert.rejects(runToy({ model, rounds: fedBuff({}) }, 50_000), /needs 13421\.8 GB/);
  await assert.rejects(runToy({ model: {}, rounds: fedBuff({}) }, 2), /needs a model/);
});

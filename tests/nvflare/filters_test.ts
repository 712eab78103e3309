import assert from "node:assert/strict";
import { orderStatistic } from "../../lib/aggregation/kernels/order_statistic.ts";
import { tensor } from "../../mod.ts";
import { fc } from "../support/fast_check.ts";
import { decode, executing, fixture, run, spec, values } from "./support.ts";

/** Sends `base` to clients that answer with `result`, through filters. Gives what each side saw. */
async function exchange({ server = {}, client = {}, base = {}, result, times = 1, options }) {
  const [tasks, updates] = [[], []];
  const workflow = {
    async run(ctx) {
      for (let i = 0; i < times; i++) {
        await ctx.broadcast({ name: "train", weights: base }, (update) => updates.push(update));
      }
    },
  };
  const execute = (task) => {
    tasks.push(structuredClone(task));
    return result ?? { weights: task.weights };
  };
  const { warnings, logs } = await run(
    { server: { workflows: [workflow], ...server }, client: executing(execute, client) },
    { nClients: 1, ...options },
  );
  return { tasks, updates, warnings, logs };
}

const chain = (filters) => [{ tasks: ["train"], filters }];
const onResults = (...filters) => ({ task_result_filters: chain(filters) });
const onTasks = (...filters) => ({ task_data_filters: chain(filters) });

for (const side of ["client", "server"]) {
  Deno.test(`filters on the ${side} give the same bits as NVFlare's`, async () => {
    for (const { name, args, base, kind, steps, weights, expected } of fixture("filters.json")) {
      const { updates: [update] } = await exchange({
        [side]: onResults(spec(name, args)),
        base: decode(base),
        result: { weights: decode(weights), kind, steps },
      });
      assert.deepEqual(
        { kind: update.kind, weights: update.weights, history: update.meta.filter_history ?? null },
        { ...expected, weights: decode(expected.weights) },
        `${name} ${JSON.stringify(args)}`,
      );
    }
  });

  Deno.test(`task filters on the ${side} run in order, and spare the server's model`, async () => {
    const base = { w: tensor([1, -2, 3, -4]), secret: tensor([100, 200, 300]) };
    const { tasks } = await exchange({
      [side]: onTasks(
        spec("ExcludeVars", { exclude_vars: ["secret"] }),
        spec("PercentilePrivacy", { percentile: 50, gamma: 3.5 }),
      ),
      base,
    });
    assert.deepEqual(values(tasks[0].weights), { w: [0, 0, 3, -3.5] });
    assert.deepEqual(tasks[0].meta.filter_history, ["ExcludeVars", "PercentilePrivacy"]);
    assert.deepEqual(values(base), { w: [1, -2, 3, -4], secret: [100, 200, 300] });
  });
}

Deno.test("ConvertWeights undoes itself, though the executor changed the task in place", async () => {
  const convert = (direction) => onResults(spec("ConvertWeights", { direction }));
  const trainer = { tasks: ["train"], executor: spec("NPTrainer", { delta: 0.5 }) };
  const client = { ...convert("weights_to_diff"), executors: [trainer] };
  const base = { numpy_key: tensor([1, 2]) };
  const seen = async (server) => {
    const { updates: [{ kind, weights }] } = await exchange({ client, server, base });
    return [kind, values(weights).numpy_key];
  };
  assert.deepEqual(await seen({}), ["WEIGHT_DIFF", [0.5, 0.5]]);
  assert.deepEqual(await seen(convert("diff_to_weights")), ["WEIGHTS", [1.5, 2.5]]);
});

Deno.test("a filter leaves alone the result that an executor keeps", async () => {
  const result = { weights: { a: tensor([5]), b: tensor([5]) }, meta: {} };
  const client = onResults(spec("ExcludeVars", { exclude_vars: "a" }), spec("SVTPrivacy"));
  await exchange({ client, result, times: 2 });
  assert.deepEqual(result, { weights: { a: tensor([5]), b: tensor([5]) }, meta: {} });
});

Deno.test("ExcludeVars warns once when it matches nothing", async () => {
  const client = onResults(spec("ExcludeVars", { exclude_vars: ["fc"] }));
  const { warnings } = await exchange({ client, base: { "fc.bias": tensor([1]) }, times: 3 });
  assert.deepEqual(warnings, ["exclude_vars (fc) matches none of the tensors: fc.bias."]);
});

Deno.test("privacy filters do not hide a model that has diverged", async () => {
  for (const [name, value] of [["PercentilePrivacy", Infinity], ["SVTPrivacy", NaN]]) {
    await assert.rejects(
      exchange({ client: onResults(spec(name)), base: { w: tensor([1, value]) } }),
      new RegExp(`${name} cannot filter "w", which holds ${value} at index 1`),
    );
  }
});

Deno.test("SVTPrivacy has NVFlare's distribution and budget", async () => {
  for (const { args, weights, budget, runs, means, deviations } of fixture("svt.json")) {
    const { updates } = await exchange({
      client: onResults(spec("SVTPrivacy", args)),
      result: { weights: decode(weights), steps: 2 },
      times: 1000,
      options: { nClients: 4 },
    });
    const rows = updates.map(({ weights: { a, b }, meta }) => {
      const x = [...a.data, ...b.data];
      const size = x.reduce((sum, value) => sum + Math.abs(value), 0);
      const passes = meta.svt_privacy_budget.acceptance_passes;
      return [...x.map((value) => Number(value !== 0)), ...x, size, Math.log(passes)];
    });
    means.forEach((expected, i) => {
      const mean = rows.reduce((sum, row) => sum + row[i], 0) / rows.length;
      const error = deviations[i] * Math.sqrt(1 / runs + 1 / rows.length);
      assert.ok(Math.abs(mean - expected) < 4 * error, `statistic ${i}: ${mean}, not ${expected}`);
    });

    const { svt_privacy_budget: call, svt_privacy_accountant: total } = updates.at(-1).meta;
    for (const [key, value] of Object.entries(budget)) {
      assert.ok(call[key] === value || Math.abs(call[key] - value) < 1e-12, key);
    }
    assert.equal(total.calls, 1000);
    assert.ok(Math.abs(total.epsilon_total - 1000 * budget.epsilon_total) < 1e-6);
  }
});

Deno.test("SVTPrivacy with little noise releases just the largest values, clipped", async () => {
  const args = { fraction: 0.25, epsilon: 1e9, noise_var: 1e12, gamma: 4, tau: 2, replace: false };
  const weights = { w: tensor([2, -6, 1, 50, 0, 3]), n: tensor([1], "int64"), count: tensor(3) };
  const { updates: [update] } = await exchange({
    client: onResults(spec("SVTPrivacy", args)),
    result: { weights, steps: 2 },
  });
  assert.deepEqual(values(update.weights), { w: [0, -6, 0, 8, 0, 0], n: [0n], count: [3] });
});

Deno.test("SVTPrivacy ends though no value comes near its threshold", async () => {
  const args = { fraction: 0.5, epsilon: 100, tau: 1e9, replace: false };
  const { updates: [{ weights }] } = await exchange({
    client: onResults(spec("SVTPrivacy", args)),
    base: { w: tensor([1, 2, 3, 4]) },
  });
  assert.equal(values(weights).w.filter(Boolean).length, 2);
});

Deno.test("SVTPrivacy's noise follows the seed and the client, and not the workers", async () => {
  const noise = async (options) => {
    const filter = () => spec("SVTPrivacy", { fraction: 1 });
    const { updates } = await exchange({
      server: { ...onTasks(filter()), ...onResults(filter()) },
      client: {
        ...onResults(filter()),
        executors: [{ tasks: ["*"], executor: spec("NPTrainer", { delta: 0 }) }],
      },
      base: { numpy_key: tensor([1, 2, 3, 4, 5, 6]) },
      options: { nClients: 3, ...options },
    });
    return updates.map(({ weights }) => values(weights));
  };
  const first = await noise({ threads: 1 });
  assert.notDeepEqual(first[0], first[1]);
  assert.deepEqual(await noise({ threads: 2, inline: false }), first);
  assert.notDeepEqual(await noise({ seed: 1 }), first);
});

Deno.test("filters refuse arguments that they cannot work with", async () => {
  for (
    const [name, args, message] of [
      ["SVTPrivacy", { epsilon_threshold: 0.04, epsilon_query: 0.04 }, /add up to it/],
      ["SVTPrivacy", { epsilon_query: 0.1 }, /below epsilon/],
      ["SVTPrivacy", { noise_var: 0 }, /noise_var: must be above 0/],
      ["SVTPrivacy", { gamma: 0 }, /gamma: must be above 0/],
      ["ExcludeVars", { exclude_vars: "(" }, /exclude_vars: .*regular expression/],
      ["ExcludeVars", { data_kinds: ["METRICS"] }, /data_kinds\[0\]: cannot be "METRICS"/],
      ["ConvertWeights", {}, /direction: is required/],
    ]
  ) await assert.rejects(exchange({ client: onResults(spec(name, args)) }), message);
});

Deno.test("an order statistic is what sorting gives, with nothing smaller after it", async () => {
  const numbers = fc.array(fc.integer({ min: -9, max: 9 }), {
    minLength: 1,
    maxLength: 200,
    size: "max",
  });
  await fc.assert(
    fc.property(numbers, fc.nat(), (list, pick) => {
      const [rank, array] = [pick % list.length, Float64Array.from(list)];
      const sorted = array.toSorted();
      assert.equal(orderStatistic(array, rank), sorted[rank]);
      assert.deepEqual(array.subarray(rank).toSorted(), sorted.subarray(rank));
    }),
    { seed: 1, numRuns: 300 },
  );
});

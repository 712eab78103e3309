import assert from "node:assert/strict";
import { zeros } from "../../lib/core/tensor.ts";
import { scratch } from "../support/covey.ts";
import {
  assertClose,
  assertRefused,
  change,
  covey,
  deviation,
  numberOf,
  runToy,
  toyJob,
} from "./support.ts";

const INLINE = { inline: true };

/** Client i sends a change of norm i. */
function job(num_rounds, args, rest = {}) {
  return {
    rounds: { num_rounds },
    execute: (_, { site }) => change([numberOf(site)]),
    components: [covey("Aggregator", { dp_clip: 1.5, dp_quantile: 0.5, ...args })],
    ...rest,
  };
}

Deno.test("the clip takes the paper's steps, and settles at the quantile", async () => {
  const { series, w } = await runToy(job(2, { dp_noise: 0, dp_clip_lr: 2 }), 4, INLINE);
  // One of four is within 1.5, and then two are within 1.5 · e^0.5 = 2.47.
  const second = 1.5 * Math.exp(-2 * (1 / 4 - 0.5));
  assertClose(series("clip"), [1.5, second]);
  assertClose(w, [(1 + 3 * 1.5) / 4 + (1 + 2 + 2 * second) / 4]);

  const long = await runToy(job(80, { dp_noise: 0, dp_quantile: 0.8 }), 10, INLINE);
  assertClose(long.series("clip").at(-1), 8.5, 0.5);
});

Deno.test("the sum and the count get the noise that the reported epsilon pays for", async () => {
  const args = { dp_clip: 2, dp_noise: 0.6, dp_count_noise: 0.5 };
  const wide = { model: { w: zeros("float64", [20_000]) }, execute: () => ({}) };
  // z_Δ = (0.6⁻² − 1⁻²)^(−½) = 0.75, times the clip, over 5 clients.
  const { w } = await runToy(job(1, args, wide), 5, INLINE);
  assertClose(deviation(w), 0.75 * 2 / 5, 0.005);

  // With nobody to count, log C moves by η · N(0, σ_b²) / 5 alone.
  const silent = { execute: () => ({}) };
  const { series } = await runToy(job(400, args, silent), 5, INLINE);
  const steps = series("clip").slice(1).map((clip, i) => Math.log(clip / series("clip")[i]));
  assertClose(deviation(steps), 0.2 * 0.5 / 5, 0.002);

  const fixed = await runToy(job(3, { dp_noise: 0.6, dp_quantile: null }, silent), 5, INLINE);
  assert.deepEqual(series("epsilon").slice(0, 3), fixed.series("epsilon"));
});

Deno.test("by default the sum keeps most of the budget, also in a small round", async () => {
  const wide = { model: { w: zeros("float64", [20_000]) }, execute: () => ({}) };
  for (const [clients, sumNoise] of [[4, (1 - 1 / 4) ** -0.5], [100, (1 - 1 / 100) ** -0.5]]) {
    const { w } = await runToy(job(1, { dp_clip: 1, dp_noise: 1 }, wide), clients, INLINE);
    assertClose(deviation(w) * clients, sumNoise, 0.02);
  }
});

Deno.test("the clip survives a resume, and a target epsilon is met", async () => {
  const whole = await runToy(job(5, { dp_noise: 1 }), 6);
  const workspace = scratch();
  await runToy(job(2, { dp_noise: 1 }), 6, { workspace });
  const resumed = await runToy(job(5, { dp_noise: 1 }), 6, { workspace, resume: true });
  assert.deepEqual([resumed.w, resumed.series("clip")], [whole.w, whole.series("clip")]);
  const spent = (await runToy(job(5, { dp_epsilon: 3 }), 6)).series("epsilon").at(-1);
  assert.ok(spent <= 3 && spent > 2.99);
});

Deno.test("adaptive clipping that cannot be paid for, or is half set, is refused", async () => {
  for (
    const [args, reason] of [
      [{ dp_noise: 1, dp_count_noise: 0.5 }, /must be above 0.5/],
      [{ dp_noise: 1, dp_count_noise: 0 }, /whole privacy budget/],
      [{ dp_epsilon: 0.1, dp_count_noise: 1 }, /whole privacy budget/],
      [{ dp_noise: 1, dp_quantile: null, dp_clip_lr: 1 }, /needs dp_quantile/],
      [{ dp_noise: 1, dp_clip: null }, /needs dp_clip/],
      [{ dp_noise: 1, dp_quantile: 50 }, /dp_quantile/],
    ]
  ) await assertRefused(toyJob(job(1, args)), 4, reason);
});

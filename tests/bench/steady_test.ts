import assert from "node:assert/strict";
import { roundEndsIn } from "../../bench/workloads/steady/contenders.ts";
import { disagreement } from "../../bench/workloads/steady/disagreement.ts";
import { formatEntry } from "../../lib/workspace/log_writer.ts";
import { tensor } from "../../mod.ts";

function model(weight, variance) {
  return { "fc.weight": tensor(weight), "norm.running_var": tensor([variance]) };
}

Deno.test("statistics that move far do not hide a wrong parameter, or the reverse", () => {
  const [first, ours] = [model([0, 0], 0), model([3, 4], 1000)];
  assert.equal(disagreement(first, ours, ours), 0);
  assert.equal(disagreement(first, ours, model([3, 5], 1000)), 1 / 5);
  assert.equal(disagreement(first, ours, model([3, 4], 1500)), 1 / 2);
});

Deno.test("NaN or a missing tensor is never within a tolerance", () => {
  const [first, ours] = [model([0, 0], 0), model([3, 4], 1)];
  assert.ok(Number.isNaN(disagreement(first, ours, model([3, NaN], 1))));
  assert.throws(() => disagreement(first, ours, { "fc.weight": tensor([3, 4]) }), /tensors differ/);
});

Deno.test("the ends of rounds are read from the server's log", () => {
  const log = [
    [1_000, "Round 0 started."],
    [2_250, "Round 0 finished: 4 updates counted."],
    [62_500, "Round 1 finished: 4 updates counted."],
    [63_000, "Workflow train finished."],
  ].map(([time, message]) =>
    formatEntry({ time, message, site: "server", source: "Rounds", level: "INFO" })
  );
  assert.deepEqual(roundEndsIn(log.join("\n")), [2.25, 62.5]);
});

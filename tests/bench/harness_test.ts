import assert from "node:assert/strict";
import { measure } from "../../bench/harness/process.ts";
import { medianOf, race } from "../../bench/harness/race.ts";
import { memoryRow, speedRow } from "../../bench/harness/rows.ts";
import { posixShell, testNeeding } from "../support/needs.ts";

const OPTIONS = { names: [], seeds: 1 };

function entry(name: string, seconds: number[], peakBytes = 1) {
  return { name, runs: seconds.map((seconds) => ({ seconds, cpuSeconds: 0, peakBytes })) };
}

Deno.test("contenders take turns, each as often as it or --runs says", async () => {
  const orderWith = async (options: object) => {
    let order = "";
    const run = (name: string) => () => Promise.resolve(order += name);
    await race([
      { name: "Covey", runs: 3, run: run("c") },
      { name: "Peer", runs: 2, peer: true, run: run("p") },
    ], { ...OPTIONS, ...options });
    return order;
  };
  assert.equal(await orderWith({}), "cpcpc");
  assert.equal(await orderWith({ runs: 1 }), "cp");
  assert.equal(await orderWith({ coveyOnly: true }), "ccc");
});

Deno.test("a median is the middle run, or the mean of the middle two", () => {
  assert.equal(medianOf({ runs: [10, 2, 9] }, (x) => x), 9);
  assert.equal(medianOf({ runs: [100, 1, 2, 4] }, (x) => x), 3);
});

Deno.test("a target is met or missed by the medians, and not judged without the peer", () => {
  const [covey, peer] = [entry("Covey", [1, 2, 30], 100), entry("Peer", [10], 400)];
  assert.equal(speedRow("", covey, peer, 5).met, true);
  assert.equal(speedRow("", covey, peer, 6).met, false);
  assert.equal(speedRow("", covey, undefined, 5).met, undefined);
  assert.equal(memoryRow("", covey, peer, 1 / 3).met, true);
  assert.equal(memoryRow("", covey, peer, 1 / 5).met, false);
});

testNeeding(
  Deno.build.os === "linux" ? posixShell() : "Linux",
  "a process that fails ends the measurement and its partner, and is quoted",
  async () => {
    const failing = { command: ["sh", "-c", "echo broken >&2; exit 3"] };
    await assert.rejects(measure(failing, { command: ["sleep", "1000"] }), /status 3:\nbroken/);
  },
);

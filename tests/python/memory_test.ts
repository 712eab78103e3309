import assert from "node:assert/strict";
import { join } from "node:path";
import process from "node:process";
import { createLog, LEVELS } from "../../lib/core/log.ts";
import { assignWorkers } from "../../lib/simulator/worker_assignment.ts";
import { covey, scratch } from "../support/covey.ts";
import { PYTHON, testNeeding } from "../support/needs.ts";
import { fedAvg, NUMPY, pythonJob, runScript, script } from "./support.ts";

const CORES = navigator.hardwareConcurrency;
const MOMENTUM = script("speed = speed / 2 + 1\nw += speed", { before: "speed = 0" });

async function assign(clients, flags, ...python) {
  const warnings = [];
  const log = createLog(LEVELS.WARNING, (_, message) => warnings.push(message));
  const { slots, pinned } = await assignWorkers(clients, flags, log, ...python);
  const said = warnings.filter((warning) => !warning.includes("nvidia-smi")).join("\n");
  return { resident: slots.map((slot) => slot.resident), pinned, said };
}

Deno.test("without -t, Python clients stay alive on as many workers as there are cores", async () => {
  const all = (resident) => ({ resident: Array(CORES).fill(resident), pinned: resident, said: "" });
  assert.deepEqual(await assign(CORES + 3, {}, true), all(true));
  assert.deepEqual(await assign(CORES + 3, {}), all(false));
});

Deno.test("clients that must stay alive do so under a lower -t, with a notice", async () => {
  assert.deepEqual(await assign(3, { threads: 1 }, true, "peers message each other"), {
    resident: [true],
    pinned: true,
    said: "All 3 clients stay alive in spite of -t 1, since peers message each other.",
  });
});

Deno.test("Python clients that share a GPU group are swapped only by a lower -t", async () => {
  const gpu = "0,1";
  for (const threads of [undefined, 3]) {
    const kept = await assign(3, { gpu, threads }, true);
    assert.deepEqual(kept, { resident: [true, true], pinned: true, said: "" });
  }
  const swapped = await assign(3, { gpu, threads: 1 }, true);
  assert.deepEqual(swapped.resident, [false, true]);
  assert.match(swapped.said, /memory is lost/);
});

testNeeding(NUMPY, "a script keeps its momentum when clients outnumber the cores", async () => {
  const job = pythonJob(MOMENTUM, { workflows: [fedAvg({ num_rounds: 3, num_clients: 1000 })] });
  const { values, warnings } = await runScript(job, { nClients: CORES + 1, maxClients: 1000 });
  assert.deepEqual([values, warnings], [[1 + 1.5 + 1.75], []]);
});

testNeeding(NUMPY, "a resumed run says that Python's memory is lost", async () => {
  const job = pythonJob(MOMENTUM, { workflows: [fedAvg({ num_rounds: 3 })] });
  const [workspace, stop] = [join(scratch(), "ws"), new AbortController()];
  const onProgress = ({ round }) => round === 1 && stop.abort();
  await assert.rejects(runScript(job, { workspace, onProgress, signal: stop.signal }));
  const { warnings } = await runScript(job, { workspace, resume: true });
  assert.match(
    warnings.join("\n"),
    /Resuming after.*\nPython clients start afresh.*memory is lost/,
  );
});

/** A job that asks one client in each round, so that it could never really fill the memory. */
function crowd(bytesEach, before = "") {
  const nClients = Math.ceil(process.availableMemory() / bytesEach);
  const job = pythonJob(script("", { before }), { workflows: [fedAvg({ num_clients: 1 })] });
  return [job, { nClients, maxClients: nClients, workspace: join(scratch(), "ws") }];
}

testNeeding(NUMPY, "more Python clients than could ever fit are refused at once", async () => {
  const [job, options] = crowd(10e6);
  await assert.rejects(runScript(job, options), { name: "InputError", message: /Give -t \d+ to/ });
  assert.throws(() => Deno.statSync(options.workspace), Deno.errors.NotFound);
  assert.deepEqual((await runScript(job, { ...options, threads: 1 })).values, [0]);
});

if (Deno.build.os === "linux") {
  testNeeding(NUMPY, "the first clients' size shows that the rest would not fit", async () => {
    // In a process of its own, so that other tests' Pythons are not measured with it.
    const [job, { nClients, workspace }] = crowd(100e6, "held = np.ones(25_000_000)");
    const flags = ["-n", nClients, "-m", nClients, "-w", workspace, "--python", PYTHON].map(String);
    const { code, stderr } = await covey(["simulate", job, ...flags]);
    assert.notEqual(code, 0);
    assert.match(
      stderr,
      /Python clients alive needs at least .* GB of memory \(2\d\d MB each\).*Give -t/,
    );
  });
}

import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, scratch } from "../support/covey.ts";
import { PYTHON, testNeeding } from "../support/needs.ts";
import { fedAvg, launched, NUMPY, pythonJob, runScript, script } from "./support.ts";

const CRASHES_LATE = script("w += 1", { after: "1 / 0" });
const workflows = [fedAvg({ num_rounds: 1 })];

testNeeding(NUMPY, "a crash after the loop gives status 1, and keeps the model", async () => {
  const workspace = join(scratch(), "ws");
  const args = ["simulate", pythonJob(CRASHES_LATE), "-n", "1", "-w", workspace];
  const { code, stderr } = await covey([...args, "--python", PYTHON, "--aggregate", "cpu"]);
  assert.equal(code, 1);
  assert.match(stderr, /After its last task, client.py exited with status 1[^]*ZeroDivisionError/);
  const { status, files } = JSON.parse(Deno.readTextFileSync(join(workspace, "result.json")));
  assert.equal(status, "failed");
  assert.ok(Deno.statSync(join(workspace, files.model)).isFile);
});

const wrapped = (line) => ({
  client: launched({ script: "sh custom/run.sh" }),
  files: { "custom/run.sh": line },
});
const THREAD = "import threading\nt = threading.Thread(target=lambda: 1 / 0)\nt.start()\nt.join()";
const AT_EXIT = script("", { before: "import atexit\natexit.register(lambda: 1 / 0)" });

for (
  const [what, source, job, options, message = /ZeroDivisionError/] of [
    ["an exception in a thread", script(THREAD)],
    ["an exception in an exit handler", AT_EXIT],
    ["an exception while being swapped out", AT_EXIT, {}, { nClients: 2, threads: 1 }],
    ["a crash that a shell script hides", CRASHES_LATE, wrapped("python3 custom/client.py; true")],
    ["a late crash of rank 0", CRASHES_LATE, wrapped("WORLD_SIZE=2 python3 custom/client.py")],
    ["an exit status after the loop", script("", { after: "sys.exit(3)" }), {}, {}, /status 3/],
    [
      "a failed clean-up",
      script(),
      { client: launched({ clean_up_script: "false" }) },
      {},
      /clean_up_script exited with status 1/,
    ],
  ]
) {
  testNeeding(NUMPY, `${what} fails the run`, async () => {
    const run = runScript(pythonJob(source, { workflows, ...job }), options);
    await assert.rejects(run, { name: "RunError", message });
  });
}

testNeeding(NUMPY, "a loop that never asks whether the job runs ends with a notice", async () => {
  const job = pythonJob(script("w += 1").replace("flare.is_running()", "True"));
  const { values, warnings } = await runScript(job);
  assert.deepEqual([values, warnings.length], [[2], 1]);
  assert.match(warnings[0], /used the None that flare.receive\(\) gives at the end/);
});

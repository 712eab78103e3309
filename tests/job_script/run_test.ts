import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { RunError, simulate } from "../../mod.ts";
import { covey, finished, readJson, ROOT, spawnCovey, writeTree } from "../support/covey.ts";
import { NVFLARE_PYTHON, testNeeding } from "../support/needs.ts";
import { coveyIn, firstWeight, MODEL, needsNvflare, withPython, writeScript } from "./support.ts";

testNeeding(needsNvflare, "a recipe runs with the script's arguments and settings", async () => {
  const cwd = writeScript(
    `
import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--n_clients", type=int)
parser.add_argument("-gpu")
args = parser.parse_args()
os.environ["STEP"] = "10"
run = recipe(clients=3).execute(SimEnv(num_clients=args.n_clients, workspace_root="out"))
print("after:", run.get_result(), run.get_status(), load(run.get_result()), args.gpu)
`,
    // As NVFlare leaves it.
    { "out/demo/startup/x": "", "out/demo/local/x": "", "out/demo/server/log.txt": "theirs" },
  );
  const own = ["--", "--n_clients", "3", "-gpu", "a b"];
  const { code, stdout, stderr } = await coveyIn(cwd, ["simulate", ".", ...own]);
  assert.equal(code, 0, stderr);
  // Two rounds of the mean of 10, 20 and 30.
  assert.match(stdout, /Finished demo.*\n[^]*after: out\/demo FINISHED:COMPLETED 40.0 a b\n$/);
  const { command } = readJson(cwd, "out/demo/result.json");
  assert.deepEqual(command, ["simulate", ".", "--python", NVFLARE_PYTHON, ...own]);
  assert.match(stderr, /moved to .*demo\.nvflare-1/);
  assert.equal(Deno.readTextFileSync(join(cwd, "out/demo.nvflare-1/server/log.txt")), "theirs");
  assert.deepEqual(readdirSync(cwd).sort(), ["client.py", "job.py", "out"]);
});

testNeeding(needsNvflare, "flags win, and the script finds each run's results", async () => {
  const cwd = writeScript(
    `
import pathlib, shutil
adding_job(2).simulator_run("first", n_clients=2, threads=2)
shutil.rmtree("first")
shutil.copy2("first/result.json", "first/server/copy.json")
shutil.move("first/server/copy.json", "moved.json")
os.remove("first/${MODEL}")
run = adding_job(5)
env = SimEnv(num_clients=2, workspace_root="second")
result = env.get_job_result(env.deploy(run))
print("after:", load("first"), load("second/adding"), load(result), open("first/notes.txt").read())
print("found:", len(list(pathlib.Path("second/adding").glob("server/**/server.npy"))), result)
`,
    { [`first/${MODEL}`]: "stale", "first/notes.txt": "mine", "w/keep.txt": "" },
  );
  const flags = ["-w", "w", "-n", "3", "-t", "1", "--json"];
  const { code, stdout, stderr } = await coveyIn(cwd, ["simulate", "job.py", ...flags]);
  assert.equal(code, 0, stderr);
  assert.match(stderr, /^after: 3.0 6.0 6.0 mine\nfound: 1 .*\/w\/run-2\n/m);
  const records = JSON.parse(`[${stdout.replace("}\n{", "},{")}]`);
  assert.deepEqual(
    records.map(({ workspace, clients, threads }) => [workspace, clients, threads]),
    [[join(cwd, "w"), 3, 1], [join(cwd, "w/run-2"), 3, 1]],
  );
  assert.deepEqual(readJson(cwd, "moved.json"), readJson(cwd, "w/result.json"));
  assert.ok(existsSync(join(cwd, "w/keep.txt")) && !existsSync(join(cwd, "second")));
  assert.equal(Deno.readTextFileSync(join(cwd, "first", MODEL)), "stale");
});

testNeeding(
  needsNvflare,
  "SimulatorRunner is Covey, also in a process of the script's",
  async () => {
    const cwd = writeTree({
      "run.py": `
import subprocess, sys
from nvflare.private.fed.app.simulator.simulator_runner import SimulatorRunner
job = sys.argv[1]
status = SimulatorRunner(job, "a", clients="x,y,z", n_clients=None, threads=1, gpu=None).run()
simulator = "nvflare.private.fed.app.simulator.simulator"
subprocess.run([sys.executable, "-m", simulator, job, "-w", "b", "-n", "4"], check=True)
sys.exit(status + 7)
`,
    });
    const job = join(ROOT, "jobs/hello-numpy-sag");
    const { code, stderr } = await coveyIn(cwd, ["simulate", "run.py", "--", job]);
    assert.equal(code, 7, stderr);
    assert.equal(Deno.readTextFileSync(join(cwd, "a/clients.txt")), "x\ny\nz\n");
    assert.equal(readJson(cwd, "a/result.json").threads, 1);
    assert.equal(readJson(cwd, "b/result.json").clients, 4);
    assert.equal(await firstWeight(cwd, "b"), 4);
  },
);

testNeeding(needsNvflare, "check writes nothing, and runs no code after the run", async () => {
  const cwd = writeScript(`
import atexit
atexit.register(print, "AFTER")
try:
    recipe().execute(SimEnv(num_clients=2, workspace_root="out"))
finally:
    print("AFTER")
`);
  const good = await coveyIn(cwd, ["check", "job.py"]);
  assert.equal(good.code, 0, good.stderr);
  assert.match(good.stdout, /demo can run: 2 clients/);
  const bad = await coveyIn(cwd, ["check", "job.py", "--set", "lr=1"]);
  assert.equal(bad.code, 2);
  assert.match(bad.stderr, /no such variable\. Give job\.py its own arguments after --/);
  assert.doesNotMatch(good.stdout + bad.stdout, /AFTER/);
  assert.deepEqual(readdirSync(cwd).sort(), ["client.py", "job.py"]);
});

testNeeding(needsNvflare, "a failed run is reported once, and decides the status", async () => {
  const cwd = writeScript(`
os.environ["FAIL"] = "0"
try:
    recipe(clients=1).execute(SimEnv(num_clients=1, workspace_root="out"))
except RuntimeError as error:
    print("caught:", "bad batch" in str(error))
recipe(clients=1).execute(SimEnv(num_clients=101, workspace_root="out"))
print("AFTER")
`);
  const { code, stdout, stderr } = await coveyIn(cwd, ["simulate", "job.py"]);
  assert.equal(code, 1);
  assert.match(stdout, /Failed demo[^]*caught: True\n$/);
  assert.match(stderr, /ValueError: bad batch[^]*101 clients are more than the limit.*\n$/);
  assert.equal(stderr.match(/Traceback/g).length, 1);
});

testNeeding(needsNvflare, "a script that runs nothing, raises or deploys is told so", async () => {
  const cwd = writeScript(
    `
if sys.argv[1] == "export":
    adding_job(1).export_job("jobs")
else:
    from nvflare.recipe import ProdEnv
    recipe().execute(ProdEnv("."))
    print("AFTER")
`,
    {
      "idle.py": "import argparse\nargparse.ArgumentParser().parse_args()",
      "raises.py": "def build():\n    return 1 / 0\nbuild()",
    },
  );
  for (
    const [args, status, message] of [
      [["idle.py"], 2, /idle\.py: ended without running a job/],
      [["idle.py", "--", "--help"], 0, /^$/],
      [["idle.py", "--rounds", "3"], 2, /own arguments go after --/],
      [["raises.py"], 1, /^Traceback.*\n {2}File ".*raises\.py", line 3[^]*ZeroDivisionError/],
      [["missing.py"], 2, /missing\.py: no such file/],
      [["job.py", "--", "export"], 2, /did not run it.*\n {2}covey simulate .*\/jobs\/adding\n$/],
      [["job.py", "--", "deploy"], 2, /^error: job\.py: uses ProdEnv.*contacted nothing.*\n$/],
    ]
  ) {
    const { code, stdout, stderr } = await coveyIn(cwd, ["simulate", ...args]);
    assert.match(stderr, message);
    assert.equal(code, status);
    assert.doesNotMatch(stdout, /AFTER/);
  }
});

Deno.test("a sweep refuses a script, and only a script takes arguments", async () => {
  const cwd = writeTree({ "job.py": "" });
  const sweep = await covey(["sweep", "job.py", "--seeds", "2"], { cwd });
  assert.match(sweep.stderr, /a sweep takes a job folder.*--export/);
  const extra = await covey(["simulate", "hello-numpy-sag", "--", "--rounds"], { cwd });
  assert.match(extra.stderr, /"--rounds" has no use/);
  assert.deepEqual([sweep.code, extra.code, readdirSync(cwd)], [2, 2, ["job.py"]]);
});

testNeeding(needsNvflare, "an interrupted script resumes, with the model of its seed", async () => {
  const cwd = writeScript(`
start = float(np.float32(np.random.randint(1, 10**6)))
print("start:", start)
try:
    recipe(rounds=3, clients=1, model=[start]).execute(SimEnv(num_clients=1, workspace_root="out"))
    print("AFTER")
finally:
    print("tidied")
`);
  const args = ["simulate", "job.py", "--seed", "3", "--", "x"];
  const env = { HOLD: "1", HELD: join(cwd, "held") };
  const child = spawnCovey(withPython(args), { cwd, env });
  const poll = setInterval(() => {
    if (!existsSync(env.HELD)) return;
    clearInterval(poll);
    child.kill("SIGINT");
  }, 20);
  const { code, stdout: printed } = await finished(child).finally(() => clearInterval(poll));
  assert.equal(code, 130);
  assert.match(printed, /simulate job\.py --seed 3 --python \S+ --resume -- x\ntidied\n$/);

  const start = (text) => Number(/start: (.*)/.exec(text)[1]);
  const resumed = await coveyIn(cwd, args.toSpliced(2, 0, "--resume"));
  assert.match(resumed.stderr, /Resuming after round 0/);
  assert.equal(await firstWeight(cwd, "out/demo"), start(printed) + 3);
  // check has no --seed, so it uses 0.
  assert.notEqual(start((await coveyIn(cwd, ["check", "job.py"])).stdout), start(printed));
});

testNeeding(needsNvflare, "simulate() gives a script's last run, or its traceback", async () => {
  const folder = writeScript(
    `
recipe(rounds=int(sys.argv[1])).execute(SimEnv(num_clients=2))
print("after")
`,
    { "raises.py": "1 / 0" },
  );
  const messages = [];
  const options = {
    python: NVFLARE_PYTHON,
    workspace: join(folder, "w"),
    onLog: ({ message }) => messages.push(message),
  };
  // client.py is not in the working directory, but beside the script.
  const { weights } = await simulate({ ...options, job: join(folder, "job.py"), args: ["2"] });
  assert.deepEqual([...weights.numpy_key.data], [3]);
  assert.equal(messages.at(-1), "after");
  await assert.rejects(
    simulate({ ...options, job: join(folder, "raises.py") }),
    (error) => error instanceof RunError && /line 1[^]*ZeroDivisionError/.test(error.message),
  );
});

import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, finished, scratch, spawnCovey, writeTree } from "../support/covey.ts";
import { NO_ADAPTER } from "../support/gpu.ts";
import { serveFolder } from "../support/http.ts";
import { PYTHON, runPython, testNeeding } from "../support/needs.ts";
import { fedAvg, inProcess, launched, NUMPY, pythonJob, runScript, script } from "./support.ts";

const COUNTING = script("seen += 1\nw += seen", {
  before: "seen = 0\nprint('start')\nunflushed = open('notes.txt', 'a')\nunflushed.write('x')",
  after: "print('after the loop')",
});
const ONE_ROUND = [fedAvg({ num_rounds: 1 })];

const simulate = (
  job,
  workspace,
  ...flags
) => ["simulate", job, "-w", workspace, "--python", PYTHON, "--aggregate", "cpu", ...flags];
const namesIn = (folder) => [...Deno.readDirSync(folder)].map(({ name }) => name).sort();

testNeeding(
  NUMPY,
  "with T = N a script stays alive, and goes on past its loop at the end",
  async () => {
    const { values, printed } = await runScript(pythonJob(COUNTING), { nClients: 2, threads: 2 });
    assert.deepEqual([values, printed("site-2")], [[1 + 2], ["start", "after the loop"]]);
  },
);

testNeeding(NUMPY, "with T < N a script restarts each turn, and only its files last", async () => {
  const options = { nClients: 2, threads: 1, inline: true };
  const { values, printed, workspace, warnings } = await runScript(pythonJob(COUNTING), options);
  assert.deepEqual([values, printed("site-2")], [[1 + 1], ["start", "start"]]);
  assert.equal(warnings.length, 1);
  assert.match(warnings[0], /With -t 1, Python clients restart.*memory is lost/);
  assert.equal(Deno.readTextFileSync(join(workspace, "site-2/simulate_job/notes.txt")), "xx");
});

testNeeding(NUMPY, "a script that exits after one task is started again for the next", async () => {
  const job = pythonJob(`import nvflare.client as flare
flare.init()
model = flare.receive()
model.params["numpy_key"] += 1
flare.send(model)`);
  assert.deepEqual((await runScript(job)).values, [2]);
});

testNeeding(
  NUMPY,
  "a launcher's command gets its words, its app's folders and its clean-up",
  async () => {
    const before = "print(sys.argv[1:], open('custom/data.txt').read())";
    const job = pythonJob(script("w += 1", { before }), {
      client: launched({
        script: `python -u custom/client.py --name "{SITE_NAME} b" '$HOME;'`,
        launch_once: false,
        clean_up_script: "sh custom/clean.sh",
      }),
      files: { "custom/data.txt": "data", "custom/clean.sh": "echo cleaned" },
    });
    const { values, printed, workspace } = await runScript(job);
    const turn = ["['--name', 'site-1 b', '$HOME;'] data", "cleaned"];
    assert.deepEqual([values, printed()], [[2], [...turn, ...turn]]);
    // Clearing the workspace must not reach through its link to the job.
    assert.deepEqual((await runScript(job, { workspace })).values, [2]);
    assert.deepEqual(namesIn(join(job, "custom")), ["clean.sh", "client.py", "data.txt"]);
  },
);

testNeeding(
  NUMPY,
  "under a distributed launcher rank 0 answers, and the others end with it",
  async () => {
    const job = pythonJob(script("w += 1"), {
      client: launched({ script: "sh custom/ranks.sh" }),
      files: {
        "custom/ranks.sh": `export WORLD_SIZE=2
RANK=1 python3 custom/follower.py &
until [ -e followed ]; do sleep 0.05; done
RANK=0 python3 custom/client.py
wait`,
        "custom/follower.py": `import time
import nvflare.client as flare
flare.init()
print(flare.is_running(), flare.receive(), flare.send(flare.FLModel(metrics={})))
open("followed", "w").close()
time.sleep(600)`,
      },
    });
    const { values, printed, warnings } = await runScript(job);
    assert.deepEqual([values, printed(), warnings], [[2], ["True None None"], []]);
  },
);

testNeeding(NUMPY, "a traceback reaches the console, with the user's frames only", async () => {
  const job = pythonJob(script("print('noise')\nflare.send(None)"));
  const workspace = join(scratch(), "ws");
  const { code, stderr } = await covey(simulate(job, workspace, "-n", "1"));
  assert.equal(code, 1);
  assert.match(
    stderr,
    /site-1, round 0, task "train".*\n.*client.py exited with status 1:\n.*Traceback/,
  );
  assert.ok(stderr.includes(`File "${join(job, "custom/client.py")}", line 11`), stderr);
  assert.match(stderr, /TypeError: flare.send\(\) takes an FLModel/);
  assert.doesNotMatch(stderr, /noise|api\.py|\.ts:\d/);
  assert.match(Deno.readTextFileSync(join(workspace, "site-1/log.txt")), /noise[^]*TypeError/);
});

for (
  const [what, source, pattern] of [
    ["has a syntax error", "def f(:", /client.py", line 1[^]*SyntaxError/],
    [
      "lacks a module that it names only as it runs",
      "__import__('absent_module')",
      /'absent_module'\n.*choose another Python with --python/,
    ],
    ["exits early", "print('bye')", /client.py exited without answering the task/],
    [
      "crashes",
      "import ctypes, resource\nresource.setrlimit(resource.RLIMIT_CORE, (0, 0))\nctypes.string_at(0)",
      /killed by SIGSEGV:[^]*client.py", line 3/,
    ],
    ["loops without sending", script("continue"), /without having answered 'train'/],
    ["fails after sending", script("flare.send(model)\n1 / 0"), /ZeroDivisionError/],
  ]
) {
  testNeeding(NUMPY, `a script that ${what} fails the run, saying so`, async () => {
    await assert.rejects(runScript(pythonJob(source)), { name: "RunError", message: pattern });
  });
}

testNeeding(NUMPY, "a script starts afresh after an error that the job skips", async () => {
  const source = script("assert model.current_round > 0\nw += 1");
  const job = pythonJob(source, { workflows: [fedAvg({ ignore_result_error: true })] });
  const { values, warnings } = await runScript(job);
  assert.deepEqual(values, [1]);
  assert.match(warnings[0], /Going on without site-1[^]*AssertionError/);
});

testNeeding(
  NUMPY,
  "a script's surroundings: GPUs, threads, paths and Covey's own nvflare",
  async () => {
    const before = `import helper, inherited, nvflare
print(os.environ["CUDA_VISIBLE_DEVICES"], os.environ["OMP_NUM_THREADS"], nvflare.__version__[-5:])
print(os.getcwd(), sys.argv[1:], __name__, os.environ["CUSTOMIZED"])`;
    const job = pythonJob("raise SystemExit('the wrong script')", {
      client: inProcess({ task_script_path: "train.py", task_script_args: " --a  {SITE_NAME} " }),
      workflows: ONE_ROUND,
      files: {
        "custom/src/train.py": script("", { before }),
        "custom/src/nvflare/__init__.py": "raise SystemExit('the wrong nvflare')",
        "custom/helper.py": "",
      },
    });
    const cwd = writeTree({
      "lib/inherited.py": "",
      "lib/sitecustomize.py": "import os; os.environ['CUSTOMIZED'] = 'yes'",
    });
    // Too long a folder for a socket's path.
    const TMPDIR = join(scratch(), "t".repeat(120));
    Deno.mkdirSync(TMPDIR);
    const env = { ...NO_ADAPTER, PYTHONPATH: "lib", OMP_NUM_THREADS: "3", TMPDIR };
    const { code, stderr } = await covey(simulate(job, "ws", "-n", "2", "-gpu", "[0,2],1"), {
      cwd,
      env,
    });
    assert.equal(code, 0, stderr);
    const log = (site) =>
      Deno.readTextFileSync(join(cwd, "ws", site, "log.txt")).match(/(?<=\]: ).*/g);
    assert.equal(log("site-1")[0], "0,2 3 covey");
    assert.deepEqual(log("site-2"), [
      "1 3 covey",
      `${join(cwd, "ws/site-2/simulate_job")} ['--a', 'site-2'] __main__ yes`,
    ]);
    assert.deepEqual(namesIn(join(job, "custom")), ["client.py", "helper.py", "src"]);
  },
);

testNeeding(NUMPY, "scripts run when Covey is loaded from a URL", async () => {
  await using host = serveFolder();
  const job = pythonJob(script("w += 1"), { workflows: ONE_ROUND });
  const workspace = join(scratch(), "ws");
  const args = [
    "run",
    "-A",
    "--no-config",
    `${host.url}cli.ts`,
    ...simulate(job, workspace, "-n", "1"),
  ];
  const { code, stderr } = await covey([], { args, cwd: scratch() });
  assert.equal(code, 0, stderr);
  const model = join(workspace, "server/simulate_job/models/server.npy");
  assert.equal(
    await runPython("import sys, numpy; print(numpy.load(sys.argv[1]))", model),
    "[1.]\n",
  );
});

/** Stuck in native code with the interpreter's lock held, deaf to signals, and with children. */
const STUBBORN = script(`import ctypes, nvflare, signal, subprocess
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "600"], start_new_session=True)
orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True, text=True)
print("folder", os.path.dirname(nvflare.__path__[0]), "pids", os.getpid(), child.pid, orphan)
ctypes.PyDLL(None).sleep(600)`);

function isAlive(pid) {
  try {
    Deno.kill(pid, 0);
    return true;
  } catch {
    return false;
  }
}

async function eventually(condition) {
  for (let tries = 0; tries < 1200; tries++) {
    const value = condition();
    if (value) return value;
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  assert.fail(`It never came true: ${condition}`);
}

function exists(path) {
  try {
    return !!Deno.statSync(path);
  } catch {
    return false;
  }
}

async function assertAllGone(line) {
  const [, folder, pids] = /folder (.*) pids (\d+ \d+ \d+)/.exec(line);
  await eventually(() => !pids.split(" ").map(Number).some(isAlive) && !exists(folder));
}

for (const signal of ["SIGKILL", "SIGINT"]) {
  testNeeding(NUMPY, `no process or temporary file outlives a ${signal} to Covey`, async () => {
    const workspace = join(scratch(), "ws");
    const log = join(workspace, "site-1/log.txt");
    const child = spawnCovey(simulate(pythonJob(STUBBORN), workspace, "-n", "1"));
    const line = await eventually(() => exists(log) && Deno.readTextFileSync(log));
    assert.ok(line.match(/\d+(?= \d+ \d+$)/m).map(Number).every(isAlive));
    child.kill(signal);
    assert.equal((await finished(child)).code, signal === "SIGINT" ? 130 : 137);
    await assertAllGone(line);
  });
}

testNeeding(NUMPY, "no process outlives a run that the calling program aborts", async () => {
  const controller = new AbortController();
  let line;
  const onLog = ({ message }) => message.startsWith("folder") && controller.abort(line = message);
  await assert.rejects(runScript(pythonJob(STUBBORN), { onLog, signal: controller.signal }));
  await assertAllGone(line);
});

testNeeding(NUMPY, "what a script leaves running ends with it", async () => {
  const source = STUBBORN.replace("ctypes.PyDLL(None).sleep(600)", "");
  const { printed } = await runScript(pythonJob(source, { workflows: ONE_ROUND }));
  assert.ok(!printed()[0].split("pids ")[1].split(" ").map(Number).some(isAlive));
});

testNeeding(NUMPY, "a script's GPU ids are checked against nvidia-smi, not WebGPU", async () => {
  const bin = writeTree({ "nvidia-smi": "#!/bin/sh\necho '0, Card A'\necho '1, Card B'\n" });
  Deno.chmodSync(`${bin}/nvidia-smi`, 0o755);
  const env = { PATH: `${bin}:${Deno.env.get("PATH")}` };
  const attempt = (ids) =>
    covey(["simulate", pythonJob(script()), "--python", PYTHON, "-gpu", ids, "-w", writeTree({})], {
      env,
    });
  assert.equal((await attempt("1,0")).code, 0);
  assert.match((await attempt("0,2")).stderr, /no adapter 2.*\n {2}0: Card A\n {2}1: Card B/);
});

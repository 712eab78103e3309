/** Clients that are forked from a process with their libraries must act like new processes. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, finished, scratch, spawnCovey, writeTree } from "../support/covey.ts";
import { nvflare, NVFLARE_PYTHON, PYTHON, testNeeding } from "../support/needs.ts";
import { classesJob, step } from "../python_classes/support.ts";
import { fedAvg, inProcess, launched, NUMPY, pythonJob, script } from "./support.ts";

const FORKS = Deno.build.os === "linux" ? NUMPY : "Linux";

/** Installed libraries. Each notes its imports in a file, and the process that made them. */
function install(libraries) {
  const record = join(scratch(), "imports");
  const files = Object.entries(libraries).map(([name, code]) => [
    `site-packages/${name}.py`,
    `import os
with open(${JSON.stringify(record)}, "a") as file: file.write("${name} ")
PID = os.getpid()
${code}`,
  ]);
  Deno.writeTextFileSync(record, "");
  const PYTHONPATH = join(writeTree(Object.fromEntries(files)), "site-packages");
  const imports = (name) => Deno.readTextFileSync(record).split(" ").filter((it) => it === name);
  return { env: { PYTHONPATH }, count: (name) => imports(name).length };
}

async function simulate(job, clients, flags, env) {
  const workspace = join(scratch(), "run");
  const args = ["simulate", job, "-w", workspace, "-n", `${clients}`, "--python", PYTHON, ...flags];
  const { code, stderr } = await covey(args, { env });
  assert.equal(code, 0, stderr);
  const read = (...path) => Deno.readTextFileSync(join(workspace, ...path));
  return {
    read,
    model: () => Deno.readFileSync(join(workspace, "server/simulate_job/models/server.npy")),
    printed: (site) =>
      read(site, "log.txt").replaceAll(workspace, "RUN").split("\n").slice(0, -1)
        .map((line) => line.split("]: ").at(-1)),
  };
}

testNeeding(FORKS, "forked clients are as fresh as new processes, and import once", async () => {
  const libraries = {
    slow: `import atexit, random
from numpy.random import default_rng
calls, own = [], random.Random()
os.environ["SET_BY_SLOW"] = "yes"
atexit.register(print, "slow exits")
print("slow loads")
def optimizer():
    import lazy`,
    lazy: "",
    inner: "",
  };
  const source = script(
    `helper.work().optimizer()
print(helper.slow.calls, helper.loads, random.random(), np.random.rand(), hash("text"))
w = w + helper.slow.default_rng().random() + np.float32(first)
open("own", "a").write(f"{helper.slow.own.random()} ")
with multiprocessing.get_context("fork").Pool(1) as pool: print(pool.apply(np.random.rand))`,
    {
      before: `import atexit, gzip, multiprocessing, threading, helper
first = random.random()
print(__name__, sys.argv[1:], os.getcwd(), sys.stdin.read(), len(sys.path), sys.path[0] == sys.path[2])
print(sorted(set(os.environ) - {"COVEY_FORK"}), sorted(os.listdir("/proc/self/fd")))
print(multiprocessing.process.ORIGINAL_DIR, file=open("/dev/stderr", "w"))
helper.slow.calls += [unclosed := gzip.open("unclosed.gz", "wt")]
unclosed.write("whole")
helper.slow.calls.pop()
helper.slow.kept = open("kept", "w")
helper.slow.kept.write("whole")
class Last:
    def __del__(self): print("deleted in", os.path.basename(os.getcwd()))
last = Last()
atexit.register(print, "script exits")
def linger():
    threading.main_thread().join()
    print("thread ends")
threading.Thread(target=linger).start()`,
    },
  );
  const job = pythonJob(source, {
    client: launched({ script: "python3 -u custom/client.py 'two words' {SITE_NAME}" }),
    files: {
      "custom/helper.py": `import slow
loads = [len(slow.calls)]
def work():
    import inner
    slow.calls.append(1)
    return slow`,
    },
  });
  const [forked, plain] = [install(libraries), install(libraries)];
  const [fast, slow] = await Promise.all([
    simulate(job, 2, ["-t", "1"], forked.env),
    simulate(job, 2, ["-t", "1"], { ...plain.env, COVEY_FORK: "0" }),
  ]);
  assert.deepEqual(["slow", "inner", "lazy"].map(plain.count), [4, 4, 4]);
  // No scan finds `lazy`. The first client imports it, and then the fork server does.
  assert.deepEqual(["slow", "inner", "lazy"].map(forked.count), [1, 1, 2]);
  assert.deepEqual(fast.model(), slow.model());
  for (const site of ["site-1", "site-2"]) assert.deepEqual(fast.printed(site), slow.printed(site));
  const ending = ["thread ends", "script exits", "slow exits", "deleted in simulate_job"];
  assert.deepEqual(fast.printed("site-2").slice(-4), ending);
  const file = (name) => fast.read("site-1/simulate_job", name);
  assert.equal(file("kept"), "whole");
  assert.equal(file("unclosed.gz").length > 20, true);
  assert.equal(new Set(file("own").trim().split(" ")).size, 2);
});

/** Runs one task of a script for each case. A case's code leaves `seen`, and imports `lib`. */
async function runCases(libraries, cases, files = {}) {
  const scripts = cases.map(([code], i) => [
    `custom/site-${i + 1}/client.py`,
    `import os, sys\n${code}\n${script("print(seen, lib.PID != os.getpid())")}`,
  ]);
  const job = pythonJob("", {
    client: inProcess({ task_script_path: "{SITE_NAME}/client.py" }),
    workflows: [fedAvg({ num_rounds: 1 })],
    files: { ...Object.fromEntries(scripts), ...files },
  });
  const { printed } = await simulate(job, cases.length, [], install(libraries).env);
  assert.deepEqual(
    cases.map(([code], i) => [code, printed(`site-${i + 1}`).at(-1)]),
    cases.map(([code, seen, isShared]) => [code, `${seen} ${isShared ? "True" : "False"}`]),
  );
}

testNeeding(FORKS, "a library sees what the script did before importing it", async () => {
  const libraries = {
    lib: "MODE = os.environ.get('MODE')",
    needy: "try:\n    import extra\nexcept ImportError:\n    extra = None",
  };
  const use = "import lib\nseen = lib.MODE";
  const vendor = "sys.path.insert(0, os.path.join(os.path.dirname(__file__), 'vendor'))";
  await runCases(libraries, [
    [`os.environ["MODE"] = "a"\nos.environ["CUDA_VISIBLE_DEVICES"] = str(1)\n${use}`, "a", true],
    [`import settings\n${use}`, "b", true],
    [`import lib\nos.environ["MODE"] = "late"\nseen = lib.MODE`, "None", true],
    [`os.environ["MODE"] = __file__[-11]\n${use}`, "4", false],
    [`env = os.environ\nenv["MODE"] = "c"\n${use}`, "c", false],
    [`${vendor}\n${use}`, "own", false],
    ["import needy as lib\nseen = lib.extra.NAME", "extra", false],
  ], {
    "custom/settings.py": "import os\nos.environ.setdefault('MODE', 'b')",
    "custom/site-6/vendor/lib.py": "import os\nMODE, PID = 'own', os.getpid()",
    "custom/site-7/extra.py": "NAME = 'extra'",
  });
});

testNeeding(FORKS, "a library that cannot be shared is imported by each client", async () => {
  const libraries = {
    threaded: "import threading, time\nthread = threading.Thread(target=time.sleep, args=[99], " +
      "daemon=True)\nthread.start()",
    device: "handle = open('/dev/zero', 'rb')",
    seeding: "import random\nrandom.seed(1)",
    placed: "HOME = os.getcwd()",
    broken: "if 'simulate_job' not in os.getcwd(): os._exit(3)",
  };
  await runCases(libraries, [
    ["import threaded as lib\nseen = lib.thread.is_alive()", "True", false],
    ["import device as lib\nseen = lib.handle.read(1)[0]", "0", false],
    // Python's first number from the seed 1.
    ["import random, seeding as lib\nseen = round(random.random(), 6)", "0.134364", false],
    ["import placed as lib\nseen = lib.HOME == os.getcwd()", "True", false],
    ["import broken as lib\nseen = 1", "1", false],
  ]);
});

testNeeding(FORKS, "an import that hangs holds up neither a timeout nor the exit", async () => {
  const TMPDIR = Deno.makeTempDirSync({ dir: "/tmp" });
  const pids = join(scratch(), "pid");
  const { env } = install({ stuck: `open("${pids}", "w").write(str(PID))\nwhile True: pass` });
  const job = pythonJob(`import stuck\n${script()}`);
  const flags = [
    "-w",
    join(scratch(), "run"),
    "-n",
    "1",
    "--python",
    PYTHON,
    "--task-timeout",
    "1",
  ];
  const run = await finished(spawnCovey(["simulate", job, ...flags], { env: { ...env, TMPDIR } }));
  assert.match(run.stderr, /--task-timeout/);
  assert.throws(() => Deno.statSync(`/proc/${Deno.readTextFileSync(pids)}`), Deno.errors.NotFound);
  // This fails unless the folder is empty.
  Deno.removeSync(TMPDIR);
});

testNeeding(FORKS ?? nvflare("scipy"), "SciPy and NVFlare draw nothing as they load", async () => {
  const source = script("print(lib.PID != os.getpid())", {
    before: "import scipy.stats, nvflare.fuel.f3.streaming.stream_utils, lib",
  });
  const job = pythonJob(source, { workflows: [fedAvg({ num_rounds: 1 })] });
  const run = await simulate(job, 1, ["--python", NVFLARE_PYTHON], install({ lib: "" }).env);
  // A library that draws would have ended the imports that are made ahead.
  assert.match(run.printed("site-1").at(-1), /^True/);
});

testNeeding(
  FORKS ?? nvflare(),
  "the libraries of swapped Python classes are imported once",
  async () => {
    const { env, count } = install({ slow: "calls = []" });
    const job = classesJob(["import slow", step("slow.calls.append(n)\nw = w + len(slow.calls)")]);
    const run = await simulate(job, 2, ["-t", "1", "--python", NVFLARE_PYTHON], env);
    // One import is for the check before the run. Each of the two rounds adds 1.
    assert.equal(count("slow"), 2);
    assert.deepEqual([...new Float32Array(run.model().slice(-4).buffer)], [2]);
  },
);

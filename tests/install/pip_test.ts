import assert from "node:assert/strict";
import { readdirSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { VERSION } from "../../lib/core/version.ts";
import { PRELUDE, writeScript } from "../job_script/support.ts";
import { finished, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { nvflare, NVFLARE_PYTHON, program, PYTHON, python, testNeeding } from "../support/needs.ts";
import {
  assertRunsHello,
  assertStartsJob,
  foreignProject,
  needsPosix,
  readTree,
  snapshot,
  start,
  succeed,
} from "./support.ts";

const needsPip = needsPosix ?? python("deno", "hatchling", "numpy", "pip");
const needsNvflare = needsPip ?? nvflare("pandas");
/** The dependencies and the build tool are those of the test Python, so nothing is downloaded. */
const OFFLINE = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"];
const BARE = { PATH: "/nonexistent" };

/** Installs into a new environment that also sees the test Python's packages. */
async function install(source) {
  const root = join(scratch(), "my env");
  await succeed([PYTHON, "-m", "venv", "--without-pip", root]);
  const own = join(root, "bin/python");
  const print = async (python, code) => (await succeed([python, "-c", code])).trim();
  const packages = await print(own, "import site; print(site.getsitepackages()[0])");
  const paths = await print(NVFLARE_PYTHON, "import sys; print(*sys.path, sep='\\n')");
  writeTree({ "shared.pth": paths }, packages);
  const deno = await print(PYTHON, "import deno; print(deno.find_deno_bin())");
  symlinkSync(deno, join(root, "bin/deno"));
  await succeed([own, "-m", "pip", "install", "--no-compile", ...OFFLINE, source]);
  return { python: own, covey: join(root, "bin/covey"), packages };
}

let fromSdist;

/** A wheel that was built from the sdist, installed once for all tests. */
function installed() {
  return fromSdist ??= (async () => {
    const cwd = writeTree({ "jobs/digits/simulator_workspace/result.json": {} }, snapshot());
    await succeed([PYTHON, "-m", "hatchling", "build", "-t", "sdist"], { cwd });
    const sdist = join(cwd, `dist/covey-${VERSION}.tar.gz`);
    await succeed([PYTHON, "-m", "pip", "wheel", ...OFFLINE, sdist], { cwd });
    return await install(join(cwd, `covey-${VERSION}-py3-none-any.whl`));
  })();
}

async function runPython(code, cwd = scratch()) {
  return await succeed([(await installed()).python, "-c", code], { cwd, env: BARE });
}

testNeeding(
  needsPip,
  "a wheel has all of the product, and works with no Deno or Node",
  async () => {
    const { covey, packages } = await installed();
    assert.deepEqual(readdirSync(packages).sort(), [
      "covey",
      `covey-${VERSION}.dist-info`,
      "shared.pth",
    ]);
    const product = Object.keys(readTree(snapshot())).filter((path) =>
      /^(lib|workers|python|jobs)\/|^(LICENSE|cli\.ts|mod\.ts|deno\.json|deno\.lock)$/.test(path)
    );
    assert.deepEqual(Object.keys(readTree(join(packages, "covey/_runtime"))), product);

    const options = { cwd: foreignProject(), env: BARE };
    await assertRunsHello([covey], options);
    await assertStartsJob([covey], options);
    assert.equal((await finished(start([covey, "simulate", "digts"], options))).code, 2);
  },
);

testNeeding(needsPip, "the installed command uses the lock file", async () => {
  const { covey, packages } = await install(snapshot());
  const path = join(packages, "covey/_runtime/deno.lock");
  const lock = readJson(path);
  const zod = Object.keys(lock.npm).find((name) => name.startsWith("zod@"));
  const options = { cwd: scratch(), env: BARE };
  assert.equal((await succeed([covey, "--version"], options)).trim(), VERSION);
  lock.npm[zod].dependencies = ["not-in-the-lock"];
  Deno.writeTextFileSync(path, JSON.stringify(lock));
  assert.match((await finished(start([covey, "--version"], options))).stderr, /not-in-the-lock/);
});

testNeeding(needsPip ?? program("git"), "pip installs from a git URL", async () => {
  const cwd = snapshot();
  const author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"];
  for (const step of [["init"], ["add", "."], [...author, "commit", "-m", "Add Covey"]]) {
    await succeed(["git", ...step], { cwd });
  }
  const { python } = await install(`git+${pathToFileURL(cwd)}`);
  await assertRunsHello([python, "-m", "covey"], { cwd: scratch(), env: BARE });
});

testNeeding(needsPip, "covey.simulate gives arrays and rows, and raises exceptions", async () => {
  const cwd = scratch();
  const example = /```python\n([^]*?)```/.exec(
    Deno.readTextFileSync(join(ROOT, "docs/python-package.md")),
  )[1];
  const printed = await runPython(
    `${example}
import numpy as np, pathlib
assert covey.__version__ == "${VERSION}"
saved = np.load(result.files["model"])
assert all((saved[name] == result.weights[name]).all() for name in saved.files)

seen = []
hello = covey.simulate(
    "hello-numpy-sag", n_clients=np.int64(3), workspace=pathlib.Path("w"), progress=seen.append
)
assert hello.weights["numpy_key"].tolist() == [[4, 5, 6], [7, 8, 9], [10, 11, 12]]
assert [news["rounds_done"] for news in seen] == [1, 2, 3]
for job, options in [("digts", {}), ("digits", {"n_clients": -1}), (3, {})]:
    try:
        covey.simulate(job, **options)
    except covey.InputError as error:
        print("refused:", error)
`,
    cwd,
  );
  assert.equal(printed.match(/^Round \d .* 4\/4 clients {2}test_accuracy/gm).length, 3);
  assert.match(printed, /^\(64, 64\)\n\[0\.\d+, 0\.\d+, 0\.9\d*\]\n/m);
  assert.match(printed, /Did you mean "digits"[^]*n_clients: must be at least 0[^]*of type int/);
});

testNeeding(needsPip, "an interrupted call leaves no process, and can be resumed", async () => {
  await runPython(`
import os, signal, covey

def interrupt(news):
    # Real time decides when checkpoints are saved. The second one has at least two rounds.
    folder = "simulator_workspace/.covey/checkpoints"
    if os.path.isdir(folder) and sum(name.endswith(".ckpt") for name in os.listdir(folder)) >= 2:
        os.kill(os.getpid(), signal.SIGINT)

try:
    covey.simulate("hello-numpy-sag", set={"rounds": 10**6}, progress=interrupt)
except KeyboardInterrupt:
    pass
try:
    os.wait()
    raise AssertionError("a process was left")
except ChildProcessError:
    pass

import json
record = json.load(open("simulator_workspace/result.json"))
assert record["status"] == "interrupted", record

def stop(news):
    raise LookupError(news["round"])

try:
    covey.simulate("hello-numpy-sag", set={"rounds": 10**6}, resume=True, progress=stop)
except LookupError as error:
    assert error.args[0] >= 2, error
`);
});

testNeeding(needsNvflare, "the installed NVFlare stays, and runs scripts and recipes", async () => {
  const { covey, packages } = await installed();
  const cwd = writeScript(`adding_job(2).simulator_run("out", n_clients=2)`);
  assert.match(await succeed([covey, "check", "job.py"], { cwd, env: BARE }), /adding can run/);
  await runPython(
    `import covey, pandas
${PRELUDE}
import json, nvflare
assert not nvflare.__file__.startswith(${JSON.stringify(packages)})
assert covey.simulate("job.py").weights["numpy_key"][0, 0] == 3

# Two rounds of the mean of 1, 2 and 3.
result = covey.simulate(recipe(clients=3))
assert result.weights["numpy_key"].tolist() == [4]
assert list(pandas.DataFrame(result.metrics)) == ["round", "site", "name", "value"]
assert "command" not in json.loads((result.workspace / "result.json").read_text())

os.environ["FAIL"] = "0"
try:
    covey.simulate(recipe())
    raise AssertionError("the run finished")
except covey.RunError as error:
    assert "ValueError: bad batch" in str(error), error
`,
    cwd,
  );
});

testNeeding(
  needsPip ?? python("ipykernel", "nbclient"),
  "a Jupyter cell shows progress, then curves and the report",
  async () => {
    const source = 'import covey\ncovey.simulate("digits", n_clients=2, set={"rounds": 2})';
    const cell = { cell_type: "code", id: "a", metadata: {}, execution_count: null, outputs: [] };
    const metadata = { kernelspec: { name: "python3", display_name: "Python" } };
    const notebook = { nbformat: 4, nbformat_minor: 5, metadata, cells: [{ ...cell, source }] };
    const path = join(writeTree({ "run.ipynb": notebook }), "run.ipynb");
    const { python } = await installed();
    const updates = await succeed([PYTHON, join(ROOT, "tools/run_notebook.py"), path, python], {
      cwd: dirname(path),
    });
    assert.match(updates.split("\n")[0], /<progress /);
    const [curves, report, ...others] = readJson(path).cells[0].outputs;
    assert.match([curves.data["image/svg+xml"]].flat().join(""), /test_accuracy/);
    assert.match(report.data["text/html"].join(""), /^<iframe .*srcdoc="&lt;!doctype[^]*digits/i);
    assert.deepEqual(others, []);
  },
);

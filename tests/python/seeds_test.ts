import assert from "node:assert/strict";
import { runPython, testNeeding } from "../support/needs.ts";
import { fedAvg, NUMPY, pythonJob, runScript, script } from "./support.ts";

testNeeding(NUMPY, "draws follow the seed, the site and the round, and not -t", async () => {
  const body = `assert "torch" not in sys.modules
print(random.random(), np.random.rand(), rng.random(), np.random.default_rng().random())`;
  const before = "rng = np.random.default_rng()\nsplit = (np.random.rand(), hash('a'))";
  const job = pythonJob(script(`${body}\nprint(*split)`, { before }));
  const draws = async (options) => {
    const { printed } = await runScript(job, { nClients: 2, ...options });
    return [...printed("site-1"), ...printed("site-2")].map((line) => line.split(" "));
  };
  const resident = await draws({ threads: 2 });
  assert.deepEqual(await draws({ threads: 1 }), resident);
  const inTasks = (lines) => lines.filter((line) => line.length === 4).flat();
  const reseeded = await draws({ nClients: 1, seed: 1 });
  assert.equal(new Set([...inTasks(resident), ...inTasks(reseeded)]).size, 4 * (4 + 2));
  assert.equal(new Set([resident[1][0], resident[5][0], reseeded[1][0]]).size, 3);
});

testNeeding(
  NUMPY,
  "a generator that the script seeds gives the numbers it would without Covey",
  async () => {
    const seeding =
      "import random, numpy as np\nrandom.seed(1)\nnp.random.seed(2)\nrng = np.random.default_rng(3)\n";
    const draw = "print(random.random(), np.random.rand(), rng.random())";
    const { printed } = await runScript(pythonJob(seeding + script(draw)));
    assert.deepEqual(printed(), (await runPython(`${seeding}${draw}\n${draw}`)).trim().split("\n"));
  },
);

testNeeding(NUMPY, "a script's child processes do not draw alike", async () => {
  const body = `import subprocess
for _ in range(2):
    subprocess.run([sys.executable, "-c", "import random; print(random.random())"])
    if os.fork() == 0:
        print(np.random.default_rng().random())
        os._exit(0)
    os.wait()
print(np.random.default_rng().random())`;
  const job = pythonJob(script(body), { workflows: [fedAvg({ num_rounds: 1 })] });
  const drawn = (await runScript(job)).printed().filter((line) => Number(line) > 0);
  assert.equal(new Set(drawn).size, 5);
});

testNeeding(NUMPY, "spawned children draw numbers of their own, the same in each run", async () => {
  const job = pythonJob(
    `import multiprocessing, random
import numpy as np
import nvflare.client as flare

def draw(pipe):
    pipe.send([random.random(), np.random.rand(), np.random.default_rng().random()])

if __name__ == "__main__":
    flare.init()
    while flare.is_running():
        model = flare.receive()
        for method in ("spawn", "spawn", "forkserver"):
            ours, theirs = multiprocessing.Pipe()
            child = multiprocessing.get_context(method).Process(target=draw, args=(theirs,))
            child.start()
            print(*ours.recv())
            child.join()
        flare.send(model)`,
    { workflows: [fedAvg({ num_rounds: 1 })] },
  );
  const draws = async (seed) => (await runScript(job, { seed })).printed().join(" ").split(" ");
  const first = await draws(0);
  assert.deepEqual(await draws(0), first);
  assert.equal(new Set([...first, ...await draws(1)]).size, 2 * 3 * 3);
});

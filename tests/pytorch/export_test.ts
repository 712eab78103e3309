import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { encodeTorchFile } from "../../lib/components/persistors/pytorch_file.ts";
import { createRandom } from "../../lib/core/random.ts";
import { tensor } from "../../lib/core/tensor.ts";
import { readWeights, writeWeights } from "../../mod.ts";
import { joined } from "../formats/helpers.ts";
import { scratch, writeTree } from "../support/covey.ts";
import { DIGITS, refused, run } from "../support/jobs.ts";
import { python, testNeeding } from "../support/needs.ts";
import { coveyIn, EXPORTER, FIXTURES, flagsOf, inPython } from "./support.ts";

const MODELS = "simulator_workspace/server/simulate_job/models";
const STEPS = { rounds: 1, epochs: 3, batch_size: 6, lr: 0.2, momentum: 0.5, weight_decay: 0.01 };
const REFERENCE = `
import numpy, torch, models, reference
torch.manual_seed(5)
data = numpy.load("data.npz")
x, y = torch.tensor(data["x_train"])[:, None], torch.tensor(data["y_train"])
reference.assert_trained_alike(models.Images(width=2), (x,), y, "first.pt")
print("alike")`;

testNeeding(EXPORTER, "a class in a file trains as in PyTorch, and is exported once", async () => {
  const source = Deno.readTextFileSync(join(FIXTURES, "models.py"));
  const cwd = writeTree({
    "my nets/net.py": "from layers import Images as Net\n",
    "my nets/layers.py": source,
  });
  const random = createRandom(1, "samples");
  const x = { ...tensor(Array.from({ length: 96 }, random)), shape: [6, 4, 4] };
  const y = tensor([0, 1, 2, 0, 1, 2], "int64");
  await writeWeights(join(cwd, "data.npz"), { x_train: x, y_train: y, x_test: x, y_test: y });
  const simulate = (more = {}) => {
    const given = { ...STEPS, model: "my nets/net.py:Net", "model.width": 2, data: "data.npz" };
    const flags = flagsOf({ ...given, ...more });
    return coveyIn(cwd, ["simulate", "digits", "-n", "1", "--seed", "5", ...flags]);
  };

  const first = await simulate();
  assert.equal(first.code, 0, first.stderr);
  assert.match(first.stderr, /Exporting net\.py:Net/);
  Deno.copyFileSync(join(cwd, MODELS, "server.pt"), join(cwd, "first.pt"));
  assert.match(await inPython(["-c", REFERENCE], cwd), /alike/);
  const sent = Object.keys(await readWeights(join(cwd, MODELS, "server.npz")));
  assert.deepEqual(sent.filter((name) => /^(stem|resting\.running|mean|scale)/.test(name)), []);

  // As DataParallel saves it. Frozen and unused tensors come from the checkpoint too.
  const start = await readWeights(join(cwd, "first.pt"));
  for (const name of ["stem.bias", "unused.bias"]) start[name].data.fill(7);
  const wrapped = Object.entries(start).map(([name, it]) => [`module.${name}`, it]);
  writeTree({ "start.pt": joined(encodeTorchFile(Object.fromEntries(wrapped))) }, cwd);
  const second = await simulate({ checkpoint: "start.pt", lr: 1e-30 });
  assert.equal(second.code, 0, second.stderr);
  assert.doesNotMatch(second.stderr, /Exporting/);
  const end = await readWeights(join(cwd, MODELS, "server.pt"));
  for (const name of ["stem.bias", "unused.bias", "head.weight"]) {
    assert.deepEqual(end[name], start[name]);
  }

  writeTree({ "my nets/layers.py": `${source}\nimport no_such_package\n` }, cwd);
  const third = await simulate();
  assert.equal(third.code, 2);
  assert.match(
    third.stderr,
    /net\.py", line 1[^]*layers\.py", line[^]*pip install no_such_package/,
  );
  assert.doesNotMatch(third.stderr, /torch_export|importlib/);
});

testNeeding(EXPORTER, "the Python package takes models that are built in code", async () => {
  assert.match(await inPython([join(FIXTURES, "check_package.py")], scratch()), /checked/);
});

const CACHE = `
import os, sys
from pathlib import Path
from _covey.torch_export.cache import Entry, Reads
sys.path[:0] = [os.getcwd(), os.path.abspath("site-packages")]
folder, request = Path("cache"), {"seed": 0, "arguments": {"a": 1, "b": 2}}
folder.mkdir()
entry, reads = Entry(folder, request), Reads()
assert not entry.is_valid()
import net
entry.store(b"model", reads.finish())
assert [Path(it).name for it in entry.sources()] == ["layers.py", "net.py", "sizes.txt"]
assert Entry(folder, {"arguments": {"b": 2, "a": 1}, "seed": 0}).is_valid()
assert not Entry(folder, {**request, "seed": 1}).is_valid()
assert not Entry(folder, {**request, "arguments": {"a": 2, "b": 2}}).is_valid()
for path in ["net.py", "layers.py", "sizes.txt", "site-packages/torch/version.py", entry.model]:
    content = Path(path).read_bytes()
    Path(path).write_bytes(content.swapcase())
    assert not entry.is_valid(), path
    Path(path).write_bytes(content)
    assert entry.is_valid(), path
os.environ["UNREAD"] = "1"
assert entry.is_valid()
os.environ["NET_WIDTH"] = "1"
print(entry.is_valid())`;

testNeeding(python(), "an export is valid until something that went into it changes", async () => {
  const cwd = writeTree({
    "net.py": "import os, layers, torch.version\nopen('sizes.txt').read(), os.getenv('NET_WIDTH')",
    "layers.py": "a = 1",
    "sizes.txt": "wide",
    "site-packages/torch/__init__.py": "",
    "site-packages/torch/version.py": "version = 2",
  });
  assert.equal((await inPython(["-c", CACHE], cwd)).trim(), "False");
});

testNeeding(
  python(),
  "a Python without the exporter's packages is told what to install",
  async () => {
    const cwd = writeTree({ "net.py": "" });
    await inPython(["-m", "venv", "--without-pip", "bare-env"], cwd);
    const bare = join(cwd, "bare-env/bin/python");
    const { code, stderr } = await coveyIn(cwd, [
      "simulate",
      "digits",
      "-n",
      "1",
      "--set",
      "model=net.py:Net",
    ], bare);
    assert.equal(code, 2);
    assert.match(stderr, /net\.py:Net: .*pip install torch onnx onnxscript.*--python/);
    assert.ok(!existsSync(join(cwd, "simulator_workspace")));
  },
);

Deno.test("a model in Python that is named wrongly is refused before Python starts", async () => {
  const file = join(writeTree({ "net.py": "" }), "net.py");
  const options = (set) => ({ nClients: 1, python: "/no/such/python", set });
  await refused(DIGITS, options({ model: file }), /as in .*net\.py:Net/);
  await refused(DIGITS, options({ model: "absent.py:Net" }), /there is no file .*absent\.py/);
  await refused(DIGITS, options({ model: "<Net>" }), /only in the Python program/);
  await refused(DIGITS, options({ model: `${file}:Net`, input_shape: "wide" }), /\[1,28,28\]/);
  await refused(DIGITS, options({ model: `${file}:Net` }), /cannot run \/no\/such\/python/);
});

Deno.test("the settings of a model in Python are named as unused with an ONNX file", async () => {
  const set = { rounds: 1, epochs: 1, "model.width": 2, input_shape: [64] };
  const { warnings } = await run(DIGITS, { nClients: 1, inline: true, set });
  assert.match(warnings.join("\n"), /model\.width.*no effect.*in Python/);
  assert.match(warnings.join("\n"), /input_shape.*no effect/);
});

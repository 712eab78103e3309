import assert from "node:assert/strict";
import { join } from "node:path";
import { writeAtomic } from "../../lib/formats/files.ts";
import { NUMPY_KEY, readWeights, writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { readZip, writeZip } from "../../lib/formats/zip.ts";
import { scratch, writeTree } from "../support/covey.ts";
import { python, runPython, testNeeding } from "../support/needs.ts";
import { counting, EDGES, fixture, fixturePath, joined, refusal } from "./helpers.ts";

Deno.test("the extension chooses the format, in either case", async () => {
  const folder = scratch();
  for (const name of ["new/a.npz", "a.safetensors", "B.NPZ"]) {
    await writeWeights(join(folder, name), EDGES);
    assert.deepEqual(await readWeights(join(folder, name)), EDGES);
  }
  await writeWeights(join(folder, "a.npy"), { any: EDGES.scalar });
  assert.deepEqual(await readWeights(join(folder, "a.npy")), { numpy_key: EDGES.scalar });
});

Deno.test("a write that is refused leaves the old file, and nothing else", async () => {
  const folder = writeTree({ "a.npy": "old" });
  await assert.rejects(
    writeWeights(join(folder, "a.npy"), EDGES),
    refusal(/one tensor.* 15 .*\.npz/),
  );
  await assert.rejects(writeWeights(join(folder, "a.pt"), EDGES), refusal(/must end in \.npy/));
  assert.deepEqual([...Deno.readDirSync(folder)].map(({ name }) => name), ["a.npy"]);
  assert.equal(Deno.readTextFileSync(join(folder, "a.npy")), "old");
});

Deno.test("a file of another kind is named for what it is, with a remedy", async () => {
  for (
    const [name, content, message] of [
      ["a.pkl", fixture("torch.pt"), /is a PyTorch or pickle file.*numpy\.savez/],
      ["a.pt", fixture("edges.npz"), /is a \.npz file/],
      ["a.npz", fixture("torch.pt"), /is a PyTorch or pickle file/],
      ["a.npy", Uint8Array.of(0x80, 4, 0x4e, 0x2e), /is a PyTorch or pickle file/],
      ["a.npy", fixture("edges.npz"), /is a \.npz file\. Give it a name that ends in \.npz/],
      ["a.npz", fixture("version1.npy"), /is a \.npy file/],
      ["a.npz", fixture("edges.safetensors"), /is a \.safetensors file/],
      ["a.safetensors", "version https://git-lfs.github.com/spec/v1\n", /git lfs pull/],
      ["a.npy", fixture("version1.npy").subarray(0, 130), /is truncated/],
      ["a.h5", "", /must end in \.npy, \.npz or \.safetensors/],
    ]
  ) await assert.rejects(readWeights(join(writeTree({ [name]: content }), name)), refusal(message));
  await assert.rejects(readWeights(join(scratch(), "a.npy")), refusal(/no such file/));
});

/** Python that compares the dictionary `ours` with NumPy's own reading of the fixture. */
const SAME_AS_EDGES = `
theirs = numpy.load(sys.argv[2])
describe = lambda arrays: {k: (v.dtype, v.shape, v.tobytes()) for k, v in arrays.items()}
assert describe(ours) == describe(theirs)
print(len(ours))`;

for (
  const [extension, module, load] of [
    ["npz", "numpy", "import numpy; ours = numpy.load(sys.argv[1])"],
    [
      "safetensors",
      "safetensors",
      "import numpy, safetensors.numpy as s; ours = s.load_file(sys.argv[1])",
    ],
  ]
) {
  testNeeding(python("numpy", module), `${module} loads a .${extension} file of ours`, async () => {
    const path = join(scratch(), `a.${extension}`);
    await writeWeights(path, EDGES);
    const code = `import sys; ${load}${SAME_AS_EDGES}`;
    assert.equal((await runPython(code, path, fixturePath("edges.npz"))).trim(), "15");
  });
}

testNeeding(python("numpy"), "numpy loads a .npy file of ours", async () => {
  const path = join(scratch(), "a.npy");
  await writeWeights(path, { [NUMPY_KEY]: counting("float32", 2, 2) });
  const code = "import numpy, sys; a = numpy.load(sys.argv[1]); print(a.dtype, a.tolist())";
  assert.equal((await runPython(code, path)).trim(), "float32 [[0.0, 1.0], [2.0, 3.0]]");
});

testNeeding(python(), "more members than plain ZIP can count are written as ZIP64", async () => {
  const path = join(scratch(), "a.zip");
  const bytes = joined(writeZip(Array.from({ length: 65_536 }, (_, i) => [`${i}`, []])));
  writeAtomic(path, bytes);
  assert.equal(readZip(bytes, path).length, 65_536);
  const code = "import sys, zipfile; print(zipfile.ZipFile(sys.argv[1]).namelist()[-1])";
  assert.equal((await runPython(code, path)).trim(), "65535");
});

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { encodeTorchFile } from "../../lib/components/persistors/pytorch_file.ts";
import { InputError } from "../../lib/core/errors.ts";
import { tensor, zeros } from "../../lib/core/tensor.ts";
import { parsePt } from "../../lib/formats/tensors/pt.ts";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { anyWeights, check, fixture, fixturePath, joined, mutations, refusal } from "./helpers.ts";

const STATE = {
  six: tensor([[0, 1, 2], [3, 4, 5]]),
  transposed: tensor([[0, 3], [1, 4], [2, 5]]),
  row: tensor([3, 4, 5]),
  repeated: tensor([1, 1]),
  count: tensor(7, "int64"),
  empty: zeros("float32", [0, 2]),
  half: tensor([1, -2.5]),
  flags: tensor([1, 0], "bool"),
};

Deno.test("the state dict of a training checkpoint is read, and its code is not run", async () => {
  for (const name of ["checkpoint.pt", "protocol5.pt", "old.pt"]) {
    assert.deepEqual(await readWeights(fixturePath(name)), STATE, name);
  }
  assert.ok(!existsSync("pickle_was_executed"));
  assert.deepEqual(await readWeights(fixturePath("torch.pt")), { w: tensor([1]) });
});

Deno.test("a PyTorch file without one plain state dict is refused, with a remedy", () => {
  for (
    const [bytes, message] of [
      [fixture("module.pt"), /a whole torch\.nn\.modules\.linear\.Linear.*state_dict\(\)/],
      [fixture("two.pt"), /several state dicts: student, teacher/],
      [fixture("sparse.pt"), /"w" is not a dense tensor/],
      [fixture("huge.pt"), /"w" takes the tensors over the limit/],
      [fixture("old.pt").subarray(0, 200), /is truncated/],
      [fixture("checkpoint.pt").subarray(0, 2000), /is truncated/],
      [new Uint8Array(), /is no PyTorch file/],
    ]
  ) assert.throws(() => parsePt(bytes, "a.pt"), refusal(message));
});

Deno.test("any weights survive a PyTorch file", () => {
  check(anyWeights.filter((it) => Object.keys(it).length > 0), (weights) => {
    assert.deepEqual(parsePt(joined(encodeTorchFile(weights)), "a.pt"), weights);
  });
});

Deno.test("a damaged pickle is read or refused, and never crashes", () => {
  // The old format has no checksum that would stop the damage before the pickle is read.
  check(mutations(fixture("old.pt")), (bytes) => {
    try {
      parsePt(bytes, "a.pt");
    } catch (error) {
      assert.ok(error instanceof InputError, error.stack);
    }
  }, 500);
});

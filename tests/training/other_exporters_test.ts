/** Classifiers from scikit-learn, and graphs that Covey would run differently from their file. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { tensor } from "../../lib/core/tensor.ts";
import { readOnnx } from "../../lib/formats/onnx/read.ts";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { ROOT } from "../support/covey.ts";
import { assertClose, fitOnce, floats, node, writeFile, writeModel } from "./support.ts";

const SKLEARN = join(ROOT, "tests/fixtures/sklearn");
const CLASSES = { loss: "cross_entropy" };

for (const name of ["three_classes", "two_words"]) {
  Deno.test(`scikit-learn's ${name} takes the step that partial_fit takes`, async () => {
    const path = join(SKLEARN, `${name}.onnx`);
    const { x, y, ...expected } = await readWeights(join(SKLEARN, `${name}.npz`));
    const model = await loadModel(path, CLASSES);
    assert.equal(model.warnings.length, 1);
    assert.match(model.warnings[0], /output "output_probability", since .* "output_label"/);
    const { weights } = await fitOnce(model, [{ x, y }], { lr: 0.5 });
    assert.deepEqual(Object.keys(weights).sort(), Object.keys(expected).sort());
    for (const key in weights) assertClose(weights[key], expected[key], key);

    // The trained file keeps the labels, and the types of its outputs.
    const [before, after] = [path, writeFile(model.export(weights))].map((it) =>
      readOnnx(it).graph
    );
    assert.deepEqual([after.outputs, after.texts], [before.outputs, before.texts]);
    assert.ok(after.outputs[1].otherType.length > 0);
  });
}

Deno.test("a scaler and a logistic regression have scikit-learn's log loss", async () => {
  const { x, y, loss } = await readWeights(join(SKLEARN, "pipeline.npz"));
  const model = await loadModel(join(SKLEARN, "pipeline.onnx"), CLASSES);
  assert.deepEqual(Object.keys(model.weights), ["coef", "intercept"]);
  assertClose((await fitOnce(model, [{ x, y }])).loss, loss.data[0]);
});

Deno.test("a model that is one node of scikit-learn's is refused with the remedy", async () => {
  await assert.rejects(
    loadModel(join(SKLEARN, "logistic.onnx"), CLASSES),
    /a LinearClassifier node.*black_op=\{"LinearClassifier"\}/,
  );
});

Deno.test("a forward pass that differs from the file's is refused, even behind zeros", async () => {
  // Opset 10 moves the rows of this image, where Covey's form keeps them.
  for (const last of [1, 0]) {
    const path = writeModel({
      opset: 10,
      shape: ["N", 1, 5, 4],
      nodes: [node("Resize", ["x", "scales"], "h"), node("MatMul", ["h", "w"], "y")],
      tensors: { scales: tensor([1, 1, 1.1, 0.5]), w: floats([2, 2], () => last) },
    });
    await assert.rejects(loadModel(path, { loss: "mse" }), {
      name: "InputError",
      message: /other outputs than the file does on ONNX Runtime, from Resize "Resize_h" on/,
    });
  }
});

import assert from "node:assert/strict";
import { createRandom } from "../../lib/core/random.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { assertClose, fitOnce, floats, node, writeModel } from "./support.ts";

// The plain form's gradient is checked against finite differences in rules_test.ts.
Deno.test("a convolution that is fused with its pooling trains as one that is not", async () => {
  const random = createRandom(1);
  const noise = (shape) => floats(shape, () => random() - 0.5);
  for (
    const [image, kernel, conv, pool] of [
      [[12, 12], [5, 5], { pads: [2, 2, 2, 2] }, [2, 2]],
      [[11, 14], [5, 7], { pads: [1, 0, 3, 2] }, [2, 3]],
      [[15, 15], [5, 5], { strides: [2, 2], dilations: [2, 2] }, [2, 2]],
      [[9, 9], [3, 3], {}, [2, 2]],
      [[20], [5], {}, [2]],
    ]
  ) {
    const tensors = {
      before: noise([2, ...image]),
      kernel: noise([3, 2, ...kernel]),
      bias: noise([3]),
    };
    const load = (between) =>
      loadModel(
        writeModel({
          nodes: [
            node("Add", ["x", "before"], "a"),
            node("Conv", ["a", "kernel", "bias"], "c", conv),
            ...between,
            node("MaxPool", [between.length > 0 ? "d" : "c"], "y", {
              kernel_shape: pool,
              strides: pool,
            }),
          ],
          tensors,
          trained: Object.keys(tensors),
          shape: ["N", 2, ...image],
        }),
        { loss: "mse" },
      );
    const [fused, apart] = [
      await load([]),
      await load([node("Neg", ["c"], "n"), node("Neg", ["n"], "d")]),
    ];
    const batches = [{ x: noise([4, 2, ...image]), y: noise([4, ...fused.outputShape]) }];
    const [actual, expected] = await Promise.all(
      [fused, apart].map((model) => fitOnce(model, batches, { runtime: "node" })),
    );
    for (const name in tensors) {
      assert.notDeepEqual(actual.weights[name], tensors[name]);
      assertClose(actual.weights[name], expected.weights[name], `${kernel}: ${name}`);
    }
  }
});

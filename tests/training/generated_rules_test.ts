/** Generated uses of operators: Covey's loss and gradients against ONNX Runtime on the same graph. */
import assert from "node:assert/strict";
import { createRandom } from "../../lib/core/random.ts";
import { fromNumbers, mapWeights, tensor } from "../../lib/core/tensor.ts";
import { loadModel } from "../../lib/training/import/model.ts";
import { loadRuntime, openSession, Refusal } from "../../lib/training/runtime/runtime.ts";
import { chooser, GENERATORS } from "./generated_cases.ts";
import { assertClose, fitOnce, floats, node, spaced, writeModel } from "./support.ts";

/** Cases for each generator. Set COVEY_TEST_CASES for a longer search. */
const COUNT = Number(Deno.env.get("COVEY_TEST_CASES") ?? 8);
const BATCH = 3;
const NUDGE = 5e-4;

/** y = op(x + w0, ...), or op(x, ...) · w0 for an operator on the raw input. */
function build(use, random) {
  const { op, shape, inputs = [], attributes, before, after, data, output = 0 } = use;
  const weights = { w0: data ? floats([], () => 1.5) : floats(shape, () => 0) };
  const [nodes, constants] = [[], {}];
  const add = (op, inputs, attributes) => {
    const names = inputs.map((input) => {
      if (typeof input === "string") return input;
      const name = `c${Object.keys(constants).length}`;
      constants[name] = input;
      return name;
    });
    nodes.push(node(op, names, `v${nodes.length}`, attributes));
    return nodes.at(-1).outputs[0];
  };
  const ints = (values) => fromNumbers(values, "int64", [values.length]);
  /** A number for each sample, between -2 and 2. */
  const marks = () => add("Gather", [add("Flatten", ["x"]), tensor(0, "int64")], { axis: 1 });
  const operands = inputs.map((input, i) => {
    if (input.lengths) {
      const scaled = add("Mul", [add("Abs", [marks()]), tensor(input.lengths / 2)]);
      return add("Cast", [add("Ceil", [scaled])], { to: 6 });
    }
    if (!input.weight && !input.state) return input;
    weights[`w${i + 1}`] = spaced(
      input.weight ?? input.state,
      random,
      { spread: 0.6 },
      i / 7 + 0.17,
    );
    if (input.weight) return `w${i + 1}`;
    // A value that differs between samples, with the batch on the axis `at`.
    const column = input.state.map((_, axis) => axis === (input.at ?? 1) ? -1 : 1);
    return add("Mul", [`w${i + 1}`, add("Reshape", [marks(), ints(column)])]);
  });
  const turned = (value, perm) => perm ? add("Transpose", [value], { perm }) : value;
  const result = add(
    op,
    [turned(data ? "x" : add("Add", ["x", "w0"]), before), ...operands],
    attributes,
  );
  const outputs = Array.from({ length: use.outputs ?? output + 1 }, (_, i) => `unused${i}`);
  nodes.at(-1).outputs = outputs.with(output, result);
  const last = turned(result, after);
  nodes.push(data ? node("Mul", [last, "w0"], "y") : node("Identity", [last], "y"));
  return { nodes, constants, weights };
}

/** Returns false if the runtime does not take the graph. */
async function check(use, random) {
  const { nodes, constants, weights } = build(use, random);
  const { shape, opset } = use;
  const x = spaced([BATCH, ...shape], random);
  const values = (given) => ({ x, ...given });
  const graph = {
    nodes,
    initializers: new Map(Object.entries(constants)),
    inputs: Object.entries(values(weights)).map(([name, it]) => ({ name, ...it })),
    outputs: [{ name: "y" }],
  };
  const engine = { runtime: await loadRuntime(), opsets: new Map([["", opset]]) };
  let session, output;
  try {
    session = await openSession(engine, graph, { graphOptimizationLevel: "disabled" });
    output = (await session.run(values(weights))).y;
  } catch (error) {
    if (error instanceof Refusal) return false;
    throw error;
  }
  if (output.data.length === 0 || output.data.some((v) => !(Math.abs(v) < 1e30))) return false;
  const y = floats(output.shape, () => 2 * random() - 1);
  const lossAt = async (given) => {
    const { data } = (await session.run(values(given))).y;
    return data.reduce((sum, value, i) => sum + (value - y.data[i]) ** 2, 0) / data.length;
  };

  const path = writeModel({
    nodes,
    tensors: { ...constants, ...weights },
    trained: Object.keys(weights),
    shape: [chooser(random).pick("N", "N", 1, 2), ...shape],
    opset,
  });
  const model = await loadModel(path, { loss: "mse" });
  assert.deepEqual(model.warnings, []);
  const { weights: stepped, loss } = await fitOnce(model, [{ x, y }]);
  assertClose(loss, await lossAt(weights), "loss", 1e-4);
  const plain = await fitOnce(model, [{ x, y }], { runtime: "node" });
  for (const [name, { data }] of Object.entries(weights)) {
    assertClose(stepped[name], plain.weights[name], `${name}, on ONNX Runtime`, 1e-4);
    // With a learning rate of 1, a step subtracts the gradient.
    const gradient = data.map((value, i) => value - stepped[name].data[i]);
    for (let trial = 0; trial < 3; trial++) {
      const direction = data.map(() => 2 * random() - 1);
      const moved = (by) =>
        mapWeights(
          weights,
          (it, key) => key === name ? floats(it.shape, (i) => data[i] + by * direction[i]) : it,
        );
      const slope = (await lossAt(moved(NUDGE)) - await lossAt(moved(-NUDGE))) / (2 * NUDGE);
      const claimed = gradient.reduce((sum, value, i) => sum + value * direction[i], 0);
      // The second term is what rounding the outputs to float32 can do to the slope.
      const allowed = 5e-3 * Math.hypot(...gradient) + 2e-7 * (1 + loss) / NUDGE;
      assert.ok(
        Math.abs(slope - claimed) <= allowed,
        `${name}: ${claimed}, but the slope is ${slope}`,
      );
    }
  }
  await session.close();
  return true;
}

const printed = (use) =>
  JSON.stringify(use, (_, it) => it?.data?.join ? `[${it.data.join()}]` : it);

async function assertAllAgree(uses, label) {
  const faults = [];
  let checked = 0;
  for (const [i, use] of uses.entries()) {
    await check(use, createRandom(1, label, i)).then(
      (taken) => checked += Number(taken),
      (error) => faults.push(`${printed(use)}: ${error.message}`),
    );
  }
  assert.equal(faults.join("\n"), "");
  return checked;
}

for (const [name, generate] of Object.entries(GENERATORS)) {
  Deno.test(`generated uses of ${name} train as ONNX Runtime runs them`, async () => {
    const choices = chooser(createRandom(0, name));
    const checked = await assertAllAgree(
      Array.from({ length: COUNT }, () => generate(choices)),
      name,
    );
    assert.ok(checked >= COUNT / 2, `the runtime took only ${checked} cases`);
  });
}

Deno.test("uses that are rarely generated train as ONNX Runtime runs them", async () => {
  const w = (...shape) => ({ weight: shape });
  const use = (opset, op, shape, inputs, attributes, data) => (
    { opset, op, shape, inputs, attributes, data }
  );
  const uses = [
    use(11, "ConvTranspose", [1, 4, 4], [w(1, 1, 3, 3)], {
      strides: [2, 2],
      auto_pad: "SAME_UPPER",
      output_padding: [1, 1],
    }),
    use(11, "Conv", [1, 8, 8], [w(2, 1, 1, 1)], { strides: [4, 4], auto_pad: "SAME_UPPER" }),
    use(13, "Resize", [1, 7, 3], ["", tensor([1, 1, 1.1, 2])], { mode: "linear" }),
    use(10, "Resize", [1, 7, 7], [tensor([1, 1, 0.6, 0.6])], { mode: "nearest" }),
    use(11, "Hardmax", [3, 4], [], {}, true),
    use(18, "GroupNormalization", [4, 2, 2], [w(2), w(2)], { num_groups: 2 }),
  ];
  assert.equal(await assertAllAgree(uses, "rare"), uses.length);
});

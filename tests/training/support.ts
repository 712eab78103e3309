/** Small models written by hand, and the fixtures that PyTorch wrote. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { createRandom, shuffle } from "../../lib/core/random.ts";
import { elementCount } from "../../lib/core/tensor.ts";
import { encodeOnnx } from "../../lib/formats/onnx/write.ts";
import { parseSafetensors } from "../../lib/formats/tensors/safetensors.ts";
import { FitterChoice } from "../../lib/training/fitter_choice.ts";
import { openEvaluator, openTrainer } from "../../lib/training/trainer.ts";
import { ROOT, scratch } from "../support/covey.ts";

export const FIXTURES = join(ROOT, "tests/fixtures/train");

export const LAYERS = join(ROOT, "tests/fixtures/layers");

/** A log that keeps its lines in `lines`. */
export function recordingLog() {
  const lines = [];
  const write = (...parts) => void lines.push(parts.join(" "));
  return Object.assign(write, { debug: write, info: write, warn: write, error: write, lines });
}

export const PLAIN_SGD = { optimizer: "sgd", lr: 1, momentum: 0, weightDecay: 0 };

/** What `make.py` trains with. */
export const FIXTURE_SGD = { optimizer: "sgd", lr: 0.1, momentum: 0.9, weightDecay: 0.01 };

export function floats(shape, value) {
  const data = new Float32Array(elementCount(shape)).map((_, i) => value(i));
  return { dtype: "float32", shape, data };
}

/** Values in (-2, 2), too far from 0 and from each other for a nudge to cross a kink or a tie. */
export function spaced(shape, random, { positive, spread = 1 } = {}, offset = 0.3) {
  const count = elementCount(shape);
  const order = shuffle(Array.from({ length: count }, (_, i) => i - Math.floor(count / 2)), random);
  return floats(shape, (i) => spread * 3.7 * (order[i] + offset) / count + (positive ? 2.5 : 0));
}

export function node(op, inputs, outputs, attributes = {}) {
  return { op, name: `${op}_${outputs}`, inputs, outputs: [outputs].flat(), attributes };
}

let folder;
let count = 0;

export function writeFile(bytes, name = `${count++}.onnx`) {
  const path = join(folder ??= scratch(), name);
  Deno.writeFileSync(path, bytes);
  return path;
}

/** Writes a model with the input `x` and the output `y`, and returns its path. */
export function writeModel({ nodes, tensors, shape, dtype = "float32", trained, ...more }) {
  const { opset = 20, inputs = [], outputs = [], domains = [], metadata = {} } = more;
  const entries = Object.entries({ ...metadata, ...trained && { "covey.trained": trained } });
  return writeFile(encodeOnnx({
    irVersion: 10,
    opsets: new Map([["", opset], ...domains.map((domain) => [domain, 1])]),
    metadata: new Map(entries.map(([key, value]) => [key, JSON.stringify(value)])),
    graph: {
      nodes,
      initializers: new Map(Object.entries(tensors)),
      inputs: [{ name: "x", dtype, shape }, ...inputs],
      outputs: [{ name: "y", dtype: "float32" }, ...outputs],
    },
  }));
}

export function rows(tensor, start, end) {
  const width = elementCount(tensor.shape.slice(1));
  const data = tensor.data.slice(start * width, end * width);
  return { ...tensor, shape: tensor.shape.with(0, end - start), data };
}

/** What PyTorch computed for a fixture, and the batches that it trained on. */
export function reference(name, folder = FIXTURES) {
  const path = join(folder, `${name}.safetensors`);
  const tensors = parseSafetensors(Deno.readFileSync(path), path);
  const { x, y } = tensors;
  const under = (prefix) =>
    Object.fromEntries(
      Object.entries(tensors).filter(([key]) => key.startsWith(prefix))
        .map(([key, tensor]) => [key.slice(prefix.length), tensor]),
    );
  const batches = [[0, 5], [5, 10], [10, 13]].map((span) => ({
    x: rows(x, ...span),
    y: rows(y, ...span),
  }));
  return { ...tensors, under, batches, kind: y.dtype === "int32" ? "cross_entropy" : "mse" };
}

export function assertClose(actual, expected, what = "value", tolerance = 2e-5) {
  const [a, b] = [actual, expected].map((v) => typeof v === "number" ? [v] : v.data ?? v);
  assert.equal(a.length, b.length, `${what}: length`);
  for (let i = 0; i < a.length; i++) {
    const close = Math.abs(a[i] - b[i]) <= tolerance * Math.max(1, Math.abs(b[i]));
    if (!close) assert.fail(`${what}[${i}] is ${a[i]}, not ${b[i]}`);
  }
}

/** One fit, on a trainer that is closed afterwards. */
export async function fitOnce(model, batches, options = {}, extras = {}) {
  const trainer = openTrainer(model.program, {
    ...PLAIN_SGD,
    log: recordingLog(),
    ...options,
  });
  try {
    return await trainer.fit(model.weights, batches, { random: createRandom(0), ...extras });
  } finally {
    await trainer.close();
  }
}

export async function evaluateOnce(model, weights, batches, options) {
  const evaluator = await openEvaluator(model.program, options);
  try {
    return await evaluator.evaluate(weights, batches);
  } finally {
    await evaluator.close();
  }
}

/** Counts the training sessions that open and close during `work`, which sees the count too. */
export async function countSessions(work) {
  const [{ open }, { close }] = [FitterChoice, FitterChoice.prototype];
  const count = { created: 0, open: 0, mostOpen: 0 };
  FitterChoice.open = (...args) => {
    count.created++;
    count.mostOpen = Math.max(count.mostOpen, ++count.open);
    return open(...args);
  };
  FitterChoice.prototype.close = function () {
    count.open--;
    return close.call(this);
  };
  try {
    await work(count);
    return count;
  } finally {
    [FitterChoice.open, FitterChoice.prototype.close] = [open, close];
  }
}

import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../lib/core/errors.ts";
import { batches } from "../../lib/data/batches.ts";
import { loadFederatedData } from "../../lib/data/federated.ts";
import { samplesOf } from "../../lib/data/samples.ts";
import { encodeNpz } from "../../lib/formats/tensors/npz.ts";
import { writeTree } from "../support/covey.ts";

export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const sites = (count) => range(count).map((i) => `site-${i + 1}`);
export const values = (tensor) => Array.from(tensor.data, Number);
export const npz = (arrays) => new Uint8Array([...encodeNpz(arrays)].flatMap((part) => [...part]));
export const file = (name, content) => join(writeTree({ [name]: content }), name);

/** The features of all samples, as a model is given them. */
export function batched(samples, options) {
  return Array.from(batches(samples, undefined, { batchSize: 3, ...options }), ({ x }) => values(x))
    .flat();
}

export function close(actual, expected, tolerance = 1e-6) {
  const near = (value, i) => Math.abs(value - expected[i]) <= tolerance;
  assert.ok(
    actual.length === expected.length && actual.every(near),
    `${actual}\nis not\n${expected}`,
  );
}

export function recorder() {
  const [infos, warnings] = [[], []];
  const log = { info: (line) => infos.push(line), warn: (line) => warnings.push(line) };
  return { log, infos, warnings };
}

/** Loads for two clients and a model of two features and three classes, unless told otherwise. */
export async function load(path, { input = [2], dtype = "float32", output = [3], ...rest } = {}) {
  const { log, infos, warnings } = recorder();
  const data = await loadFederatedData({
    path,
    partition: "iid",
    clients: sites(2),
    seed: 0,
    model: { input: { dtype, shape: input }, outputShape: output },
    loss: "cross_entropy",
    log,
    ...rest,
  });
  return { ...data, infos, warnings };
}

/** The rows of each client. */
export function shares(data) {
  return range(data.partition.offsets.length - 1).map((client) => [...samplesOf(data, client)]);
}

/** Asserts that `action` fails with an `InputError` whose message matches. */
export function refuses(action, pattern) {
  return assert.rejects(async () => await action(), (error) => {
    assert.ok(error instanceof InputError, error.stack);
    assert.match(error.message, pattern);
    return true;
  });
}

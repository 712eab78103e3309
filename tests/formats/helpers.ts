import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { InputError } from "../../lib/core/errors.ts";
import { ARRAY_CLASSES, bytesOf, zeros } from "../../lib/core/tensor.ts";
import { readConfig } from "../../lib/formats/config/config.ts";
import { ROOT, writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";

export const DTYPES = Object.keys(ARRAY_CLASSES);

export function fixturePath(name) {
  return join(ROOT, "tests/fixtures/formats", name);
}

export function fixture(name) {
  return Deno.readFileSync(fixturePath(name));
}

export function joined(chunks) {
  return new Uint8Array(Buffer.concat([...chunks]));
}

export function utf8(text) {
  return new TextEncoder().encode(text);
}

/** What `assert.throws` should see of an `InputError`. */
export function refusal(message) {
  return { name: "InputError", message };
}

/** Reads `text` as a config file with that extension. */
export function readAs(extension, text) {
  const name = `job.${extension}`;
  return readConfig(join(writeTree({ [name]: text }), name));
}

/** 0, 1, 2, ... as NumPy's `arange(n).astype(dtype)` gives them. */
export function counting(dtype, ...shape) {
  const tensor = zeros(dtype, shape);
  const convert = dtype.endsWith("int64") ? BigInt : dtype === "bool" ? Math.sign : Number;
  tensor.data.forEach((_, i) => tensor.data[i] = convert(i));
  return tensor;
}

const ends = (dtype, ...values) => [
  `${dtype} extremes`,
  { dtype, shape: [2], data: ARRAY_CLASSES[dtype].from(values) },
];
const FLOAT32_MAX = (2 - 2 ** -23) * 2 ** 127;

/** The content of the `edges` fixtures. */
export const EDGES = Object.fromEntries([
  ends("bool", 0, 1),
  ends("float16", -65504, 65504),
  ends("float32", -FLOAT32_MAX, FLOAT32_MAX),
  ends("float64", -Number.MAX_VALUE, Number.MAX_VALUE),
  ...[8, 16, 32].map((bits) => ends(`int${bits}`, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)),
  ends("int64", -(2n ** 63n), 2n ** 63n - 1n),
  ...[8, 16, 32].map((bits) => ends(`uint${bits}`, 0, 2 ** bits - 1)),
  ends("uint64", 0n, 2n ** 64n - 1n),
  ["scalar", { dtype: "int64", shape: [], data: BigInt64Array.of(7n) }],
  ["empty", counting("float32", 2, 0, 3)],
  ["層.0/weight", counting("float32", 2, 2)],
]);

/** Tensors of any type and shape, with arbitrary bits. */
export const anyTensor = fc.tuple(
  fc.constantFrom(...DTYPES),
  fc.array(fc.nat(4), { maxLength: 4 }),
  fc.uint8Array({ minLength: 1 }),
).map(([dtype, shape, noise]) => {
  const tensor = zeros(dtype, shape);
  const bytes = bytesOf(tensor.data);
  bytes.forEach((_, i) => bytes[i] = noise[i % noise.length] & (dtype === "bool" ? 1 : 255));
  return tensor;
});

export const anyWeights = fc.array(
  fc.tuple(
    fc.oneof(fc.string({ unit: "grapheme" }), fc.constantFrom("__proto__", "constructor", "a.npy")),
    anyTensor,
  ),
  { maxLength: 4 },
).map(Object.fromEntries);

export function check(arbitrary, predicate, numRuns = 100) {
  return fc.assert(fc.property(arbitrary, (value) => void predicate(value)), { seed: 1, numRuns });
}

/** Copies of `original` (bytes, or characters) with a few items replaced by `items` or removed. */
export function mutations(original, items = fc.oneof(fc.nat(255), fc.constantFrom(0, 255))) {
  const edit = fc.tuple(fc.noBias(fc.nat(original.length - 1)), fc.option(items));
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const copy = [...original];
    for (const [at, item] of edits) copy.splice(at, 1, ...(item === null ? [] : [item]));
    return typeof original === "string" ? copy.join("") : Uint8Array.from(copy);
  });
}

/** What `parse` gives, or `undefined` if it throws an `InputError` that names the file `f`. */
export function readOrRefused(parse, content) {
  try {
    return parse(content, "f");
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    assert.match(error.message, /^f[:,] /);
  }
}

export function assertEveryPrefixRefused(parse, bytes) {
  for (let length = 0; length < bytes.length; length++) {
    assert.equal(readOrRefused(parse, bytes.slice(0, length)), undefined, `${length} bytes`);
  }
}

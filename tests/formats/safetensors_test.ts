import assert from "node:assert/strict";
import { assertWeights, bytesOf } from "../../lib/core/tensor.ts";
import { encodeSafetensors, parseSafetensors } from "../../lib/formats/tensors/safetensors.ts";
import {
  anyWeights,
  assertEveryPrefixRefused,
  check,
  counting,
  EDGES,
  fixture,
  joined,
  mutations,
  readOrRefused,
  refusal,
  utf8,
} from "./helpers.ts";

function file(header, dataBytes) {
  const json = utf8(JSON.stringify(header));
  return joined([bytesOf(BigUint64Array.of(BigInt(json.length))), json, new Uint8Array(dataBytes)]);
}

const entry = (dtype, shape, ...offsets) => ({ dtype, shape, data_offsets: offsets });

Deno.test("the safetensors package's extremes, 0-d and empty tensors are read", () => {
  assert.deepEqual(parseSafetensors(fixture("edges.safetensors"), "f"), EDGES);
});

Deno.test("BF16 is read as float32", () => {
  assert.deepEqual(parseSafetensors(fixture("bfloat16.safetensors"), "f"), {
    w: { dtype: "float32", shape: [3], data: Float32Array.of(1, -2.5, 2 ** 100) },
  });
});

Deno.test("each tensor is written at a multiple of its element size", () => {
  const [header] = encodeSafetensors({ a: counting("int8", 3), b: counting("float64", 1) });
  assert.equal(header.length % 8, 0);
  assert.deepEqual(JSON.parse(new TextDecoder().decode(header.subarray(8))), {
    a: entry("I8", [3], 8, 11),
    b: entry("F64", [1], 0, 8),
  });
});

Deno.test("the reserved name is not written", () => {
  assert.throws(() => encodeSafetensors({ __metadata__: counting("int8") }), refusal(/reserved/));
});

Deno.test("a .safetensors header at odds with the file is refused", () => {
  const byte = entry("U8", [1], 0, 1);
  for (
    const [bytes, message] of [
      [file({ a: entry("U8", [1e12], 0, 1e12) }, 1), /truncated: its tensors take 1000000000000/],
      [file({ a: entry("F32", [1e12], 0, 4) }, 4), /"a" has 4 bytes, but F32 of shape/],
      [file({ a: byte }, 2), /longer than its header says/],
      [file({ a: byte, b: byte }, 1), /"b" does not start where the one before ends/],
      [file({ a: entry("U8", [-1], 1, 0) }, 1), /"a" lacks a valid/],
      [file({ a: null }, 0), /"a" lacks a valid/],
      [file({ a: entry("U8", Array(65).fill(1), 0, 1) }, 1), /more than 64 dimensions/],
      [file({ a: entry("F8_E4M3", [1], 0, 1) }, 1), /unsupported type F8_E4M3/],
      [file({}, 0).fill(1, 0, 5), /claims a header of 4311810305 bytes/],
      [file([], 0), /is not a \.safetensors file/],
    ]
  ) assert.throws(() => parseSafetensors(bytes, "f"), refusal(message));
});

Deno.test("any weights survive a round trip through .safetensors, in order", async () => {
  await check(anyWeights, (weights) => {
    const read = parseSafetensors(joined(encodeSafetensors(weights)), "f");
    assert.deepEqual(Object.entries(read), Object.entries(weights));
  });
});

Deno.test("a cut or mutated .safetensors file gives sound weights or an InputError", async () => {
  const original = fixture("bfloat16.safetensors");
  assertEveryPrefixRefused(parseSafetensors, original);
  await check(mutations(original), (bytes) => {
    assertWeights(readOrRefused(parseSafetensors, bytes) ?? {}, "f");
  }, 500);
});

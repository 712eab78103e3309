import assert from "node:assert/strict";
import { join } from "node:path";
import { InputError } from "../../lib/core/errors.ts";
import { ARRAY_CLASSES, fromNumbers, tensor } from "../../lib/core/tensor.ts";
import { decodeOnnx, readOnnx } from "../../lib/formats/onnx/read.ts";
import { encodeOnnx } from "../../lib/formats/onnx/write.ts";
import { writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";
import { FIXTURES, node, writeFile } from "./support.ts";

/** Protobuf by hand, for fields of under 128 bytes. */
const text = (value) => [...new TextEncoder().encode(value)];
const field = (number, bytes) => [number << 3 | 2, bytes.length, ...bytes];
const varint = (number, value) => [number << 3, value];
const modelWith = (tensorFields) =>
  Uint8Array.from([...field(7, field(5, tensorFields)), ...field(8, varint(2, 20))]);

function external(location, more = []) {
  const entries = [["location", location], ...more]
    .flatMap(([key, value]) => field(13, [...field(1, text(key)), ...field(2, text(value))]));
  return modelWith([
    ...varint(1, 2),
    ...varint(2, 2),
    ...field(8, text("w")),
    ...entries,
    ...varint(14, 1),
  ]);
}

Deno.test("tensors and attributes come back as they were written", async () => {
  const anyTensor = fc.tuple(
    fc.constantFrom(...Object.keys(ARRAY_CLASSES)),
    fc.array(fc.integer({ min: -200, max: 200 }), { maxLength: 6 }),
  ).map(([dtype, values]) => fromNumbers(values, dtype, [1, values.length]));
  const real = fc.float({ noNaN: true });
  const attribute = fc.oneof(
    fc.maxSafeInteger(),
    fc.array(fc.maxSafeInteger()),
    fc.string({ unit: "grapheme" }),
    real.map((float) => ({ float })),
    fc.array(real).map((floats) => ({ floats })),
    anyTensor.map((tensor) => ({ tensor })),
  );
  const property = fc.property(anyTensor, attribute, (weight, value) => {
    const graph = {
      nodes: [node("Op", ["x", "", "constructor"], "y", { value })],
      initializers: new Map([["constructor", weight]]),
      inputs: [{ name: "x", dtype: weight.dtype, shape: ["batch", 0, 3, ""] }],
      outputs: [],
    };
    const back = decodeOnnx(encodeOnnx({ irVersion: 9, opsets: new Map([["", 20]]), graph }), "m");
    assert.deepEqual(back.graph.initializers, graph.initializers);
    assert.deepEqual(back.graph.nodes[0].attributes, { value });
    assert.deepEqual(back.graph.nodes[0].inputs, ["x", "", "constructor"]);
    assert.deepEqual(back.graph.inputs[0].shape, ["batch", 0, 3, ""]);
  });
  await fc.assert(property, { seed: 1 });
});

Deno.test("elements that are listed rather than raw are read, packed or not", () => {
  const read = (code, elements) =>
    decodeOnnx(modelWith([...varint(1, 2), ...varint(2, code), ...elements]), "m")
      .graph.initializers.get("");
  const minusOne = [...Array(9).fill(0xff), 1];
  assert.deepEqual(read(1, field(4, [0, 0, 0x80, 0x3f, 0, 0, 0, 0xc0])), tensor([1, -2]));
  assert.deepEqual(read(7, field(7, [5, ...minusOne])), tensor([5, -1], "int64"));
  assert.deepEqual(read(3, [...varint(5, 7), 5 << 3, ...minusOne]), tensor([7, -1], "int8"));
  // 0x3c00 is 1 in float16.
  assert.deepEqual(read(10, field(5, [0x80, 0x78, 0])), tensor([1, 0], "float16"));
});

Deno.test("external data is read at its offset", () => {
  const folder = writeTree({
    "m.onnx": external("data/w.bin", [["offset", "3"], ["length", "2"]]),
    "data/w.bin": Uint8Array.of(0, 1, 2, 3, 4, 5),
  });
  assert.deepEqual(
    readOnnx(join(folder, "m.onnx")).graph.initializers.get("w"),
    tensor([3, 4], "uint8"),
  );
});

Deno.test("external data that is missing, short or outside the model's folder is refused", () => {
  const folder = writeTree({
    "a/missing.onnx": external("gone.bin"),
    "a/short.onnx": external("short.bin"),
    "a/short.bin": Uint8Array.of(1),
    "a/outside.onnx": external("sub/../../other.bin"),
    "other.bin": Uint8Array.of(1, 2),
  });
  const read = (name) => () => readOnnx(join(folder, "a", name));
  assert.throws(read("missing.onnx"), /gone\.bin, which is missing\. Copy that file too/);
  assert.throws(read("short.onnx"), /short\.bin: has 1 bytes, but .* needs bytes 0 to 2/);
  assert.throws(read("outside.onnx"), /outside the model's folder/);
});

Deno.test("other kinds of file are refused with what to do instead", () => {
  const read = (bytes) => () => readOnnx(writeFile(Uint8Array.from(bytes)));
  assert.throws(read([]), /\.onnx: is not an ONNX model/);
  assert.throws(read(text("a,b\n1,2\n")), /is not an ONNX model/);
  assert.throws(read(text("PK\x03\x04 archive/data.pkl")), /torch\.onnx\.export/);
  assert.throws(read(text("version https://git-lfs.github.com/spec/v1\n")), /git lfs pull/);
});

Deno.test("a tensor that claims more than 2 GiB, or an unknown type, is refused", () => {
  const billion = [1 << 3, 0x80, 0x94, 0xeb, 0xdc, 0x03];
  assert.throws(() => decodeOnnx(modelWith([...billion, ...varint(2, 1)]), "m"), /limit of 2 GiB/);
  assert.throws(() => decodeOnnx(modelWith(varint(2, 16)), "m"), /Export the model in float32/);
});

Deno.test("a file that is cut short or damaged gives a model or an InputError", async () => {
  const whole = Deno.readFileSync(join(FIXTURES, "regressor.script-dynamic.onnx"));
  for (let length = 0; length < whole.length; length += 7) {
    assert.throws(() => decodeOnnx(whole.subarray(0, length), "m"), InputError);
  }
  const property = fc.property(fc.nat(whole.length - 1), fc.nat(255), (index, byte) => {
    try {
      assert.ok(decodeOnnx(whole.with(index, byte), "m").graph);
    } catch (error) {
      assert.ok(error instanceof InputError);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

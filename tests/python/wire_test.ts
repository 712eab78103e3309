import assert from "node:assert/strict";
import { join } from "node:path";
import { FORK_SERVER_SOURCES } from "../../lib/python_bridge/fork_server.ts";
import { EXPORT_SOURCES } from "../../lib/python_bridge/export_sources.ts";
import { HOST_SOURCES } from "../../lib/python_bridge/host_sources.ts";
import { SOURCES } from "../../lib/python_bridge/sources.ts";
import { encodeMessage, readMessage } from "../../lib/python_bridge/wire.ts";
import { readJson, ROOT } from "../support/covey.ts";
import { PYTHON, testNeeding } from "../support/needs.ts";
import { NUMPY } from "./support.ts";

const FIXTURES = join(ROOT, "tests/fixtures/python");
const VECTORS = readJson(FIXTURES, "wire_vectors.json");

const tensor = (dtype, data, shape = [data.length]) => ({ dtype, shape, data });
const byte = (value) => tensor("uint8", Uint8Array.of(value));
const five = tensor("int8", Int8Array.of(5));
const VALUES = {
  "plain": { a: null, b: true, c: -7, d: 0.25, e: ["x", {}] },
  "beyond JSON": {
    low: -Infinity,
    big: 2n ** 53n + 1n,
    map: new Map([[1, "one"]]),
    set: new Set([3]),
    date: new Date("1970-01-02T00:00:00Z"),
    bytes: Uint8Array.of(0, 255).buffer,
  },
  "floats": {
    half: tensor("float16", Float16Array.of(1.5)),
    matrix: tensor("float32", Float32Array.of(1, 2, 3, 4, 5, 6), [2, 3]),
    scalar: tensor("float64", Float64Array.of(0.1), []),
    empty: tensor("float32", Float32Array.of(), [0, 4]),
    flags: tensor("bool", Uint8Array.of(1, 0, 1)),
  },
  "integers": {
    int8: tensor("int8", Int8Array.of(-128)),
    int16: tensor("int16", Int16Array.of(-32768)),
    int32: tensor("int32", Int32Array.of(-(2 ** 31))),
    int64: tensor("int64", BigInt64Array.of(-(2n ** 63n))),
    uint8: byte(255),
    uint16: tensor("uint16", Uint16Array.of(65535)),
    uint32: tensor("uint32", Uint32Array.of(2 ** 32 - 1)),
    uint64: tensor("uint64", BigUint64Array.of(2n ** 64n - 1n)),
  },
  "keys like indices": { "b": byte(11), "10": byte(10), "01": byte(1), "2": byte(2) },
  "shared": { a: five, b: five, c: undefined },
  "text in UTF-8": { "é": "😀\n" },
  "text in escapes": { "é": "😀\n" },
};

/** A stream that gives three bytes at a time. */
function trickle(bytes) {
  return {
    read(buffer) {
      const piece = bytes.subarray(0, Math.min(3, buffer.length));
      buffer.set(piece);
      bytes = bytes.subarray(piece.length);
      return Promise.resolve(piece.length || null);
    },
  };
}

Deno.test("Covey reads and writes the shared vectors", async () => {
  const stream = trickle(Uint8Array.fromHex(Object.values(VECTORS).map(({ hex }) => hex).join("")));
  assert.deepEqual(Object.keys(VECTORS), Object.keys(VALUES));
  for (const [name, { hex, writers }] of Object.entries(VECTORS)) {
    assert.deepEqual(await readMessage(stream), VALUES[name], name);
    if (!writers.includes("covey")) continue;
    assert.equal(encodeMessage(VALUES[name], name).map((it) => it.toHex()).join(""), hex, name);
  }
  assert.equal(await readMessage(stream), undefined);
});

Deno.test("a message that is cut short anywhere reads as the end of the stream", async () => {
  const bytes = Uint8Array.fromHex(VECTORS.shared.hex);
  for (let length = 0; length < bytes.length; length++) {
    assert.equal(await readMessage(trickle(bytes.subarray(0, length))), undefined);
  }
});

testNeeding(NUMPY, "Python reads and writes the shared vectors", async () => {
  const args = ["-B", join(FIXTURES, "check_wire.py"), join(ROOT, "python")];
  const { stdout } = await new Deno.Command(PYTHON, { args, stderr: "inherit" }).output();
  assert.deepEqual(new TextDecoder().decode(stdout).trim().split("\n"), Object.keys(VECTORS));
});

Deno.test("every file of the Python package is shipped under its own name", () => {
  const files = (folder) =>
    [...Deno.readDirSync(join(ROOT, "python", folder))].flatMap(({ name, isDirectory }) => {
      const path = folder + name;
      if (isDirectory) return files(`${path}/`);
      return name.endsWith(".py")
        ? [[path, Deno.readTextFileSync(join(ROOT, "python", path))]]
        : [];
    });
  assert.deepEqual(
    { ...SOURCES, ...HOST_SOURCES, ...FORK_SERVER_SOURCES, ...EXPORT_SOURCES },
    Object.fromEntries(files("")),
  );
});

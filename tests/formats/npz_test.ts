import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { crc32, deflateRawSync } from "node:zlib";
import { encodeNpy } from "../../lib/formats/tensors/npy.ts";
import { encodeNpz, npzMembers, parseNpz } from "../../lib/formats/tensors/npz.ts";
import { writeZip } from "../../lib/formats/zip.ts";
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

const SMALL = joined(encodeNpy(counting("float32", 2)));
/** Where fields lie in an entry of the central directory. */
const FIELDS = { flags: 8, method: 10, crc: 16, packedSize: 20, size: 24 };

/** An archive whose one member has these bytes, and whose directory makes these claims. */
function claiming(packed, claims) {
  const bytes = Buffer.from(joined(writeZip([["a.npy", [packed]]])));
  for (const [field, value] of Object.entries(claims)) {
    bytes.writeUIntLE(
      value,
      bytes.lastIndexOf("PK\x01\x02") + FIELDS[field],
      FIELDS[field] < 16 ? 2 : 4,
    );
  }
  return bytes;
}

function deflated(content, size) {
  return claiming(deflateRawSync(content), { method: 8, crc: crc32(content), size });
}

Deno.test("numpy.savez's extremes, 0-d and empty arrays are read in order", () => {
  assert.deepEqual(Object.entries(parseNpz(fixture("edges.npz"), "f")), Object.entries(EDGES));
});

Deno.test("ZIP64 records, trailing sizes, comments and Finder metadata are understood", () => {
  const a = counting("float32", 2);
  assert.deepEqual(parseNpz(fixture("zip64.npz"), "f"), { a, b: counting("int8", 3) });
  assert.deepEqual(parseNpz(fixture("streamed.npz"), "f"), { a });
});

Deno.test("a member is judged only when it is asked for", () => {
  const bytes = joined(writeZip([["notes.txt", [utf8("hello")]], ["a.npy", [SMALL]]]));
  const members = npzMembers(bytes, "f");
  assert.deepEqual([...members.keys()], ["notes.txt", "a"]);
  assert.deepEqual(members.get("a")(), SMALL);
  assert.throws(() => parseNpz(bytes, "f"), refusal(/^f, array "notes.txt": is not a \.npy file/));
});

Deno.test("a well-packed array of zeros is no bomb", () => {
  const tensor = { dtype: "uint8", shape: [3e6], data: new Uint8Array(3e6) };
  const content = joined(encodeNpy(tensor));
  assert.deepEqual(parseNpz(deflated(content, content.length), "f"), { a: tensor });
});

Deno.test("archives that lie, overlap or cannot be unpacked are refused", () => {
  const [bigHeader] = encodeNpy({ dtype: "uint8", shape: [2000], data: new Uint8Array() });
  const padded = joined([SMALL, new Uint8Array(3e6)]);
  for (
    const [bytes, message] of [
      [claiming(SMALL, { crc: 1 }), /"a.npy" is damaged: its checksum is wrong/],
      [
        claiming(SMALL, { size: 1e6 }),
        /claims 1000000 bytes, which its 136 packed bytes cannot hold/,
      ],
      [claiming(SMALL, { size: 137, packedSize: 137 }), /overlaps what follows it/],
      [claiming(SMALL, { flags: 1 }), /is encrypted/],
      [claiming(SMALL, { method: 12 }), /method 12, and only deflate/],
      [deflated(SMALL, 1e8), /packed bytes cannot hold/],
      [deflated(SMALL, 4e9), /claims to unpack to 4000000000 bytes.* is 268435456/],
      [deflated(bigHeader, 2128), /claims 2128 bytes but has 128/],
      [deflated(padded, SMALL.length), /does not unpack to the 136 bytes/],
      [deflated(padded, padded.length), /longer than its header says/],
      [joined(writeZip([["a.npy", [SMALL]], ["a", [SMALL]]])), /two arrays named "a"/],
      [fixture("edges.npz").subarray(0, 1000), /is truncated/],
      [SMALL, /is not a \.npz file/],
    ]
  ) assert.throws(() => parseNpz(bytes, "f"), refusal(message));
});

Deno.test("an archive carries no time of writing, and shares the tensors' memory", () => {
  const a = counting("float32", 2);
  const chunks = [...encodeNpz({ a })];
  // 00:00 on 1980-01-01, in MS-DOS form.
  assert.deepEqual([...chunks[0].subarray(10, 14)], [0, 0, 0x21, 0]);
  assert.ok(chunks.some((chunk) => chunk.buffer === a.data.buffer));
});

Deno.test("a name that an archive cannot hold is refused", () => {
  for (const name of ["a\0b", "é".repeat(40_000)]) {
    assert.throws(() => encodeNpz({ [name]: counting("int8") }), refusal(/cannot be saved/));
  }
});

Deno.test("any weights survive a round trip through .npz, in order", async () => {
  await check(anyWeights, (weights) => {
    const read = parseNpz(joined(encodeNpz(weights)), "f");
    assert.deepEqual(Object.entries(read), Object.entries(weights));
  });
});

Deno.test("a cut or mutated archive gives the original weights or an InputError", async () => {
  const weights = { a: counting("float32", 2), b: counting("int8", 3) };
  for (const original of [fixture("zip64.npz"), joined(encodeNpz(weights))]) {
    assertEveryPrefixRefused(parseNpz, original);
    await check(mutations(original), (bytes) => {
      assert.deepEqual(readOrRefused(parseNpz, bytes) ?? weights, weights);
    }, 500);
  }
});

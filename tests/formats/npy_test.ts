import assert from "node:assert/strict";
import { assertWeights, bytesOf } from "../../lib/core/tensor.ts";
import { encodeNpy, parseNpy, parseNpyText } from "../../lib/formats/tensors/npy.ts";
import { npzMembers } from "../../lib/formats/tensors/npz.ts";
import {
  anyTensor,
  assertEveryPrefixRefused,
  check,
  counting,
  DTYPES,
  EDGES,
  fixture,
  joined,
  mutations,
  readOrRefused,
  refusal,
  utf8,
} from "./helpers.ts";

const layouts = npzMembers(fixture("layouts.npz"), "layouts.npz");
const others = npzMembers(fixture("others.npz"), "others.npz");

/** A version 2 file with this header. */
function npy(header, data = new Uint8Array()) {
  return joined([
    Uint8Array.of(0x93),
    utf8("NUMPY\x02\0"),
    bytesOf(Uint32Array.of(header.length)),
    utf8(header),
    data,
  ]);
}

function header(descr, shape) {
  return `{'descr': '${descr}', 'fortran_order': False, 'shape': ${shape}, }\n`;
}

Deno.test("every dtype is read in either byte order and either axis order", () => {
  for (const dtype of DTYPES) {
    for (const layout of ["plain", "big", "fortran", "big fortran"]) {
      const name = `${dtype} ${layout}`;
      assert.deepEqual(parseNpy(layouts.get(name)(), name), counting(dtype, 2, 3, 4), name);
    }
  }
});

Deno.test("format versions 1 to 3 are read", () => {
  for (const major of [1, 2, 3]) {
    assert.deepEqual(parseNpy(fixture(`version${major}.npy`), "f"), counting("float32", 2, 3));
  }
});

Deno.test("the bytes written are those of numpy.save", () => {
  for (const [name, read] of npzMembers(fixture("edges.npz"), "f")) {
    assert.deepEqual(joined(encodeNpy(EDGES[name])), read(), name);
  }
  assert.deepEqual(joined(encodeNpy(counting("float32", 2, 3))), fixture("version1.npy"));
});

Deno.test("writing shares the tensor's memory, even of a view, and reading never does", () => {
  const data = Float32Array.of(9, 0, 1, 9).subarray(1, 3);
  const chunks = encodeNpy({ dtype: "float32", shape: [2], data });
  assert.equal(chunks[1].buffer, data.buffer);
  const read = parseNpy(joined([new Uint8Array(1), ...chunks]).subarray(1), "f");
  assert.deepEqual(read, counting("float32", 2));
  assert.equal(read.data.buffer.byteLength, 8);
});

Deno.test("headers may be long, reordered, double-quoted or from Python 2", () => {
  for (
    const text of [
      header("|u1", "(2, 1)").padEnd(100_000),
      '{"shape":(2,1),"fortran_order":True,"descr":"u1"}',
      header("=u1", "(2L, 1L)"),
    ]
  ) assert.deepEqual(parseNpy(npy(text, Uint8Array.of(0, 1)), "f"), counting("uint8", 2, 1));
});

Deno.test("any byte but zero is a true bool, read as one", () => {
  const { data } = parseNpy(npy(header("|b1", "(3,)"), Uint8Array.of(0, 1, 255)), "f");
  assert.deepEqual([...data], [0, 1, 1]);
});

Deno.test("text arrays are read as strings in row-major order", () => {
  for (const name of ["unicode", "unicode_big_fortran", "bytes"]) {
    assert.deepEqual(parseNpyText(others.get(name)(), name), ["cat", "né", "", "😀 dog"]);
  }
  assert.equal(parseNpyText(others.get("numbers")(), "f"), undefined);
  assert.throws(
    () => parseNpyText(others.get("latin1")(), "f"),
    refusal(/item 1 is not valid UTF-8/),
  );
});

Deno.test("arrays that are not of plain numbers are refused for what they are", () => {
  for (
    const [name, message] of Object.entries({
      objects: /holds Python objects.*astype/,
      structured: /holds a structured array/,
      complex: /holds complex numbers of the type <c8/,
      dates: /of the type <M8\[ns\]/,
      unicode: /holds text of the type <U5/,
    })
  ) assert.throws(() => parseNpy(others.get(name)(), name), refusal(message));
});

Deno.test("a header at odds with the file is refused before anything is allocated", () => {
  const four = new Uint8Array(4);
  for (
    const [bytes, message] of [
      [
        npy(header("<f4", "(1000000, 1000000)"), four),
        /truncated.* 4000000000000 bytes, but 4 follow/,
      ],
      [npy(header("|u1", "(3,)"), four), /longer than its header says/],
      [npy(header("<f4", "(0, 99999999999999999999)")), /damaged header/],
      [npy(header("<U0", "(1000000000000,)")), /damaged header/],
      [npy(header("<f4", "(-1,)"), four), /damaged header/],
      [npy(header("<f4", "(1,,1)"), four), /damaged header/],
      [npy("{'descr': '<f4', 'shape': (1,)}", four), /damaged header/],
      [npy(header("<f4", `(${"1,".repeat(65)})`), four), /65 dimensions, and the limit is 64/],
      [npy("{}").fill(255, 8, 12), /claims a header of 4294967307 bytes/],
      [npy("{}").fill(4, 6, 7), /format version 4\.0/],
      [utf8("1,2,3\n"), /is not a \.npy file/],
      [new Uint8Array(), /is empty/],
    ]
  ) assert.throws(() => parseNpy(bytes, "f"), refusal(message));
});

Deno.test("any tensor survives a round trip", async () => {
  await check(
    anyTensor,
    (tensor) => assert.deepEqual(parseNpy(joined(encodeNpy(tensor)), "f"), tensor),
  );
});

Deno.test("a cut or mutated .npy file gives a sound tensor or an InputError", async () => {
  assertEveryPrefixRefused(parseNpy, fixture("version2.npy"));
  await check(mutations(layouts.get("int16 big fortran")()), (bytes) => {
    const tensor = readOrRefused(parseNpy, bytes);
    if (tensor) assertWeights({ tensor }, "f");
  }, 500);
  await check(mutations(others.get("unicode")()), (bytes) => {
    assert.equal(readOrRefused(parseNpyText, bytes)?.length ?? 4, 4);
  }, 300);
});

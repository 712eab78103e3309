/** Includes, and where the HOCON specification is followed rather than pyhocon. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { readConfig } from "../../lib/formats/config/config.ts";
import { writeTree } from "../support/covey.ts";
import { readAs, refusal } from "./helpers.ts";

const readTree = (files) => readConfig(join(writeTree(files), "app/a.conf"));

Deno.test("an include is relative to its own file, and merges in its place", async () => {
  const config = await readTree({
    "app/a.conf": 'x = 0\ny = 0\ninclude "../common/b.conf"\ny = 2\nz { include file("c.json") }',
    "common/b.conf": 'x = 1\ny = 1\ninclude required(file("d.conf"))',
    "common/d.conf": "w = ${y}",
    "app/c.json": '\ufeff{"v": 3}',
  });
  assert.deepEqual(config, { x: 1, y: 2, w: 2, z: { v: 3 } });
});

Deno.test("a missing include is skipped unless it is required", async () => {
  assert.deepEqual(await readAs("conf", 'include "local.conf"\na = 1'), { a: 1 });
  await assert.rejects(
    readAs("conf", 'include required("b.conf")'),
    refusal(/b\.conf does not exist/),
  );
});

Deno.test("only a file named by a relative path is included", async () => {
  const absolute = JSON.stringify(join(writeTree({ "b.conf": "a = 1" }), "b.conf"));
  for (
    const source of [
      'url("b.conf")',
      'required(url("b.conf"))',
      '"file://b.conf"',
      'package("p:b.conf")',
      'classpath("b.conf")',
      '"*.conf"',
      absolute,
    ]
  ) {
    await assert.rejects(
      readAs("conf", `include ${source}`),
      refusal(/column 9: .*is never included/),
    );
  }
});

Deno.test("bad includes are refused, naming the file at fault", async () => {
  for (
    const [included, message] of [
      ['include "a.conf"', /b\.conf: line 1, column 9: .*a\.conf includes itself/],
      ["\nx = ${none}", /b\.conf: line 2, column 5/],
      ["[1]", /b\.conf holds a list/],
      ['x = include "c.conf"', /an include cannot be a value/],
      ['include "c.conf"\n'.repeat(100), /more than 100 files/],
    ]
  ) {
    const files = { "app/a.conf": 'include "b.conf"', "app/b.conf": included, "app/c.conf": "" };
    await assert.rejects(readTree(files), refusal(message));
  }
});

Deno.test("unquoted text stays as written", async () => {
  assert.deepEqual(await readAs("conf", 'a = --lr 1e-3\nb = true story\nc = 10s\nd = ["", x]'), {
    a: "--lr 1e-3",
    b: "true story",
    c: "10s",
    d: ["", "x"],
  });
});

Deno.test("a field can build on its earlier value at any depth", async () => {
  const text = "x { a = [1] }\nx { a += [2], a = ${x.a} [3] }\ny = ${x}\ny.a += [4]";
  assert.deepEqual(await readAs("conf", text), { x: { a: [1, 2, 3] }, y: { a: [1, 2, 3, 4] } });
  await assert.rejects(
    readAs("conf", "a = [1]\na += 2"),
    refusal(/line 2, column 6: .*\[brackets\]/),
  );
});

Deno.test("an object replaces a number, and a null can be substituted", async () => {
  const text = "a { b = 1 }\na = 5\na { c = null }\nd = ${a.c}";
  assert.deepEqual(await readAs("conf", text), { a: { c: null }, d: null });
});

Deno.test("thousands of dotted keys stay within the limits", async () => {
  const { a } = await readAs(
    "conf",
    Array.from({ length: 3000 }, (_, i) => `a.b.k${i} = ${i}`).join("\n"),
  );
  assert.equal(Object.keys(a.b).length, 3000);
  assert.equal(a.b.k2999, 2999);
});

Deno.test("a key with no value does not swallow the next field", async () => {
  for (const next of ["b = 1", "b: 1", '"b" { c = 1 }']) {
    await assert.rejects(
      readAs("conf", `a = # none\n${next}`),
      refusal(/line 1, column 1: "a" has no value/),
    );
  }
  assert.deepEqual(await readAs("conf", "a =\n  grpc://b"), { a: "grpc://b" });
});

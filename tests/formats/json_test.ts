import assert from "node:assert/strict";
import { parseJson } from "../../lib/formats/config/json.ts";
import { fc } from "../support/fast_check.ts";
import { check, mutations, readOrRefused, refusal } from "./helpers.ts";

Deno.test("JSON takes Python's NaN and Infinity, and the last of a repeated key", () => {
  assert.deepEqual(parseJson("[NaN, Infinity, -Infinity]", "f"), [NaN, Infinity, -Infinity]);
  assert.deepEqual(parseJson('{"a": 1, "a": 2}', "f"), { a: 2 });
});

Deno.test("JSON strings are left as they are, and __proto__ is an ordinary key", () => {
  const read = parseJson('{"__proto__": "${a} {b} \\u00e9"}', "f");
  assert.deepEqual(Object.entries(read), [["__proto__", "${a} {b} é"]]);
});

Deno.test("common slips in JSON get their line, column and remedy", () => {
  for (
    const [text, message] of [
      ['{\n  "a": 1,\n}', /^f: line 2, column 9: nothing follows this comma\. Remove it\.$/],
      ['{\n  "a": 1\n  "b": 2\n}', /line 3, column 3: expected ',' or '}' but found '"'/],
      ["{\n  // note\n}", /line 2, column 3: .*JSON has no comments/],
      ["{'a': 1}", /column 2: .*straight double quotes/],
      ['{"a": “b”}', /column 7: .*straight double quotes/],
      ["{a: 1}", /found 'a'\. Put keys in double quotes/],
      ['{"a": True}', /found 'True'\. Write true, false or null/],
      ['{"a": .5}', /found '\.5'.*numbers like 0\.5/],
      ['{"a":\u00a01}', /found U\+00A0\. Replace it with a plain space/],
      ['{"a": "C:\\data"}', /column 10: this backslash starts no escape/],
      ['{"a": "b\n}', /expected a closing " but found the end of the line/],
      ['{"a": 1}}', /column 9: expected the end of the file/],
      ["", /empty or cut short/],
    ]
  ) assert.throws(() => parseJson(text, "f"), refusal(message));
});

Deno.test("mutated JSON is accepted exactly when JSON.parse accepts it", async () => {
  const original = '{"a": [10, -2.5e3, true, null, {}], "b\\n": {"c": "\\u00e9 d"}}';
  await check(mutations(original, fc.constantFrom(...'{}[],:"\\ \n\t0.e-+u')), (text) => {
    let expected;
    try {
      expected = JSON.parse(text);
    } catch {
      expected = undefined;
    }
    assert.deepEqual(readOrRefused(parseJson, text), expected);
  }, 1000);
});

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { findConfig, readConfig } from "../../lib/formats/config/config.ts";
import { parseHocon } from "../../lib/formats/config/hocon.ts";
import { parseJson } from "../../lib/formats/config/json.ts";
import { parseYaml } from "../../lib/formats/config/yaml.ts";
import { readJson, writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";
import { check, fixturePath, mutations, readAs, readOrRefused, refusal } from "./helpers.ts";

const PARSERS = { json: parseJson, conf: parseHocon, yaml: parseYaml };
const { env, cases } = readJson(fixturePath("configs.json"));

for (const [topic, group] of Map.groupBy(cases, (c) => `.${c.extension} ${c.topic}`)) {
  Deno.test(`${topic} agree with NVFlare's loader`, async () => {
    for (const name in env) Deno.env.set(name, env[name]);
    try {
      for (const { extension, text, value } of group) {
        const reading = readAs(extension, text);
        // As text, so that the order of keys counts.
        if (value) assert.equal(JSON.stringify(await reading), JSON.stringify(value), text);
        else {await assert.rejects(
            reading,
            refusal(/job\.\w+: line \d+, column \d+: .+\. .+/),
            text,
          );}
      }
    } finally {
      for (const name in env) Deno.env.delete(name);
    }
  });
}

Deno.test("configs are found in NVFlare's order, and each is read in its own format", async () => {
  const texts = { json: '{"a": 1}', conf: "a = 1", yml: "a: &x 1", yaml: "a: &x 1" };
  const order = ["", ".default"].flatMap((end) => Object.keys(texts).map((name) => name + end));
  const folder = writeTree(Object.fromEntries(order.map((name) => [`meta.${name}`, ""])));
  for (const name of order) {
    assert.equal(findConfig(folder, "meta"), join(folder, `meta.${name}`));
    assert.deepEqual(await readAs(name, texts[name.split(".")[0]]), { a: 1 });
    Deno.removeSync(join(folder, `meta.${name}`));
  }
  Deno.mkdirSync(join(folder, "meta.json"));
  assert.equal(findConfig(folder, "meta"), undefined);
  assert.equal(findConfig(join(folder, "absent"), "meta"), undefined);
  await assert.rejects(readAs("toml", ""), refusal(/must end in one of \.json/));
});

for (const [extension, parse] of Object.entries(PARSERS)) {
  Deno.test(`.${extension} reads the same with a BOM, as UTF-16 and with CRLF`, async () => {
    const text = '\ufeff{\r\n  "a": "é",\r\n  "b": [1]\r\n}\r\n';
    for (
      const content of [text, Buffer.from(text, "utf16le"), Buffer.from(text.slice(1), "utf16le")]
    ) {
      assert.deepEqual(await readAs(extension, content), { a: "é", b: [1] });
    }
  });

  Deno.test(`.${extension} must hold an object, within the limits of size and depth`, async () => {
    await assert.rejects(readAs(extension, "[1]"), refusal(/holds a list\. Its top level/));
    const limit = (extension === "json" ? 32 : 1) * 2 ** 20;
    const path = join(writeTree({ [`a.${extension}`]: "" }), `a.${extension}`);
    Deno.truncateSync(path, limit + 1);
    await assert.rejects(readConfig(path), refusal(new RegExp(`the limit is ${limit}`)));
    const nested = (depth) => `{"a": ${"[".repeat(depth - 1)}${"]".repeat(depth - 1)}}`;
    assert.deepEqual(parse(nested(100), "f"), JSON.parse(nested(100)));
    for (const depth of [101, 10_000]) {
      assert.throws(() => parse(nested(depth), "f"), refusal(/nested more than 100 deep/));
    }
  });

  Deno.test(`.${extension} reads any JSON as JSON.parse does`, async () => {
    const usable = (text) => !text.includes("${") && text.length < 1000;
    const object = fc.dictionary(fc.string(), fc.jsonValue({ maxDepth: 3 }));
    await check(object.map((value) => JSON.stringify(value, null, 2)).filter(usable), (text) => {
      assert.deepEqual(parse(text, "f"), JSON.parse(text));
    });
  });
}

for (const extension of ["conf", "yaml"]) {
  Deno.test(`a mutated .${extension} file gives data or an InputError`, async () => {
    const symbols = fc.constantFrom(..."{}[]$?.,:=+\"'\\#&*!<- \nab1");
    const texts = cases.filter((c) => c.extension === extension && c.text).map((c) => c.text);
    const mutated = fc.constantFrom(...texts).chain((text) => mutations(text, symbols));
    await check(mutated, (text) => {
      const data = readOrRefused(PARSERS[extension], text);
      assert.deepEqual(data, structuredClone(data));
    }, 1000);
  });

  Deno.test(`what a .${extension} reference brings is a copy`, async () => {
    const { a, b } = await readAs(extension, "a: {c: [1]}\nb: ${a}");
    assert.deepEqual(a, b);
    assert.notEqual(a.c, b.c);
  });

  Deno.test(`a misspelt .${extension} reference gets its place and the nearest name`, async () => {
    await assert.rejects(
      readAs(extension, "a: {rounds: 1}\nb: ${a.rouds}"),
      refusal(/line 2, column 4: \$\{a\.rouds\} is not set.*Did you mean "rounds"\?/),
    );
  });
}

/** Lines `k0` to `k{count}`, each made from the name of the one before. */
function ladder(first, count, step) {
  const rungs = Array.from({ length: count }, (_, i) => `k${i + 1}: ${step(`k${i}`, `k${i + 1}`)}`);
  return [`k0: ${first}`, ...rungs];
}

Deno.test("references and aliases cannot grow without bound", () => {
  const doubledText = ladder("text", 60, (k) => `\${${k}}\${${k}}`);
  const chain = ladder("1", 1000, (k) => `\${${k}}`).reverse();
  for (
    const [parse, lines, message] of [
      [parseHocon, doubledText, /more than 16777216 characters/],
      [parseYaml, doubledText, /more than 16777216 characters/],
      [
        parseHocon,
        ladder("[1]", 60, (k) => `\${${k}} \${${k}}`).reverse(),
        /more than 500000 values/,
      ],
      [parseHocon, ladder("1", 60, (k) => `[\${${k}}, \${${k}}]`), /more than 500000 values/],
      [
        parseYaml,
        ladder("&k0 1", 20, (k, own) => `&${own} [${`*${k},`.repeat(9)}]`),
        /more than 500000 values/,
      ],
      [
        parseYaml,
        ladder("&k0 {}", 60, (k, own) => `&${own} {<<: [*${k}, *${k}]}`),
        /more than 500000 values/,
      ],
      [parseHocon, ladder("1", 200, (k) => `[\${${k}}]`), /nested more than 100 deep/],
      [parseHocon, chain, /references go more than 200 deep/],
      [parseYaml, chain, /references go more than 200 deep/],
      [parseYaml, [`a: ${"${".repeat(5000)}`], /references go more than 200 deep/],
      [parseYaml, ["a: &x {<<: *x}"], /refers to itself/],
      [parseHocon, ["a { b = ${a} }"], /refers to itself/],
    ]
  ) assert.throws(() => parse(lines.join("\n"), "f"), refusal(message));
});

import assert from "node:assert/strict";
import { InputError } from "../../lib/core/errors.ts";
import { readTable } from "../../lib/formats/tables/csv.ts";
import { createRandom } from "../../lib/core/random.ts";
import { parse } from "../support/csv_parse.ts";
import { fc } from "../support/fast_check.ts";
import { file, range, refuses } from "./support.ts";

const path = file("t.csv", "");
function table(content, options = { expect: ["label"] }) {
  if (typeof content === "string") Deno.writeTextFileSync(path, content);
  else Deno.writeFileSync(path, content);
  return readTable(path, options);
}
const numbers = (content) => [...table(content).numbers([0, 1])];

const CLEAN = "a,b,label\n1.5,-1200,café\n0.25,3,tea\n";
const utf16 = (text) => new Uint8Array(Uint16Array.from(text, (c) => c.charCodeAt(0)).buffer);
const SAVED = {
  "a byte-order mark and CRLF": `\ufeff${CLEAN.replaceAll("\n", "\r\n")}`,
  "UTF-16 with tabs": utf16(`\ufeff${CLEAN.replaceAll(",", "\t")}`),
  "semicolons and decimal commas": "a;b;label\n1,5;-1.200;café\n0,25;3;tea",
  "quoted decimal commas": 'a,b,label\n"1,5","-1 200",café\n"0,25",3,tea',
  "thousands commas": 'a,b,label\n1.5,"-1,200",café\n.25,3,tea',
  "a sep= line": "sep=:\na:b:label\n1.5:-1200:café\n0.25:3:tea",
  "titles": `Survey, spring\nExported,2024\n\n${CLEAN}`,
  "padded titles": "Survey;;\n;;\na;b;label\n1,5;-1200;café\n0,25;3;tea\n;;\n;;\n",
  "group names above the header": `size,size,kind\n${CLEAN}`,
  "stray spaces": 'a , b ,label \n 1.5 , "-1200" , café\u00a0\n   \n0.25,3,tea',
  "empty columns": ",a,b,,label,\n,1.5,-1200,,café,\n,0.25,3,,tea,\n",
  "exponents, a typeset minus and split accents": "a|b|label\n15E-1|−1.2e3|cafe\u0301\n.25|+3|tea",
};
for (const [how, content] of Object.entries(SAVED)) {
  Deno.test(`a table with ${how} reads like a clean one`, () => {
    const read = table(content);
    assert.deepEqual(read.columns, ["a", "b", "label"]);
    assert.deepEqual([...read.numbers([0, 1])], [1.5, -1200, 0.25, 3]);
    assert.deepEqual(read.texts(2), ["café", "tea"]);
  });
}

Deno.test("a code page is read only when it is named", async () => {
  const bytes = Uint8Array.from(CLEAN, (c) => c.charCodeAt(0));
  assert.equal(table(bytes, { encoding: "windows-1252" }).texts(2)[0], "café");
  await refuses(() => table(bytes), /line 2 is not valid UTF-8/);
});

Deno.test("the header is found without expected names, and for one column", () => {
  assert.deepEqual(table("Devices\n\nname,speed\np1,2\np2,3", {}).columns, ["name", "speed"]);
  assert.deepEqual([...table("speed\n1.5\n2\n", {}).numbers([0])], [1.5, 2]);
});

Deno.test("lines count titles, empty rows and breaks inside cells", () => {
  const read = table('sep=,\nTitle\na,b,label\n1,2,"x\r\ny"\n\n3,4,z\n');
  assert.deepEqual([read.headerLine, read.lines], [3, [4, 7]]);
});

Deno.test("a cell that is no number is named by line and column", async () => {
  await refuses(() => numbers("a,b\n1,2\n\n3,\n"), /t\.csv, line 4, column "b": the cell is empty/);
  for (const cell of ["NaN", "inf", "1e999", "0x10", "12%", "#DIV/0!", "1 2", "10²", "1.2.3"]) {
    await refuses(() => numbers(`a,b\n1,2\n${cell},4`), /line 3, column "a": .* not a finite/);
  }
});

Deno.test("TRUE and FALSE are 1 and 0", () => {
  assert.deepEqual(numbers("a,b\nTRUE,False"), [1, 0]);
});

Deno.test("a number that can be read two ways is never guessed", async () => {
  for (const text of ['a,b\n"1,234",2', "a;b\n1.234;2", "a;b\n1,234;2", "a\tb\n1.234\t2\n15\t3"]) {
    await refuses(() => numbers(text), /line 2, column "a": .* may mean 1234 or 1\.234/);
  }
  await refuses(() => numbers("a;b\n1,5;2\n3;2.5"), /line 3, .*"2\.5" .* "1,5" on line 2/);
  assert.deepEqual(numbers("a,b\n1.234,2\n15,3"), [1.234, 2, 15, 3]);
  assert.deepEqual(numbers("a\tb\n1.234\t2\n5.000\t3"), [1.234, 2, 5, 3]);
  assert.deepEqual(numbers("a;b;c\n1,234;2;0,5"), [1.234, 2]);
});

Deno.test("broken rows and files are refused", async () => {
  await refuses(() => table("a,b,label\n1,2,x\n1,5,2,x\n3,4,y"), /line 3: has 4 cells.* quotes/);
  await refuses(() => table("a,b,label\n1,2,x\n1,x\n3,4,y"), /line 3: has 2 cells/);
  await refuses(() => table('a,b,label\n1,2,x\n1,2,"x\n3,4,y'), /line 3: a quoted cell/);
  await refuses(() => table(" \n,,\n"), /is empty/);
});

Deno.test("columns are found in any case, and a wrong name is explained", async () => {
  const read = table("x,X,Speed,__proto__,d,d\n1,2,3,4,5,6");
  const found = ["x", "X", "SPEED", "__proto__", "constructor"].map((name) => read.find(name));
  assert.deepEqual(found, [0, 1, 2, 3, undefined]);
  await refuses(() => read.column("sped"), /Did you mean "Speed"/);
  await refuses(() => read.column("bandwidth"), /Line 1 names the columns "x", "X"/);
  await refuses(() => read.column("d"), /2 columns are called "d"/);
});

Deno.test("any numbers and labels survive any separator and decimal mark", async () => {
  const number = fc.double({ noNaN: true, noDefaultInfinity: true }).map((x) => x + 0);
  const label = fc.string({ unit: fc.constantFrom(...'ab1,;\t|" \n') }).map((text) => `<${text}>`);
  const rows = fc.array(fc.tuple(number, number, label), { maxLength: 6 });
  const separators = fc.constantFrom(",", ";", "\t", "|");
  await fc.assert(
    fc.property(rows, separators, fc.constantFrom(".", ","), (drawn, separator, mark) => {
      const all = [[0.5, 1, "proof"], ...drawn];
      const spell = (cell) => {
        const text = typeof cell === "number" ? `${cell}`.replace(".", mark) : cell;
        const plain = !text.includes(separator) && !/["\n]/.test(text);
        return plain ? text : `"${text.replaceAll('"', '""')}"`;
      };
      const lines = [["a", "b", "label"], ...all].map((row) => row.map(spell).join(separator));
      const read = table(lines.join("\n"));
      assert.deepEqual([...read.numbers([0, 1])], all.flatMap((row) => row.slice(0, 2)));
      assert.deepEqual(read.texts(2), all.map((row) => row[2]));
    }),
    { seed: 1, numRuns: 200 },
  );
});

Deno.test("any text gives a table or an InputError", async () => {
  const unit = fc.constantFrom(...'a1.,;\t" \n', "label", "sep=");
  await fc.assert(
    fc.property(fc.string({ unit, maxLength: 30, size: "max" }), (text) => {
      try {
        const read = table(text);
        const count = read.columns.length;
        assert.equal(read.numbers(range(count)).length, count * read.lines.length);
      } catch (error) {
        if (!(error instanceof InputError)) throw error;
      }
    }),
    { seed: 2, numRuns: 300 },
  );
});

Deno.test("a table of many windows reads as csv-parse and Number read it", () => {
  const random = createRandom(3);
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const number = () => {
    const value = (random() - 0.5) * 10 ** Math.floor(50 * random() - 25);
    return pick(`${value}`, value.toExponential(18), value.toPrecision(6), `${Math.round(value)}`);
  };
  const label = (row) =>
    pick("é", '"a,""b"""', '"two\r\nlines"', '""', "x".repeat(row === 9 ? 6e5 : row % 40));
  const lines = range(15_000).map((row) => `${number()},${label(row)},${number()}`);
  const text = ["a,label,b", `0.5,${"y".repeat(6e5)},1`, ...lines].join("\r\n");
  const [read, expected] = [table(text), parse(text.replaceAll("\r", ""), { from: 2 })];
  assert.deepEqual([...read.numbers([0, 2])], expected.flatMap(([a, , b]) => [+a, +b]));
  assert.deepEqual(read.texts(1), expected.map((row) => row[1]));
  assert.equal(read.lines.at(-1), text.split("\n").length - (lines.at(-1).includes("\n") ? 1 : 0));
});

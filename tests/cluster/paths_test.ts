import assert from "node:assert/strict";
import { join, sep } from "node:path";
import { decodePlain, encodePlain } from "../../lib/formats/plain.ts";
import { PathMap } from "../../lib/pools/cluster/paths.ts";
import {
  applyChanges,
  compareTrees,
  confine,
  readTree,
  writeTree,
} from "../../lib/pools/cluster/trees.ts";
import { scratch } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";

const map = new PathMap([["/a/app", "/w/0"], ["/a/app/ws", "/w/$&"]]);

Deno.test("a path is replaced only as a whole, and the longest wins", () => {
  assert.equal(map.text("See /a/app/x, /a/app/ws/y and /a/app."), "See /w/0/x, /w/$&/y and /w/0.");
  for (const other of ["/a/app2", "/a/app.old", "/b/a/app", "./a/app"]) {
    assert.equal(map.text(other), other);
  }
  assert.equal(map.reversed().text("/w/$&/y"), "/a/app/ws/y");
});

const fromWindows = new PathMap([
  ["C:\\My Jobs\\app", "/w/0/app"],
  ["file:///C:/My%20Jobs/app", "file:///w/0/app"],
  ["\\\\nas\\data", "/w/1/data"],
]);

Deno.test("a Windows path gets Linux's separators, however it is spelled", () => {
  const r = String.raw;
  for (
    const [given, expected] of [
      [r`C:\My Jobs\app\raw data\{SITE_NAME}\x.csv`, "/w/0/app/raw data/{SITE_NAME}/x.csv"],
      [r`c:/My Jobs\app/a\b`, "/w/0/app/a/b"],
      [r`\\nas\data\é\b`, "/w/1/data/é/b"],
      [r`-i C:\My Jobs\app\a\b -o C:\My Jobs\app\c`, "-i /w/0/app/a/b -o /w/0/app/c"],
      [r`"C:\My Jobs\app\a" matches \d`, r`"/w/0/app/a" matches \d`],
      ["file:///C:/My%20Jobs/app/custom/a.ts", "file:///w/0/app/custom/a.ts"],
      [r`C:\My Jobs\app2\a`, r`C:\My Jobs\app2\a`],
    ]
  ) {
    assert.equal(fromWindows.text(given), expected);
    assert.equal(decodePlain(fromWindows.encoded(encodePlain(given, ""))), expected);
  }
  assert.equal(
    fromWindows.reversed().text("Read /w/0/app/a/b in 3/4 s"),
    r`Read C:\My Jobs\app\a\b in 3/4 s`,
  );
});

Deno.test("a path in a client's state survives the trip to Windows and back", () => {
  const name = fc.string({ unit: fc.constantFrom("a", " ", ".", "é", "$&"), minLength: 1 });
  fc.assert(
    fc.property(fc.array(name), (names) => {
      const path = ["/w/0/app", ...names].join("/");
      assert.equal(fromWindows.text(fromWindows.reversed().text(path)), path);
    }),
    { seed: 1, numRuns: 200 },
  );
});

Deno.test("paths are replaced at any depth of encoded data", () => {
  const data = (path) => {
    const value = {
      list: [path],
      map: new Map([[1, path]]),
      set: new Set([path]),
      n: new Int8Array(2),
    };
    return Object.assign(value, { self: value });
  };
  assert.deepEqual(decodePlain(map.encoded(encodePlain(data("/a/app/x"), ""))), data("/w/0/x"));
  const untouched = encodePlain(data("/elsewhere"), "");
  assert.equal(map.encoded(untouched), untouched);
});

Deno.test("no name leads outside its folder", async () => {
  const root = scratch();
  const name = fc.string({ unit: fc.constantFrom("a", ".", "..", "/", "\\", "\0") });
  await fc.assert(
    fc.property(name, (name) => {
      try {
        return confine(root, name).startsWith(root + sep);
      } catch (error) {
        return /would leave its folder/.test(error.message);
      }
    }),
    { seed: 1, numRuns: 500 },
  );
  assert.equal(confine(root, "a/..b"), join(root, "a", "..b"));
});

Deno.test("changes turn any folder into any other", async () => {
  const node = fc.letrec((tie) => ({
    folder: fc.dictionary(
      fc.constantFrom("a", "b"),
      fc.oneof({ maxDepth: 2 }, fc.nat(2), tie("folder")),
    ),
  })).folder;
  const entries = (folder, prefix = "") =>
    Object.entries(folder).flatMap(([name, inner]) =>
      typeof inner === "number"
        ? [[prefix + name, { bytes: new Uint8Array(inner), executable: false }]]
        : [[prefix + name, {}], ...entries(inner, `${prefix}${name}/`)]
    );
  await fc.assert(
    fc.property(node, node, (...folders) => {
      const [before, after] = folders.map((folder) => new Map(entries(folder)));
      const root = scratch();
      writeTree(root, before);
      applyChanges(root, compareTrees(before, after));
      assert.deepEqual(readTree(root, () => true), after);
    }),
    { seed: 1, numRuns: 60 },
  );
});

Deno.test("a folder that a client removed stays for a file that a user has just put there", () => {
  const file = { bytes: new Uint8Array(1), executable: false };
  const before = new Map([["a", {}], ["a/b", {}], ["a/b/old", file], ["a/c", {}]]);
  const root = scratch();
  writeTree(root, new Map([...before, ["a/b/mine", file]]));
  applyChanges(root, compareTrees(before, new Map()));
  assert.deepEqual([...readTree(root, () => true).keys()], ["a", "a/b", "a/b/mine"]);
  const replaced = compareTrees(before, new Map([["a", file]]));
  assert.throws(() => applyChanges(root, replaced), /Cannot write/);
  assert.ok(Deno.statSync(join(root, "a/b/mine")).isFile);
});

Deno.test("changes are not written through a link", () => {
  const [root, outside] = [scratch(), scratch()];
  Deno.symlinkSync(outside, join(root, "link"));
  const written = new Map([["link/file", { bytes: new Uint8Array(1) }]]);
  assert.throws(() => applyChanges(root, { written, removed: [] }), /is a link/);
  assert.deepEqual([...Deno.readDirSync(outside)], []);
});

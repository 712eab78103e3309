import assert from "node:assert/strict";
import { dirname, join, relative } from "node:path";
import { ROOT } from "./support/covey.ts";

/** A folder of `lib/` may import from its own line and from those below it. */
const LAYERS = [
  ["cli"],
  ["sweep"],
  ["simulator"],
  ["workspace"],
  ["job"],
  ["pools", "report"],
  ["components"],
  ["algorithms"],
  ["aggregation"],
  ["training"],
  ["data", "privacy", "python_bridge"],
  ["formats", "gpu"],
  ["core"],
  ["deps"],
];

function sourcesIn(folder) {
  return [...Deno.readDirSync(folder)].flatMap(({ name, isDirectory }) =>
    isDirectory ? sourcesIn(join(folder, name)) : name.endsWith(".ts") ? [join(folder, name)] : []
  );
}

const LIB = join(ROOT, "lib");
const imports = new Map(
  sourcesIn(LIB).map((file) => {
    const specifiers = Deno.readTextFileSync(file).matchAll(
      /(?:from |import\()\s*"(\.[^"]+\.ts)"/g,
    );
    return [
      file,
      [...specifiers].map((match) => join(dirname(file), match[1])).filter((path) =>
        path.startsWith(LIB)
      ),
    ];
  }),
);

Deno.test("imports point down the layers", () => {
  const layerOf = (file) =>
    LAYERS.findIndex((names) => names.includes(relative(LIB, file).split(/[/\\]/)[0]));
  const wrong = [...imports].flatMap(([file, targets]) =>
    targets.filter((target) => layerOf(file) < 0 || layerOf(target) < layerOf(file))
      .map((target) => `${relative(LIB, file)} → ${relative(LIB, target)}`)
  );
  assert.deepEqual(wrong, []);
});

Deno.test("no module imports itself by any path, types included", () => {
  const cleared = new Set();
  const visit = (file, path) => {
    assert.ok(!path.includes(file), [...path, file].map((step) => relative(LIB, step)).join(" → "));
    if (cleared.has(file)) return;
    for (const target of imports.get(file) ?? []) visit(target, [...path, file]);
    cleared.add(file);
  };
  for (const file of imports.keys()) visit(file, []);
  assert.ok(cleared.size > 100);
});

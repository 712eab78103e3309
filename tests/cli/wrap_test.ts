import assert from "node:assert/strict";
import { fill, wrap } from "../../lib/cli/terminal.ts";
import { createRandom } from "../../lib/core/random.ts";

Deno.test("wrapped text keeps its words whole and in order, within the width", () => {
  const random = createRandom(1, "wrap");
  const upTo = (most) => 1 + Math.floor(random() * most);
  for (let i = 0; i < 200; i++) {
    const words = Array.from({ length: upTo(40) }, (_, j) => `${j}`.padEnd(upTo(30), "x"));
    const width = 10 + upTo(70);
    const lines = wrap(words.join(" "), width).split("\n");
    assert.deepEqual(lines.flatMap((line) => line.trim().split(" ")), words);
    for (const line of lines) assert.ok(line.length <= width || !line.trim().includes(" "), line);
  }
});

Deno.test("colours take no room, and a metric stays beside its value", () => {
  assert.equal(wrap("\x1b[31merror:\x1b[0m ab cd", 9), "\x1b[31merror:\x1b[0m ab\n  cd");
  assert.equal(
    fill(["Round 1", "loss 0.5", "auc 0.9"], "  ", " ", 22),
    "Round 1  loss 0.5\n auc 0.9",
  );
});

/** Runs the examples of the README and the docs as they are written. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { finished, ROOT, writeTree } from "./support/covey.ts";
import { NO_ADAPTER } from "./support/gpu.ts";
import { clientConfig, run, writeJob } from "./support/jobs.ts";
import { program, testNeeding } from "./support/needs.ts";

const PAGES = [
  "README.md",
  ...[...Deno.readDirSync(join(ROOT, "docs"))].map(({ name }) => `docs/${name}`),
]
  .filter((page) => page.endsWith(".md")).sort();
const MOD = JSON.stringify(pathToFileURL(join(ROOT, "mod.ts")).href);

/** Commands that start this suite or a benchmark, or that the tests of their own area run. */
const ELSEWHERE = /deno task|deno bench|nats-server|run_notebook|VK_ICD_FILENAMES|--python|\.py:/;

function blocks(page, language) {
  const text = Deno.readTextFileSync(join(ROOT, page));
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\`$`, "gm"))].map((match) =>
    match[1]
  );
}

/** A folder that looks like a clone, with the files that the examples call the user's own. */
function userFolder(files = {}) {
  const pixels = Array.from({ length: 64 }, (_, i) => i);
  const visits = Array.from(
    { length: 50 },
    (_, row) => `${pixels.map((i) => i * row % 7)},${row % 2},h${row % 5}`,
  );
  const folder = writeTree({
    "my.onnx": Deno.readFileSync(join(ROOT, "jobs/digits/app/model.onnx")),
    "my.npz": Deno.readFileSync(join(ROOT, "jobs/digits/app/digits.npz")),
    "visits.csv": [`${pixels.map((i) => `p${i}`)},outcome,hospital`, ...visits].join("\n"),
    "cli.ts": `import ${JSON.stringify(pathToFileURL(join(ROOT, "cli.ts")).href)};`,
    "bin/covey": '#!/bin/sh\nexec deno run -A "$COVEY_CLI" "$@"\n',
    ...files,
  });
  Deno.chmodSync(join(folder, "bin/covey"), 0o755);
  Deno.symlinkSync(join(ROOT, "jobs"), join(folder, "jobs"));
  return folder;
}

async function shell(script, cwd) {
  const PATH = [join(cwd, "bin"), dirname(Deno.execPath()), Deno.env.get("PATH")].join(delimiter);
  const env = { ...NO_ADAPTER, PATH, COVEY_CLI: join(ROOT, "cli.ts"), NO_COLOR: "1" };
  const child = new Deno.Command("sh", {
    args: ["-ec", script],
    cwd,
    env,
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const { code, stdout, stderr } = await finished(child);
  assert.equal(code, 0, `${script}\n${stdout}\n${stderr}`);
  return stdout;
}

const needsShell = program("sh", ["-c", ":"]);

for (const page of PAGES) {
  const scripts = blocks(page, "sh").filter((script) => !ELSEWHERE.test(script));
  if (scripts.length === 0) continue;
  testNeeding(needsShell, `the commands of ${page} succeed`, async () => {
    for (const script of scripts) {
      assert.match(await shell(script, userFolder()), /Finished|±|can run/);
    }
  });
}

testNeeding(
  needsShell,
  "the programs of the API and component pages type-check and run",
  async () => {
    const sources = [...blocks("docs/api.md", "ts"), ...blocks("docs/components.md", "ts")];
    const files = sources.map((source, i) => [`example${i}.ts`, source.replace('"./mod.ts"', MOD)]);
    const main = files.map(([name]) => `await import("./${name}");`).join("\n");
    const printed = await shell(
      "deno run -A --check main.ts",
      userFolder({ ...Object.fromEntries(files), "main.ts": main }),
    );
    assert.match(printed, /Float32Array\(2\) \[ 1, 2 \]/);
  },
);

Deno.test("the example components work together in a job", async () => {
  const [trainer, clamp, best] = blocks("docs/components.md", "ts");
  const filters = {
    task_result_filters: [{ tasks: ["train"], filters: [{ path: "clamp.Clamp" }] }],
  };
  const server = { format_version: 2, workflows: [{ path: "best.KeepBest" }] };
  const job = (rate) =>
    writeJob(
      { trainer, clamp, best },
      server,
      clientConfig({ path: "trainer.Trainer", args: { rate } }, filters),
    );
  // At this rate every client overshoots its target by far, up and down in turn.
  assert.deepEqual((await run(job(1000), { inline: true })).values, [1]);
  const [gpu] = blocks("docs/gpu.md", "ts");
  assert.match(
    (await run(writeJob(gpu), { threads: 1 })).logs.map(({ message }) => message).join(),
    /Training on/,
  );
});

Deno.test("every JSON example parses, and every link leads somewhere", () => {
  for (const page of PAGES) {
    for (const json of blocks(page, "json")) JSON.parse(/^\s*"/.test(json) ? `{${json}}` : json);
    for (
      const [, path, anchor] of Deno.readTextFileSync(join(ROOT, page)).matchAll(
        /\]\((?!https:)([^)#]*)#?([^)]*)\)/g,
      )
    ) {
      const target = path ? join(ROOT, dirname(page), path) : join(ROOT, page);
      assert.ok(existsSync(target), `${page} links to ${path}`);
      if (!anchor) continue;
      const headings = Deno.readTextFileSync(target).match(/^#+ .*/gm)
        .map((heading) => heading.toLowerCase().replace(/^#+ |[^\w -]/g, "").replaceAll(" ", "-"));
      assert.ok(headings.includes(anchor), `${page} links to ${path}#${anchor}`);
    }
  }
});

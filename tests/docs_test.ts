/** Runs the examples of the README and the docs. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { covey, finished, readJson, ROOT, writeTree } from "./support/covey.ts";
import { NO_ADAPTER } from "./support/gpu.ts";
import { clientConfig, run, writeJob } from "./support/jobs.ts";
import { nvflare, NVFLARE_PYTHON, posixShell, testNeeding } from "./support/needs.ts";
import { assertTypesCheck } from "./support/types.ts";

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

/** `python` is the one whose environment is active. */
async function shell(script, cwd, python) {
  const tools = [Deno.execPath(), python].filter(Boolean).map((it) => dirname(it));
  const PATH = [join(cwd, "bin"), ...tools, Deno.env.get("PATH")].join(delimiter);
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

const needsShell = posixShell();

/** Pages whose commands build on each other, and quote what they print. */
const WALKS = ["docs/tutorial.md", "docs/from-nvflare.md"];

/** Whether a line begins with the quoted words. Another processor may change decimals a little. */
function beginsLike(line, quoted) {
  const [words, wanted] = [line, quoted].map((it) => it.replaceAll(" *", "").trim().split(/ +/));
  return wanted.every((word, i) =>
    /^\d+\.\d+$/.test(word) ? Math.abs(word - words[i]) <= 0.015 : word === words[i]
  );
}

async function walk(text, python) {
  const cwd = userFolder();
  Deno.removeSync(join(cwd, "jobs"));
  let printed = [];
  for (const [, language, body] of text.matchAll(/^```(\w+)\n([^]*?)^```$/gm)) {
    if (language === "sh") printed = (await shell(body, cwd, python)).split("\n");
    else if (language !== "text") writeTree({ [/^(?:\/\/|#) (.*)/.exec(body)[1]]: body }, cwd);
    else {
      for (const quoted of body.split("\n").filter((line) => line && line !== "...")) {
        assert.ok(printed.some((it) => beginsLike(it, quoted)), [quoted, ...printed].join("\n"));
      }
    }
  }
}

for (const page of WALKS) {
  const [text, withPython] = Deno.readTextFileSync(join(ROOT, page)).split(/^## .*job\.py$/m);
  testNeeding(needsShell, `${page} prints what it quotes, from an empty folder`, () => walk(text));
  if (!withPython) continue;
  testNeeding(
    needsShell ?? nvflare(),
    `the job.py of ${page} prints what it quotes`,
    () => walk(withPython, NVFLARE_PYTHON),
  );
}

Deno.test("the table of settings has each variable of digits, as its help has it", async () => {
  const rows = Deno.readTextFileSync(join(ROOT, "docs/settings.md")).split("\n")
    .map((line) => line.split("|").slice(2, 5).map((cell) => cell.trim().replaceAll("`", "")))
    .filter((cells) => cells.length === 3).slice(2);
  const { stdout } = await covey(["simulate", "digits", "--help"]);
  const entries = stdout.split("The settings of digits")[1].replaceAll(/\n {8}/g, " ")
    .matchAll(/^ {2}(\w+)(?: \(default: (.*)\))?\n {6}(.*)/gm);
  assert.deepEqual(
    [...entries].map(([, name, value = "", meaning]) => [name, value, meaning]),
    rows,
  );
  const variables = ["server", "client"].flatMap((side) =>
    Object.entries(readJson(ROOT, `jobs/digits/app/config/config_fed_${side}.json`))
  ).filter(([name, value]) => name !== "format_version" && !Array.isArray(value));
  assert.deepEqual(
    rows.map(([name, value]) => [name, value]).sort(),
    variables.map(([name, value]) => [name, `${value ?? ""}`]).sort(),
  );
});

Deno.test("the help of another job says what each variable sets", async () => {
  const { code, stdout } = await covey(["check", "hello-numpy-sag", "-h"]);
  assert.match(stdout, /rounds \(default: 3\)\n +Sets workflows\[0\]\.args\.num_rounds\./);
  const unknown = await covey(["simulate", "digit", "--help"]);
  assert.match(unknown.stderr, /settings cannot be listed.*Did you mean "digits"/);
  assert.deepEqual([code, unknown.code], [0, 0]);
});

/** What a command leaves to the job is made small. The pages of `WALKS` run at their full size. */
function shorten(line, command) {
  const rounds = / rounds=/.test(line) ? "" : " --set rounds=2";
  const epochs = / (epochs|local_steps)=/.test(line) ? "" : " --set epochs=1";
  const threads = / -t /.test(line) ? "" : command === "sweep" ? " --inline" : " -t 1";
  return line + rounds + epochs + threads;
}

for (const page of PAGES.filter((page) => !WALKS.includes(page))) {
  const scripts = blocks(page, "sh").filter((script) => !ELSEWHERE.test(script));
  if (scripts.length === 0) continue;
  testNeeding(needsShell, `the commands of ${page} succeed`, async () => {
    for (const script of scripts) {
      const commands = script.replaceAll("\\\n", " ").replaceAll(
        /^covey (simulate|sweep) digits.*/gm,
        shorten,
      );
      assert.match(await shell(commands, userFolder()), /Finished|±|can run/);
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
    await assertTypesCheck(...sources);
    const printed = await shell(
      "deno run -A main.ts",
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
  const [, , , own] = blocks("docs/components.md", "ts");
  const components = [["persistor", "FromOne"], ["aggregator", "MostSteps"]]
    .map(([id, name]) => ({ id, path: `own.${name}` }));
  const rounds = { path: "covey.Rounds", args: { num_rounds: 2 } };
  const adding = `export class Trainer {
    execute({ weights }, { site }) {
      const steps = site === "site-2" ? 10 : 1;
      weights.numpy_key.data[0] += steps;
      return { weights, steps };
    }
  }`;
  const mixed = writeJob(
    { trainer: adding, own: own.replace('"./mod.ts"', MOD) },
    { format_version: 2, workflows: [rounds], components },
  );
  assert.deepEqual((await run(mixed, { inline: true, nClients: 3 })).values, [1 + 2 * 10]);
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

import assert from "node:assert/strict";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { VERSION } from "../../lib/core/version.ts";
import { finished, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";
import { program, testNeeding } from "../support/needs.ts";
import {
  assertNoOnnxRuntime,
  assertRunsHello,
  assertStartsJob,
  assertTrainsDigits,
  denoCache,
  foreignProject,
  needsPosix,
  readTree,
  snapshot,
  start,
  succeed,
} from "./support.ts";

const needsNpm = needsPosix ?? program("npm");
const INSTALL = ["npm", "install", "--prefer-offline", "--no-audit", "--no-fund"];

/** The PATH of a machine that has Node and no Deno. */
async function onlyNode() {
  const folder = scratch();
  symlinkSync((await succeed(["node", "-p", "process.execPath"])).trim(), join(folder, "node"));
  return folder;
}

async function assertWorks(covey, cwd) {
  const cache = await denoCache();
  const options = { cwd, env: { ...cache.env, PATH: await onlyNode() } };
  await assertRunsHello(covey, options);
  assertNoOnnxRuntime(cache);
  await assertStartsJob(covey, options);
  cache.shareNpm();
  await assertTrainsDigits(covey, options);
  assert.equal((await finished(start([...covey, "simulate", "digts"], options))).code, 2);
}

Deno.test("package.json has Covey's version, and npm will not publish it", () => {
  const manifest = readJson(ROOT, "package.json");
  assert.equal(manifest.version, VERSION);
  assert.equal(manifest.private, true);
});

testNeeding(
  needsNpm,
  "a tarball has all of the product, and runs with no install script",
  async () => {
    const [clone, prefix] = [snapshot(), scratch()];
    const product = Object.keys(readTree(clone)).filter((path) =>
      /^(lib|workers|python|jobs)\//.test(path)
    );
    writeTree({ "jobs/digits/simulator_workspace/result.json": {} }, clone);
    const [packed] = JSON.parse(await succeed(["npm", "pack", "--json"], { cwd: clone }));
    assert.deepEqual(
      packed.files.map(({ path }) => path).filter((path) => path !== "README.md").sort(),
      [
        ...product,
        "LICENSE",
        "bin/covey.js",
        "cli.ts",
        "deno.json",
        "deno.lock",
        "mod.ts",
        "package.json",
      ]
        .sort(),
    );
    assert.ok(packed.size < 3e6);

    const tarball = join(clone, packed.filename);
    await succeed([...INSTALL, "--ignore-scripts", "-g", "--prefix", prefix, tarball], {
      cwd: prefix,
    });
    await assertWorks([join(prefix, "bin/covey")], foreignProject());
  },
);

testNeeding(needsNpm ?? program("git"), "a project installs Covey from a git URL", async () => {
  const clone = snapshot();
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"];
  for (const args of [["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]]) {
    await succeed([...git, ...args], { cwd: clone });
  }
  const repository = join(scratch(), "covey");
  Deno.renameSync(clone, repository);
  const cwd = writeTree({ "package.json": { type: "commonjs" } });
  await succeed([...INSTALL, `git+${pathToFileURL(repository)}`], { cwd });
  await assertWorks([join(cwd, "node_modules/.bin/covey")], cwd);
});

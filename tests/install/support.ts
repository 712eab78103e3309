/** Installing Covey into scratch folders, and what every way of installing it has to do. */
import assert from "node:assert/strict";
import { cpSync, readdirSync, rmSync, symlinkSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { finished, readJson, ROOT, scratch, writeTree } from "../support/covey.ts";

export const DENO = Deno.execPath();
export const PATH_WITH_DENO = `${dirname(DENO)}${delimiter}${Deno.env.get("PATH")}`;
export const needsPosix = Deno.build.os === "windows" ? "a POSIX system" : undefined;

const IGNORED = /^(\.git|node_modules|simulator_workspace|__pycache__|\.\w*cache|.*\.tgz)$/;

/** Starts a command. Options are `Deno.Command`'s. */
export function start([program, ...args], options = {}) {
  const env = { NO_COLOR: "1", DENO_NO_UPDATE_CHECK: "1", PATH: PATH_WITH_DENO, ...options.env };
  const stdio = { stdin: "null", stdout: "piped", stderr: "piped" };
  return new Deno.Command(program, { args, ...stdio, ...options, env }).spawn();
}

/** Runs a command that has to succeed, and gives what it printed. */
export async function succeed(words, options) {
  const { code, stdout, stderr } = await finished(start(words, options));
  assert.equal(code, 0, `${words.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

/** What a clone would hold. It needs no git, and has a space in its path. */
export function snapshot() {
  const copy = join(scratch(), "covey clone");
  cpSync(ROOT, copy, { recursive: true, filter: (path) => !IGNORED.test(basename(path)) });
  return copy;
}

/** The bytes of every file below a folder, by relative path. */
export function readTree(folder) {
  const paths = readdirSync(folder, { recursive: true }).sort()
    .filter((path) => Deno.statSync(join(folder, path)).isFile);
  return Object.fromEntries(
    paths.map((path) => [path.replaceAll("\\", "/"), Deno.readFileSync(join(folder, path))]),
  );
}

const SMALL =
  "@bufbuild @nats-io commander csv-parse js-sha256 onnxruntime-common tweetnacl uplot yaml zod"
    .split(" ");
let machineCache;

/**
 * A Deno cache for one test. It starts with only the small packages, so that a download of ONNX
 * Runtime shows. After `shareNpm` it has all of this machine's packages.
 *
 * With `allBut`, a pattern, it also has links to the machine's other packages. That suits commands
 * for which Deno would fetch every package of the lock, or its description, without running it.
 */
export async function denoCache({ allBut } = {}) {
  machineCache ??= JSON.parse(await succeed([DENO, "info", "--json"])).npmCache;
  const dir = scratch();
  const npm = join(dir, "npm");
  Deno.mkdirSync(machineCache, { recursive: true });
  for (const registry of readdirSync(machineCache)) {
    Deno.mkdirSync(join(npm, registry), { recursive: true });
    for (const name of readdirSync(join(machineCache, registry))) {
      const [from, to] = [machineCache, npm].map((root) => join(root, registry, name));
      if (SMALL.includes(name)) cpSync(from, to, { recursive: true });
      else if (allBut && !allBut.test(name)) symlinkSync(from, to, "junction");
    }
  }
  return {
    env: { DENO_DIR: dir },
    packages: () => readdirSync(npm).flatMap((registry) => readdirSync(join(npm, registry))),
    shareNpm() {
      rmSync(npm, { recursive: true, force: true });
      symlinkSync(machineCache, npm, "junction");
    },
  };
}

/** Someone else's project, whose settings and packages would break Covey if it used them. */
export function foreignProject() {
  return writeTree({
    "package.json": { type: "commonjs", dependencies: { zod: "4.6.7" } },
    "deno.json": { nodeModulesDir: "manual", imports: { "node:path": "./missing.ts" } },
    "node_modules/zod/package.json": { name: "zod", version: "4.6.7" },
    "node_modules/zod/index.js": "throw new Error('the wrong zod');",
  });
}

export async function assertRunsHello(covey, options) {
  await succeed([...covey, "simulate", "hello-numpy-sag", "-n", "8", "-t", "8"], options);
  const workspace = join(options.cwd, "simulator_workspace");
  const { numpy_key } = await readWeights(join(workspace, "server/simulate_job/models/server.npy"));
  assert.deepEqual(numpy_key.data, Float32Array.of(4, 5, 6, 7, 8, 9, 10, 11, 12));
  assert.match(Deno.readTextFileSync(join(workspace, "report.html")), /hello-numpy-sag/);
}

export async function assertTrainsDigits(covey, options) {
  await succeed([...covey, "simulate", "digits", "-t", "1", "--set", "rounds=1"], options);
  // Guessing would score 0.1.
  assert.ok(readJson(options.cwd, "simulator_workspace/result.json").metrics.test_accuracy > 0.8);
}

export function assertNoOnnxRuntime(cache) {
  assert.ok(cache.packages().includes("zod"));
  assert.deepEqual(cache.packages().filter((name) => /^onnxruntime-(node|web)$/.test(name)), []);
}

let checkoutStarter;

/**
 * `init` writes the bytes that it writes from the checkout, which init_test.ts puts through Deno's
 * tools, and the commands that it prints run the job.
 */
export async function assertStartsJob(covey, options) {
  if (!checkoutStarter) {
    const dir = scratch();
    await succeed([DENO, "run", "-A", join(ROOT, "cli.ts"), "init", dir]);
    checkoutStarter = readTree(dir);
  }
  const printed = await succeed([...covey, "init", "my job"], options);
  assert.deepEqual(readTree(join(options.cwd, "my job")), checkoutStarter);
  const [enter, simulate] = printed.trimEnd().split("\n").slice(-3);
  await succeed(["/bin/sh", "-c", `${enter} && ${simulate}`], options);
  assert.equal(readJson(options.cwd, "my job/simulator_workspace/result.json").status, "finished");
}

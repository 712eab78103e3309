import assert from "node:assert/strict";
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { LOCK_MARK } from "../../lib/cli/lock_file.ts";
import { namedPackages } from "../../tools/lock.ts";
import { finished, readJson, ROOT, scratch, signalIfRunning, writeTree } from "../support/covey.ts";
import { clusterTest } from "../support/nats.ts";
import { program, succeeds, testNeeding } from "../support/needs.ts";
import { DENO, denoCache, snapshot, start, succeed } from "./support.ts";

const LOCK = Deno.readTextFileSync(join(ROOT, "deno.lock"));
const needsLinux = Deno.build.os === "linux" ? undefined : "Linux";

Deno.test("deno.lock has exactly the packages that the sources name, and all that they need", () => {
  const { generatedBy, specifiers, npm, ...rest } = JSON.parse(LOCK);
  const remedy = "Run: deno task lock";
  assert.deepEqual(Object.keys(specifiers).sort(), namedPackages(), remedy);
  assert.deepEqual([generatedBy, rest], [LOCK_MARK, { version: "5" }], remedy);
  assert.ok(Object.keys(specifiers).some((name) => name.startsWith("npm:onnxruntime-node@")));
  const locked = Object.keys(npm);
  for (const [name, version] of Object.entries(specifiers)) {
    assert.ok(locked.includes(name.slice(4).replace(/[^@]+$/, version)), name);
  }
  for (const [name, { integrity, dependencies = [] }] of Object.entries(npm)) {
    assert.match(integrity, /^sha\d+-/, name);
    for (const needed of dependencies.map((text) => text.replace(/^.*@npm:/, ""))) {
      assert.ok(locked.some((id) => id === needed || id.startsWith(`${needed}@`)), needed);
    }
  }
  assert.doesNotMatch(LOCK, /:\/\//);
});

/** Covey does not use this package directly, so a job that imports it adds to a lock file. */
const OTHER_PACKAGE = "npm:tweetnacl@1.0.3";

function jobImporting(specifier) {
  const job = scratch();
  cpSync(join(ROOT, "jobs/stateful"), job, { recursive: true });
  const source = `import ${JSON.stringify(specifier)};
    export class Trainer { execute({ weights }) { return { weights }; } }`;
  return writeTree({ "app/custom/trainer.ts": source }, job);
}

/** A clone whose lock has a wrong checksum for a package that no install downloads in advance. */
function cloneWithWrongChecksum() {
  const lock = JSON.parse(LOCK);
  const id = Object.keys(lock.npm).find((name) => name.startsWith("fast-check@"));
  lock.npm[id] = { integrity: `sha512-${"A".repeat(86)}==` };
  const text = JSON.stringify(lock);
  return { clone: writeTree({ "deno.lock": text }, snapshot()), text, altered: `npm:${id}` };
}

const cacheWithoutAltered = () => denoCache({ allBut: /^fast-check$/ });

/** `command` gives the words that start Covey from a clone. */
async function assertLocked(command) {
  const { clone, text, altered } = cloneWithWrongChecksum();
  const temporary = scratch();
  const env = { ...(await cacheWithoutAltered()).env, TMPDIR: temporary };
  const covey = [...await command(clone, env), "simulate", ".", "-n", "1"];
  const files = readdirSync(clone);
  await succeed(covey, { cwd: jobImporting(OTHER_PACKAGE), env });
  assert.equal(Deno.readTextFileSync(join(clone, "deno.lock")), text);
  assert.deepEqual([readdirSync(clone), readdirSync(temporary)], [files, []]);
  const { stderr } = await finished(start(covey, { cwd: jobImporting(altered), env }));
  assert.match(stderr, /checksum did not match/);
}

const fromClone = (clone) => [DENO, "run", "-A", join(clone, "cli.ts")];

Deno.test("a clone obeys its lock, and a job's own packages stay out of it", () =>
  assertLocked(fromClone));

testNeeding(
  succeeds("unshare", ["-rm", "true"]) ? undefined : "mount namespaces",
  "so does a read-only clone",
  () =>
    assertLocked((clone) => {
      const script = 'mount --bind -o ro "$0" "$0" && exec "$@"';
      return ["unshare", "-rm", "sh", "-c", script, clone, ...fromClone(clone)];
    }),
);

testNeeding(
  program("node"),
  "so does the npm command",
  () => assertLocked((clone) => ["node", join(clone, "bin/covey.js")]),
);

testNeeding(needsLinux, "so does the command that deno install makes", async () => {
  const root = scratch();
  await assertLocked(async (cwd, env) => {
    const flags = ["-g", "-A", "-n", "covey", "--root", root, "-c", "deno.json"];
    await succeed([DENO, "install", ...flags, "cli.ts"], { cwd, env });
    return [join(root, "bin/covey")];
  });
  assert.equal(readJson(root, "bin/.covey/deno.lock").specifiers[OTHER_PACKAGE], undefined);
});

clusterTest("so do the processes of a cluster worker", async (cluster) => {
  const { clone, text, altered } = cloneWithWrongChecksum();
  const { env } = await cacheWithoutAltered();
  const flags = ["--nats", cluster.url];
  const worker = start([...fromClone(clone), "worker", ...flags, "--cache", scratch()], { env });
  const coordinator = [...fromClone(snapshot()), "simulate", ".", "-n", "1", ...flags];
  // A coordinator would wait for ever for a worker that has ended.
  const stop = new AbortController();
  const { signal } = stop;
  const ended = finished(worker).finally(() => stop.abort());
  try {
    await succeed(coordinator, { cwd: jobImporting(OTHER_PACKAGE), signal });
    assert.equal(Deno.readTextFileSync(join(clone, "deno.lock")), text);
    const { stderr } = await finished(start(coordinator, { cwd: jobImporting(altered), signal }));
    assert.match(stderr, /checksum did not match[^]*happened on the worker/);
  } finally {
    signalIfRunning(worker, "SIGTERM");
    await ended;
  }
});

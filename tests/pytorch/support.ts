import assert from "node:assert/strict";
import { delimiter, dirname, join } from "node:path";
import { covey, finished, ROOT } from "../support/covey.ts";
import { PYTHON, python } from "../support/needs.ts";

export const EXPORTER = python("torch", "onnx", "onnxscript");
export const FIXTURES = join(ROOT, "tests/fixtures/pytorch");

/** Runs Python in a folder, with the package and the fixtures on its path. Gives its output. */
export async function inPython(args, cwd, python = PYTHON) {
  const child = new Deno.Command(python, {
    args: ["-B", ...args],
    cwd,
    env: {
      PATH: [dirname(Deno.execPath()), Deno.env.get("PATH")].join(delimiter),
      PYTHONPATH: [join(ROOT, "python_package"), join(ROOT, "python"), FIXTURES].join(delimiter),
      OMP_NUM_THREADS: "1",
      HF_HUB_OFFLINE: "1",
    },
    stdin: "null",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const { code, stdout, stderr } = await finished(child);
  assert.equal(code, 0, stderr);
  return stdout;
}

/** The command, in a folder that also keeps the exports. */
export function coveyIn(cwd, args, python = PYTHON) {
  const env = { COVEY_EXPORTS: join(cwd, "exports"), OMP_NUM_THREADS: "1" };
  return covey([...args, "--python", python], { cwd, env });
}

export function flagsOf(settings) {
  return Object.entries(settings).flatMap(([name, value]) => ["--set", `${name}=${value}`]);
}

/** Finds out, before a run, which imports of a job's Python code cannot be met. */
import { resolve, sep } from "node:path";
import { InputError } from "../core/errors.ts";
import { searchPath } from "./process.ts";
import { makeScratch, withoutNvflare, writeSources } from "./scratch.ts";
import { SOURCES } from "./sources.ts";

interface Code {
  /** `--python`, which `requirePython` has accepted. */
  python: string;
  customDir: string;
  /** Files that run as programs. */
  scripts?: string[];
  /** Modules that are imported, by name. */
  modules?: string[];
  /** As for a `PythonProcess`. */
  installedNvflare?: boolean;
}

/**
 * Throws an `InputError` that names each import that is sure to fail, in the code or in the job's
 * modules that it imports. None of the code is run. See python/_covey/import_check.py.
 */
export function requireImports(code: Code): void {
  const { python, customDir, scripts = [], modules = [], installedNvflare } = code;
  const folder = makeScratch();
  let printed: string;
  try {
    writeSources(folder, installedNvflare ? withoutNvflare(SOURCES) : SOURCES);
    const order = JSON.stringify({ scripts, modules, folders: [customDir] });
    const { stdout } = new Deno.Command(python.includes(sep) ? resolve(python) : python, {
      args: ["-B", "-m", "_covey.import_check", order],
      cwd: folder,
      env: { PYTHONPATH: searchPath([folder]) },
      stdin: "null",
    }).outputSync();
    printed = new TextDecoder().decode(stdout);
  } finally {
    Deno.removeSync(folder, { recursive: true });
  }
  // Code that the check cannot read is left for the run to judge.
  const problems: string[] = JSON.parse(/^covey:(.*)$/m.exec(printed)?.[1] ?? "[]");
  if (problems.length === 0) return;
  const lines = problems.map((problem) => problem.replace(customDir + sep, `custom${sep}`));
  throw new InputError(["not every import can be met.", ...lines].join("\n    "));
}

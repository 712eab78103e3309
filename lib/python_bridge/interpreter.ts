/** Finds out, before a run, whether the user's Python can do what a job needs. */
import { InputError } from "../core/errors.ts";
import { reasonOf } from "../formats/files.ts";

const REMEDY = "choose another Python with --python.";
/** Prints a line that says what is lacking. Any Python can parse it, and it imports no library. */
const PROBE = `
import os, sys
if sys.version_info < (3, 9):
    lacks = "version %d.%d" % sys.version_info[:2]
else:
    from importlib.util import find_spec
    from shutil import which
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ.get("PATH", os.defpath)
    lacks = " ".join(name for name in sys.argv[2:] if not find_spec(name))
    if sys.argv[1] and not which(sys.argv[1], path=path):
        lacks = "program"
print("\\ncovey:" + lacks)
`;

/**
 * The checks that have passed, so that a job with an app for each of many sites makes each check
 * once.
 */
const passed = new Set<string>();

function ask(python: string, args: string[]): string {
  let output: Deno.CommandOutput;
  try {
    output = new Deno.Command(python, { args: ["-B", "-c", PROBE, ...args], stdin: "null" })
      .outputSync();
  } catch (error) {
    const reason = error instanceof Deno.errors.NotFound
      ? "it was not found"
      : reasonOf(error).split(": ").at(-1);
    throw new InputError(`cannot run ${python}: ${reason}. Install Python, or ${REMEDY}`);
  }
  const decoder = new TextDecoder();
  const lacks = /^covey:(.*)$/m.exec(decoder.decode(output.stdout))?.[1];
  if (lacks !== undefined) return lacks;
  const complaint = decoder.decode(output.stderr).trim().split("\n")[0].slice(0, 200);
  throw new InputError(
    `${python} does not work as Python${complaint && ` (${complaint})`}. Mend it, or ${REMEDY}`,
  );
}

/** Throws an `InputError` unless `python` runs, has the modules, and can find the program. */
export function requirePython(python: string, modules: string[], program = ""): void {
  if (Deno.build.os === "windows") {
    throw new InputError("Python scripts need Linux or macOS, as NVFlare does. Run Covey in WSL.");
  }
  const question = [python, program, ...modules].join("\0");
  if (passed.has(question)) return;
  const lacks = ask(python, [program, ...modules]);
  if (lacks.startsWith("version ")) {
    throw new InputError(
      `${python} is ${lacks}, and 3.9 is the oldest that works. Upgrade, or ${REMEDY}`,
    );
  }
  if (lacks === "program") {
    throw new InputError(`there is no program ${program} to run. Install it, or mend the command.`);
  }
  if (lacks) {
    throw new InputError(
      `${python} has no ${lacks.replaceAll(" ", " and no ")}. ` +
        `Run "${python} -m pip install ${lacks}", or ${REMEDY}`,
    );
  }
  passed.add(question);
}

/** Tests that need more than Deno say so, and are ignored with the reason where it is missing. */

/** The Python that tests run: `COVEY_TEST_PYTHON`, else `python3`. */
export const PYTHON = Deno.env.get("COVEY_TEST_PYTHON") ?? "python3";

/** A Python that has NVFlare installed: `COVEY_TEST_NVFLARE_PYTHON`, else the same one. */
export const NVFLARE_PYTHON = Deno.env.get("COVEY_TEST_NVFLARE_PYTHON") ?? PYTHON;

/** A Python that has Transformers and PEFT: `COVEY_TEST_TRANSFORMERS_PYTHON`, else the same one. */
export const TRANSFORMERS_PYTHON = Deno.env.get("COVEY_TEST_TRANSFORMERS_PYTHON") ?? PYTHON;

export function succeeds(command, args) {
  try {
    return new Deno.Command(command, { args, stdout: "null", stderr: "null" }).outputSync().success;
  } catch {
    return false;
  }
}

/** A need is the reason to ignore a test, or `undefined` when it is met. */
export function python(...modules) {
  return needModules(PYTHON, modules);
}

/** The need for `NVFLARE_PYTHON`, with these modules beside NVFlare. */
export function nvflare(...modules) {
  return needModules(NVFLARE_PYTHON, ["nvflare", ...modules]);
}

export function transformers(...modules) {
  return needModules(TRANSFORMERS_PYTHON, ["transformers", ...modules]);
}

function needModules(interpreter, modules) {
  const code = "import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, sys.argv[1:])))";
  if (succeeds(interpreter, ["-c", code, ...modules])) return undefined;
  return modules.length > 0 ? `Python with ${[...new Set(modules)].join(", ")}` : "Python";
}

export function program(name, args = ["--version"]) {
  return succeeds(name, args) ? undefined : name;
}

export function posixShell() {
  return program("sh", ["-c", ":"]);
}

/** `Deno.test`, ignored if `need` is a reason. With `COVEY_TEST_ALL` set, it fails instead. */
export function testNeeding(need, name, body) {
  if (need === undefined) return Deno.test(name, body);
  Deno.test(`${name} (needs ${need})`, { ignore: !Deno.env.get("COVEY_TEST_ALL") }, () => {
    throw new Error(`${need} is missing`);
  });
}

/** Runs Python code and returns what it printed. */
export async function runPython(code, ...args) {
  const output = await new Deno.Command(PYTHON, { args: ["-c", code, ...args] }).output();
  if (!output.success) throw new Error(new TextDecoder().decode(output.stderr));
  return new TextDecoder().decode(output.stdout);
}

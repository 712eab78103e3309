/** The arguments that NVFlare's executors for scripts share, and the part that all of them become. */
import { basename, dirname, isAbsolute, resolve } from "node:path";
import { z } from "../../deps/zod.ts";
import { InputError } from "../../core/errors.ts";
import { type Part, part } from "../../core/part.ts";
import { SITE_NAME } from "../../core/site_plan.ts";
import type { PythonScript } from "../../components/executors/python_script.ts";
import { statOf } from "../../formats/files.ts";
import {
  type Command,
  entryPointOf,
  fillSecrets,
  missingScript,
  searchScript,
  splitWords,
} from "../../python_bridge/command.ts";
import { requirePython } from "../../python_bridge/interpreter.ts";
import { checked } from "./checked.ts";
import type { Tools } from "./entry.ts";
import { inert } from "./schemas.ts";

type ScriptArgs = ConstructorParameters<typeof PythonScript>[0];

const FORMAT = z.enum(["numpy", "pytorch", "raw", "keras_layer_weights"]);

export const LOCAL_ONLY =
  "a Python script runs only on the machine that has the job and its Python.";

/**
 * A path that contains `{SITE_NAME}` cannot be checked before the site is built, so it is accepted.
 */
function isScript(path: string): boolean {
  return path.includes(SITE_NAME) || !!statOf(path)?.isFile;
}

export function scriptPath(tools: Tools): z.ZodType<string> {
  return z.string().endsWith(".py", "must name a .py file.").transform(checked((name) => {
    const path = tools.input("custom").parse(name);
    const found = isScript(path) ? path : !isAbsolute(name) && searchScript(name, tools.customDir);
    if (!found) throw missingScript(path, tools.customDir);
    return found;
  }));
}

/** The command for an in-process script. NVFlare splits its arguments at spaces, despite quotes. */
export function scriptCommand(path: string, args?: string | null): Command {
  return [null, path, ...args?.match(/\S+/g) ?? []];
}

/** A command as a line or as its words, whose paths start from the app's folder. */
export function commandLine(tools: Tools): z.ZodType<Command> {
  const text = z.union([z.string(), z.array(z.string())], "must be a command, or a list of words.");
  return text.transform(checked((line): Command => {
    const words = Array.isArray(line) ? [...line] : splitWords(line);
    if (!words[0]) throw new InputError("must not be empty.");
    const script = words.findIndex((word) => /^[^-][^=\s]*\.(py|sh)$/.test(word));
    const fromApp = (word: string): string => resolve(dirname(tools.customDir), word);
    if (script >= 0) {
      words[script] = tools.input().parse(fromApp(words[script]));
      if (!isScript(words[script])) throw missingScript(words[script], tools.customDir);
    }
    const [program, ...rest] = words;
    if (/^python(3(\.\d+)?)?$/.test(program)) return [null, ...rest];
    return [program.includes("/") ? fromApp(program) : program, ...rest];
  }));
}

export function sharedArguments(
  tools: Tools,
  format: z.infer<typeof FORMAT>,
  trainWithEvaluation = false,
) {
  return z.strictObject({
    params_exchange_format: FORMAT.default(format),
    server_expected_format: FORMAT.default("numpy"),
    params_transfer_type: z.enum(["FULL", "DIFF"]).default("FULL"),
    train_with_evaluation: z.boolean().default(trainWithEvaluation),
    train_task_name: z.string().min(1).default("train"),
    evaluate_task_name: z.string().min(1).default("validate"),
    submit_model_task_name: z.string().min(1).default("submit_model"),
    ...inert(tools, "memory_gc_rounds", "cuda_empty_cache"),
  });
}

/** Throws an `InputError` if the command is sure to fail for lack of something. */
function requireRunnable(tools: Tools, command: Command, torch: boolean): void {
  const { python, customDir } = tools;
  const [program] = fillSecrets(command);
  // A command that does not start with Python may choose another interpreter, so its packages are
  // not checked.
  if (program !== null) {
    return requirePython(python, [], program.includes(SITE_NAME) ? "" : program);
  }
  requirePython(python, torch ? ["numpy", "torch"] : ["numpy"]);
  const script = entryPointOf(command);
  if (!script) return;
  const scripts = new Set(tools.clients.map((site) => script.replaceAll(SITE_NAME, site)));
  tools.checkLater(async () => {
    const { requireImports }: typeof import("../../python_bridge/import_check.ts") = await import(
      import.meta.resolve("../../python_bridge/import_check.ts")
    );
    requireImports({ python, customDir, scripts: [...scripts] });
  });
}

export function pythonScript(
  tools: Tools,
  a: z.infer<ReturnType<typeof sharedArguments>>,
  own: Pick<ScriptArgs, "command" | "format" | "launcher" | "requiresMetrics">,
): Part {
  const { python, customDir } = tools;
  requireRunnable(tools, own.command, own.format === "pytorch");
  tools.input().parse(customDir);
  const script = own.command.find((word) => word && isAbsolute(word) && /\.(py|sh)$/.test(word));
  return part<typeof PythonScript>("components/executors/python_script.ts", "PythonScript", {
    ...own,
    python,
    name: basename(script ?? "The script"),
    customDir,
    clients: tools.clients.length,
    sendsChange: a.params_transfer_type === "DIFF",
    trainWithEvaluation: a.train_with_evaluation,
    tasks: {
      train: a.train_task_name,
      evaluate: a.evaluate_task_name,
      submit: a.submit_model_task_name,
    },
  });
}

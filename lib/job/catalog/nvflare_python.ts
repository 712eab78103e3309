/** NVFlare's executors for Client API scripts, and the components that go with them. */
import { basename, dirname, isAbsolute, resolve } from "node:path";
import { z } from "../../deps/zod.ts";
import { InputError } from "../../core/errors.ts";
import { type Part, part } from "../../core/part.ts";
import { SITE_NAME } from "../../core/site_plan.ts";
import type { PythonScript } from "../../components/executors/python_script.ts";
import { statOf } from "../../formats/files.ts";
import {
  type Command,
  missingScript,
  searchScript,
  splitWords,
} from "../../python_bridge/command.ts";
import { requirePython } from "../../python_bridge/interpreter.ts";
import type { FedEvents } from "../../components/widgets/fed_events.ts";
import { Findings, Place } from "../findings.ts";
import { checked } from "./checked.ts";
import type { Entry, Tools } from "./entry.ts";
import { NVFLARE_PYTORCH } from "./nvflare_pytorch.ts";
import { APP_COMMON as AC, inert } from "./schemas.ts";

type ScriptArgs = ConstructorParameters<typeof PythonScript>[0];
type Format = "numpy" | "pytorch";

const PT = "nvflare.app_opt.pt";
const LAUNCHER = `${AC}.launchers.subprocess_launcher.SubprocessLauncher`;
const LOCAL_ONLY = "a Python script runs only on the machine that has the job and its Python.";
const FORMAT = z.enum(["numpy", "pytorch", "raw"]);

/** A path with the site's name in it is known only once the site is. */
function isScript(path: string): boolean {
  return path.includes(SITE_NAME) || !!statOf(path)?.isFile;
}

function scriptPath(tools: Tools): z.ZodType<string> {
  return z.string().endsWith(".py", "must name a .py file.").transform(checked((name) => {
    const path = tools.input("custom").parse(name);
    const found = isScript(path) ? path : !isAbsolute(name) && searchScript(name, tools.customDir);
    if (!found) throw missingScript(path, tools.customDir);
    return found;
  }));
}

/** A launcher's command line, whose paths start from the app's folder. */
function commandLine(tools: Tools): z.ZodType<Command> {
  return z.string().transform(checked((line): Command => {
    const words = splitWords(line);
    if (words.length === 0) throw new InputError("must not be empty.");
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

function launcherArguments(tools: Tools) {
  return z.strictObject({
    script: commandLine(tools),
    launch_once: z.boolean().nullable().default(true),
    clean_up_script: z.preprocess((line) => line || null, commandLine(tools).nullable()).optional(),
    shutdown_timeout: z.number().min(0).nullable().default(0),
  });
}

/** The id of a SubprocessLauncher, which only says what to run. */
function launcher(tools: Tools): z.ZodType<z.infer<ReturnType<typeof launcherArguments>>> {
  const remedy = "must be the id of a SubprocessLauncher in components: Covey starts the script.";
  return z.string(remedy).transform(checked((id) => {
    if (![LAUNCHER, "SubprocessLauncher"].includes(tools.pathOf(id) ?? "")) {
      throw new InputError(remedy);
    }
    const findings = new Findings();
    const place = new Place(`the launcher "${id}"`, "args");
    const args = findings.parse(launcherArguments(tools), tools.claim(id)?.args, place);
    findings.throwIfAny();
    return args!;
  }));
}

/** Gives true for NVFlare's own converters between NumPy and PyTorch, which Covey has built in. */
function converter(tools: Tools): z.ZodType<boolean | undefined> {
  return z.string().nullable().transform(checked((id) => {
    if (!id) return false;
    if (/^nvflare\..*\.(NumpyToPT|PTToNumpy)ParamsConverter$/.test(tools.claim(id)?.path ?? "")) {
      return true;
    }
    throw new InputError("Covey cannot run this converter. Convert the params in the script.");
  })).optional();
}

function sharedArguments(tools: Tools, format: Format, trainWithEvaluation = false) {
  return z.strictObject({
    params_exchange_format: FORMAT.default(format),
    server_expected_format: FORMAT.default("numpy"),
    params_transfer_type: z.enum(["FULL", "DIFF"]).default("FULL"),
    from_nvflare_converter_id: converter(tools),
    to_nvflare_converter_id: converter(tools),
    train_with_evaluation: z.boolean().default(trainWithEvaluation),
    train_task_name: z.string().min(1).default("train"),
    evaluate_task_name: z.string().min(1).default("validate"),
    submit_model_task_name: z.string().min(1).default("submit_model"),
    ...inert(tools, "memory_gc_rounds", "cuda_empty_cache"),
  });
}

function pythonScript(
  tools: Tools,
  a: z.infer<ReturnType<typeof sharedArguments>>,
  command: Command,
  launcher?: ScriptArgs["launcher"],
): Part {
  const { python, customDir } = tools;
  const torch = [a.params_exchange_format, a.server_expected_format].includes("pytorch") ||
    !!a.from_nvflare_converter_id;
  const [program] = command;
  // Another program may choose a Python of its own, and what that has is not known.
  if (program === null) requirePython(python, torch ? ["numpy", "torch"] : ["numpy"]);
  else requirePython(python, [], program.includes(SITE_NAME) ? "" : program);
  tools.input().parse(customDir);
  const script = command.find((word) => word && isAbsolute(word) && /\.(py|sh)$/.test(word));
  return part<typeof PythonScript>("components/executors/python_script.ts", "PythonScript", {
    python,
    command,
    name: basename(script ?? "The script"),
    customDir,
    clients: tools.clients.length,
    torch,
    sendsChange: a.params_transfer_type === "DIFF",
    trainWithEvaluation: a.train_with_evaluation,
    tasks: {
      train: a.train_task_name,
      evaluate: a.evaluate_task_name,
      submit: a.submit_model_task_name,
    },
    launcher,
  });
}

function inProcessExecutor(format: Format, ...paths: string[]): Entry {
  return {
    paths,
    kinds: ["executor"],
    localOnly: LOCAL_ONLY,
    args: (tools) =>
      sharedArguments(tools, format, format === "pytorch").extend({
        task_script_path: scriptPath(tools),
        task_script_args: z.string().nullish(),
        ...inert(tools, "task_wait_time", "result_pull_interval", "log_pull_interval"),
      }).transform(checked((a) => {
        // NVFlare splits these at spaces, whatever quotes there are.
        const words = a.task_script_args?.match(/\S+/g) ?? [];
        return pythonScript(tools, a, [null, a.task_script_path, ...words]);
      })),
  };
}

function launcherExecutor(format: Format, ...paths: string[]): Entry {
  return {
    paths,
    kinds: ["executor"],
    localOnly: LOCAL_ONLY,
    args: (tools) =>
      sharedArguments(tools, format).extend({
        launcher_id: launcher(tools),
        pipe_id: z.string().transform((id) => tools.claim(id)).optional(),
        ...inert(
          tools,
          "config_file_name",
          "download_complete_timeout",
          "external_pre_init_timeout",
          "heartbeat_interval",
          "heartbeat_timeout",
          "last_result_transfer_timeout",
          "launch_timeout",
          "max_resends",
          "monitor_interval",
          "peer_read_timeout",
          "read_interval",
          "submit_result_timeout",
          "task_wait_timeout",
          "workers",
        ),
      }).transform(checked(({ launcher_id: launcher, ...a }) =>
        pythonScript(tools, a, launcher.script, {
          once: !!launcher.launch_once,
          shutdownSeconds: launcher.shutdown_timeout ?? 0,
          cleanUp: launcher.clean_up_script ?? undefined,
        })
      )),
  };
}

/** A piece of NVFlare's plumbing, whose work Covey does without being asked. */
function transportComponent(reason: string, ...paths: string[]): Entry[] {
  return paths.map((path) => ({
    paths: [path],
    kinds: ["component"],
    args: (tools) =>
      z.looseObject({}).transform(() => {
        tools.note(`${path.split(".").at(-1)} has no effect: ${reason}.`);
        return part<typeof FedEvents>("components/widgets/fed_events.ts", "FedEvents");
      }),
  }));
}

export const NVFLARE_PYTHON: Entry[] = [
  inProcessExecutor(
    "numpy",
    `${AC}.executors.in_process_client_api_executor.InProcessClientAPIExecutor`,
  ),
  inProcessExecutor("pytorch", `${PT}.in_process_client_api_executor.PTInProcessClientAPIExecutor`),
  launcherExecutor(
    "numpy",
    `${AC}.executors.client_api_launcher_executor.ClientAPILauncherExecutor`,
    `${PT}.client_api_launcher_executor.ClientAPILauncherExecutor`,
  ),
  launcherExecutor("pytorch", `${PT}.client_api_launcher_executor.PTClientAPILauncherExecutor`),
  ...NVFLARE_PYTORCH,
  ...transportComponent("no executor names it as its launcher_id", LAUNCHER),
  ...transportComponent(
    "scripts and their metrics reach Covey on a channel of its own",
    "nvflare.fuel.utils.pipe.cell_pipe.CellPipe",
    "nvflare.fuel.utils.pipe.file_pipe.FilePipe",
    `${AC}.widgets.metric_relay.MetricRelay`,
    `${AC}.widgets.external_configurator.ExternalConfigurator`,
  ),
  ...transportComponent(
    "every site's log is in the workspace",
    `${AC}.logging.job_log_streamer.JobLogStreamer`,
    `${AC}.logging.job_log_receiver.JobLogReceiver`,
  ),
];

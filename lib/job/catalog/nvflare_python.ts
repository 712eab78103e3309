/** NVFlare's executors for Client API scripts, and the components that go with them. */
import { z } from "../../deps/zod.ts";
import { InputError } from "../../core/errors.ts";
import { type Part, part } from "../../core/part.ts";
import type { FedEvents } from "../../components/widgets/fed_events.ts";
import { Findings, Place } from "../findings.ts";
import { checked } from "./checked.ts";
import { refuseArgument } from "./choices.ts";
import type { Entry, Tools } from "./entry.ts";
import { NVFLARE_PYTORCH } from "./nvflare_pytorch.ts";
import { APP_COMMON as AC, inert } from "./schemas.ts";
import {
  commandLine,
  LOCAL_ONLY,
  pythonScript,
  scriptCommand,
  scriptPath,
  sharedArguments,
} from "./script_arguments.ts";

type Format = "numpy" | "pytorch";

const PT = "nvflare.app_opt.pt";
const LAUNCHER = `${AC}.launchers.subprocess_launcher.SubprocessLauncher`;
/** ClientAPIExecutor's default. */
const SHUTDOWN_SECONDS = 30;
const KERAS = "keras_layer_weights";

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

/** The arguments of the executors that NVFlare had before 2.9. */
function olderArguments(tools: Tools, format: Format, trainWithEvaluation = false) {
  return sharedArguments(tools, format, trainWithEvaluation).extend({
    from_nvflare_converter_id: converter(tools),
    to_nvflare_converter_id: converter(tools),
  });
}

function olderFormat(a: z.infer<ReturnType<typeof olderArguments>>): Format | typeof KERAS {
  if (a.params_exchange_format === KERAS) return KERAS;
  const formats = [a.params_exchange_format, a.server_expected_format];
  return formats.includes("pytorch") || a.from_nvflare_converter_id ? "pytorch" : "numpy";
}

/** NVFlare 2.9's one executor for scripts. */
function clientApiExecutor(tools: Tools): z.ZodType<Part> {
  const blankAsAbsent = (text: unknown): unknown => `${text ?? ""}`.trim() ? text : undefined;
  return sharedArguments(tools, "raw").extend({
    execution_mode: z.enum(["in_process", "external_process"], {
      error: 'must be "in_process" or "external_process". Covey starts each script itself.',
    }),
    task_script_path: z.preprocess(blankAsAbsent, scriptPath(tools).optional()),
    task_script_args: z.string().nullish(),
    command: z.preprocess(blankAsAbsent, commandLine(tools).optional()),
    launch_once: z.boolean().default(true),
    shutdown_timeout: z.number().min(0).nullish(),
    ...inert(
      tools,
      "allow_insecure_attach",
      "allow_reconnect",
      "attach_id",
      "attach_timeout",
      "heartbeat_interval",
      "heartbeat_timeout",
      "launch_timeout",
      "result_wait_timeout",
      "stop_grace_period",
      "task_wait_timeout",
    ),
  }).transform((a, context) => {
    const external = a.execution_mode === "external_process";
    const foreign = Object.entries(
      external
        ? { task_script_path: a.task_script_path, task_script_args: a.task_script_args }
        : { command: a.command, launch_once: !a.launch_once, shutdown_timeout: a.shutdown_timeout },
    ).find(([, given]) => given)?.[0];
    const mode = `the execution_mode ${a.execution_mode}`;
    if (foreign) return refuseArgument(context, foreign, `does not go with ${mode}. Remove it.`);
    const command = a.command ??
      (a.task_script_path && scriptCommand(a.task_script_path, a.task_script_args));
    if (command) return { ...a, command, external };
    return refuseArgument(context, external ? "command" : "task_script_path", `${mode} needs it.`);
  }).transform(checked(({ command, external, ...a }) => {
    // "raw" is whatever the server has.
    const format = [a.params_exchange_format, a.server_expected_format].find((it) => it !== "raw");
    return pythonScript(tools, a, {
      command,
      format: format ?? "numpy",
      requiresMetrics: a.train_with_evaluation,
      launcher: external
        ? { once: a.launch_once, shutdownSeconds: a.shutdown_timeout ?? SHUTDOWN_SECONDS }
        : undefined,
    });
  }));
}

function inProcessExecutor(format: Format, ...paths: string[]): Entry {
  return {
    paths,
    kinds: ["executor"],
    localOnly: LOCAL_ONLY,
    args: (tools) =>
      olderArguments(tools, format, format === "pytorch").extend({
        task_script_path: scriptPath(tools),
        task_script_args: z.string().nullish(),
        ...inert(tools, "task_wait_time", "result_pull_interval", "log_pull_interval"),
      }).transform(checked((a) =>
        pythonScript(tools, a, {
          command: scriptCommand(a.task_script_path, a.task_script_args),
          format: olderFormat(a),
        })
      )),
  };
}

function launcherExecutor(format: Format, ...paths: string[]): Entry {
  return {
    paths,
    kinds: ["executor"],
    localOnly: LOCAL_ONLY,
    args: (tools) =>
      olderArguments(tools, format).extend({
        launcher_id: launcher(tools),
        // Early jobs say this of a script that trains, which every script may.
        training: z.literal(true).optional(),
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
        pythonScript(tools, a, {
          command: launcher.script,
          format: olderFormat(a),
          launcher: {
            once: !!launcher.launch_once,
            shutdownSeconds: launcher.shutdown_timeout ?? 0,
            cleanUp: launcher.clean_up_script ?? undefined,
          },
        })
      )),
  };
}

/**
 * Entries for NVFlare's components that carry tasks, metrics or logs. Covey does that work itself,
 * so they do nothing.
 */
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
  {
    paths: [`${AC}.executors.client_api_executor.ClientAPIExecutor`],
    kinds: ["executor"],
    localOnly: LOCAL_ONLY,
    args: clientApiExecutor,
  },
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
    "Covey moves tensors in its own way",
    "nvflare.app_opt.tensor_stream.client.TensorClientStreamer",
    "nvflare.app_opt.tensor_stream.server.TensorServerStreamer",
    `${AC}.widgets.decomposer_reg.DecomposerRegister`,
  ),
  ...transportComponent(
    "every site's log is in the workspace",
    `${AC}.logging.job_log_streamer.JobLogStreamer`,
    `${AC}.logging.job_log_receiver.JobLogReceiver`,
  ),
];

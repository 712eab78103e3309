/** Jobs that run a Python script. */
import { PYTHON, python } from "../support/needs.ts";
import { writeTree } from "../support/covey.ts";
import { run } from "../support/jobs.ts";

export const NUMPY = python("numpy");

/** A script whose loop runs `body`, which sees `model`, `w` (its array) and `n` (the site's number). */
export function script(
  body = "",
  { before = "", after = "", send = "params={'numpy_key': w}" } = {},
) {
  const indented = body.split("\n").map((line) => `    ${line}`).join("\n");
  return `import os, random, sys, time
import numpy as np
import nvflare.client as flare
flare.init()
n = int(flare.get_site_name()[5:])
${before}
while flare.is_running():
    model = flare.receive()
    w = model.params["numpy_key"]
${indented}
    flare.send(flare.FLModel(${send}))
${after}
`;
}

export function inProcess(args = {}, name = "InProcessClientAPIExecutor") {
  return { executor: { name, args: { task_script_path: "client.py", ...args } }, components: [] };
}

/** NVFlare 2.9's executor, in process unless `args` has a command. */
export function clientApi(args = {}) {
  const mode = args.command
    ? { execution_mode: "external_process" }
    : { execution_mode: "in_process", task_script_path: "client.py" };
  const path = "nvflare.app_common.executors.client_api_executor.ClientAPIExecutor";
  return { executor: { path, args: { ...mode, ...args } }, components: [] };
}

export function launched(launcher = {}, args = {}) {
  return {
    executor: {
      name: "ClientAPILauncherExecutor",
      args: { launcher_id: "launcher", pipe_id: "pipe", ...args },
    },
    components: [
      {
        id: "launcher",
        path: "nvflare.app_common.launchers.subprocess_launcher.SubprocessLauncher",
        args: { script: "python3 -u custom/client.py", ...launcher },
      },
      { id: "pipe", path: "nvflare.fuel.utils.pipe.cell_pipe.CellPipe", args: { mode: "PASSIVE" } },
    ],
  };
}

export function fedAvg(args = {}) {
  return { name: "FedAvg", args: { num_clients: 100, num_rounds: 2, ...args } };
}

/** A bare app folder: by default FedAvg for two rounds over one float32 zero. */
export function pythonJob(source, {
  client = inProcess(),
  workflows = [fedAvg()],
  persistor = { name: "NPModelPersistor", args: { model: [0] } },
  components = [],
  files = {},
} = {}) {
  return writeTree({
    "config/config_fed_server.json": {
      format_version: 2,
      workflows,
      components: [...persistor ? [{ id: "persistor", ...persistor }] : [], ...components],
    },
    "config/config_fed_client.json": {
      format_version: 2,
      executors: [{ tasks: ["*"], executor: client.executor }],
      components: client.components,
    },
    "custom/client.py": source,
    ...files,
  });
}

/** Runs a job, by default with one client. `printed(site)` gives that site's output. */
export async function runScript(job, options = {}) {
  const result = await run(job, { python: PYTHON, nClients: 1, aggregate: "cpu", ...options });
  const printed = (site = "site-1") =>
    result.logs.filter((entry) => entry.site === site).map((entry) => entry.message);
  return { ...result, printed };
}

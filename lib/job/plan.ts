/** From a job, as a folder or an object, to one validated plan. Nothing is written. */
import { join, resolve } from "node:path";
import type { Executor } from "../core/client.ts";
import { isBuiltin } from "../core/part.ts";
import { type ClientPlan, type ServerPlan, SITE_NAME } from "../core/site_plan.ts";
import { RUN_FOLDER } from "../formats/files.ts";
import { findExecutor, noExecutor } from "../pools/routing.ts";
import { isBundled } from "./bundled.ts";
import type { Lifetime } from "./check_classes.ts";
import { connectHalves } from "./client_halves.ts";
import { chooseClients, type ClientChoice } from "./clients.ts";
import { collusionOf } from "./collusion.ts";
import type { JobDefinition } from "./definition.ts";
import { withDottedSettings } from "./dotted_settings.ts";
import { Findings } from "./findings.ts";
import { type ConfigFile, readJobDefinition, readJobFolder } from "./folder.ts";
import type { PythonClasses } from "./python_classes.ts";
import { locateJob } from "./locate.ts";
import { Settings, type SettingsSource } from "./settings.ts";
import { planClient, planServer } from "./site_config.ts";
import type { JobContext } from "./specs.ts";
import { declareUnusedParts } from "./unused_parts.ts";
import { checkOverrides, resolveVariables } from "./variables.ts";

const PYTHON_SCRIPT = "components/executors/python_script.ts";

export interface PlanOptions extends ClientChoice, Lifetime {
  job: string | JobDefinition;
  /** Absolute. */
  workspace: string;
  set?: Record<string, unknown>;
  python?: string;
  executor?: Executor | (new (args: never) => Executor);
}

export interface Plan {
  name: string;
  clients: string[];
  server: ServerPlan;
  /** The apps of the clients that take part. */
  apps: ClientPlan[];
  /** A client's place in `apps`. */
  appOf(site: string): number;
  /** The top-level variables that have an effect, resolved. A run may find more that have none. */
  readonly settings: Record<string, unknown>;
  /** Where the run declares those. */
  usage: Settings;
  /** The configs that the plan was made from, resolved: the server's, then one for each app. */
  configs: ConfigFile[];
  /** The files and folders that the run reads, absolute. */
  inputs: string[];
  /** The reasons why clients cannot run on another machine. */
  localOnly: string[];
  /** Whether any client runs a Python script or Python classes. */
  runsScripts: boolean;
  /** Present if the job has Python classes. */
  pythonClasses?: PythonClasses;
  warnings: string[];
  notes: string[];
}

function systemVariables(
  { folder }: ConfigFile,
  site: string,
  workspace: string,
): Record<string, unknown> {
  return {
    JOB_ID: RUN_FOLDER,
    SITE_NAME: site,
    WORKSPACE: join(workspace, site),
    SECURE_MODE: false,
    JOB_CUSTOM_DIR: join(folder, "custom"),
    JOB_CONFIG_DIR: join(folder, "config"),
    // NVFlare's addresses. A simulation has no network.
    ROOT_URL: "",
    CP_URL: "",
    RELAY_URL: "",
  };
}

/**
 * Checks that each client has an executor for the tasks of the built-in workflows, whose arguments
 * name those tasks.
 */
function checkTasks(
  { server, apps, appOf }: Pick<Plan, "server" | "apps" | "appOf">,
  findings: Findings,
): void {
  for (const { workflow } of server.workflows.filter(({ workflow }) => isBuiltin(workflow))) {
    const { task, submitTask, targets, order } = workflow.args;
    const sites = [targets, order].find(Array.isArray);
    for (const app of sites?.map((site) => apps[appOf(site)]) ?? apps) {
      for (const name of [task, submitTask]) {
        if (typeof name === "string" && !findExecutor(app, name)) {
          findings.problems.add(noExecutor(app, name).message);
        }
      }
    }
  }
}

/** Throws one `InputError` that lists every problem of the job. */
export async function planJob(options: PlanOptions): Promise<Plan> {
  const { job, workspace, set = {}, python = "python3", executor } = options;
  const findings = new Findings();
  const folder = typeof job === "string" ? await locateJob(job) : undefined;
  const source = typeof job === "string"
    ? await readJobFolder(folder!, set, findings)
    : readJobDefinition(job);
  const clients = chooseClients(source, options);
  source.server = withDottedSettings(source.server, set);
  for (const app of source.apps) app.config = withDottedSettings(app.config, set);
  checkOverrides(
    set,
    [source.server, ...source.apps.map((app) => app.config)].map((c) => c.values),
  );

  const configs: SettingsSource["configs"] = [];
  const resolved = (config: ConfigFile, site: string): ConfigFile => {
    const system = systemVariables(config, site, workspace);
    const values = resolveVariables(config.values, set, system, config.place, findings);
    if (executor && site !== "server") {
      values.executors = [{ tasks: ["*"], executor }];
      const reason = "the option executor replaces the job's executors";
      findings.unused.set(`${config.place.at("executors")}`, { reason, concern: "routine" });
    }
    configs.push({ written: config, resolved: { ...config, values } });
    return configs.at(-1)!.resolved;
  };
  const typed = new Set(Object.values(set));
  const context: JobContext = {
    findings,
    name: source.name,
    clients,
    python,
    typed,
    inputs: new Set(),
    localOnly: new Set(),
    hosted: [],
  };
  const server = planServer(resolved(source.server, "server"), context);
  const chosen = source.apps.some((app) => app.sites) ? new Set(clients) : undefined;
  const used = source.apps.filter(({ sites }) => sites?.some((site) => chosen?.has(site)) ?? true);
  const apps = used.map(({ config }) => planClient(resolved(config, SITE_NAME), context));
  const appBySite = new Map(
    used.flatMap(({ sites = [] }, app) => sites.map((site) => [site, app] as const)),
  );
  const appOf = (site: string): number => appBySite.get(site) ?? 0;
  await findings.finish();
  let pythonClasses: PythonClasses | undefined;
  if (context.hosted.length > 0) {
    const { planClasses }: typeof import("./python_classes.ts") = await import(
      import.meta.resolve("./python_classes.ts")
    );
    pythonClasses = await planClasses({ apps, appOf }, context, options);
  }
  if (findings.problems.size === 0) checkTasks({ server, apps, appOf }, findings);
  findings.throwIfAny();
  connectHalves(server, apps);
  server.parts.push(...collusionOf(apps));

  const bundled = folder !== undefined && await isBundled(resolve(folder));
  const usage = new Settings({ configs, set, bundled });
  for (const [place, unused] of findings.unused) usage.declare(place, unused);
  if (!pythonClasses) declareUnusedParts({ server, apps }, usage);
  const notices = usage.takeNotices();

  const scripts = apps.flatMap(({ parts }) => parts.filter((it) => it.module === PYTHON_SCRIPT));
  const relaysMeta = server.workflows.some(({ workflow }) => workflow.args.relaysMeta);
  for (const { args } of scripts) args.metaReturns = !!pythonClasses || relaysMeta;
  if (scripts.length > 0 && options.cleanup) {
    const { forkScripts }: typeof import("./forked_scripts.ts") = await import(
      import.meta.resolve("./forked_scripts.ts")
    );
    await forkScripts(scripts, clients, options);
  }

  return {
    name: source.name,
    clients,
    server,
    apps,
    appOf,
    get settings() {
      return usage.effective;
    },
    usage,
    configs: configs.map(({ resolved }) => resolved),
    inputs: [...context.inputs],
    localOnly: [...context.localOnly],
    pythonClasses,
    runsScripts: !!pythonClasses?.onClients || scripts.length > 0,
    warnings: [...findings.warnings, ...notices],
    notes: [...findings.notes],
  };
}

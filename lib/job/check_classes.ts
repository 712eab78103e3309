/** Has Python import and check a job's Python classes, before anything is written. */
import { join } from "node:path";
import { InputError, messageOf } from "../core/errors.ts";
import { createLog, LEVELS } from "../core/log.ts";
import { startForkServer } from "../python_bridge/fork_server.ts";
import { hostLaunch, HostProcess } from "../python_bridge/host_process.ts";
import { requirePython } from "../python_bridge/interpreter.ts";
import { type Findings, Place } from "./findings.ts";
import type { HostedSite } from "./hosted_site.ts";
import { explainMissingClass, explainMissingNvflare } from "./unknown_class.ts";

/** The releases of NVFlare whose classes Covey is tested with. */
const TESTED = ["2.8", "2.9"];
/** Importing a large library from a cold disk takes long, but not this long. */
const IMPORTING_SECONDS = 600;

/** What every host imports. Forking them from one process saves each about half a second. */
const PRELOADED = [
  "numpy.random",
  "nvflare.apis.impl.task_controller",
  "nvflare.app_common.aggregators.model_aggregator",
  "nvflare.app_common.decomposers.numpy_decomposers",
  "nvflare.private.fed.client.client_runner",
  "nvflare.private.fed.server.server_runner",
];

export interface Lifetime {
  signal?: AbortSignal;
  /** Takes what must last until the run is over. Without it, the plan cannot be run. */
  cleanup?: AsyncDisposableStack;
  /** `-gpu`. */
  gpu?: unknown;
}

/** What _covey/host/check.py found in one config. */
interface Verdict {
  problems: { key: string; message: string; notFound?: boolean }[];
  warnings: { key: string; message: string }[];
  peers: boolean;
}

/** Why this Python cannot host NVFlare's classes, if it cannot. */
function lackOf(python: string): string | undefined {
  try {
    requirePython(python, ["nvflare"]);
  } catch (error) {
    if (error instanceof InputError) return error.message;
    throw error;
  }
}

async function ask(
  sites: HostedSite[],
  stop?: AbortSignal,
): Promise<{ version: string; verdicts: Verdict[] }> {
  const configs = sites.map((site) => site.config);
  const timeout = AbortSignal.timeout(IMPORTING_SECONDS * 1000);
  const process = new HostProcess({
    config: configs[0],
    role: "check",
    seed: 0,
    // What a module prints as it loads will be in the site's log.
    log: createLog(LEVELS.INFO, () => {}),
    signal: AbortSignal.any([timeout, ...stop ? [stop] : []]),
  });
  try {
    return await process.call("check", { configs });
  } catch (error) {
    stop?.throwIfAborted();
    const reason = timeout.aborted ? `It took more than ${IMPORTING_SECONDS} s.` : messageOf(error);
    throw new InputError(`Cannot import the job's Python classes. ${reason}`);
  } finally {
    await process.kill();
  }
}

/** Adds to `findings`, and marks the configs as having `peers` if any client's class is one. */
export async function checkClasses(
  sites: HostedSite[],
  findings: Findings,
  { signal, cleanup, gpu }: Lifetime,
): Promise<void> {
  const { python } = sites[0].config;
  const lack = lackOf(python);
  if (lack) {
    for (const { classes, config } of sites) {
      for (const { place, path, kinds } of classes.filter(({ builtin }) => !builtin)) {
        const customDir = join(config.app, "custom");
        findings.problem(place.at("path"), explainMissingNvflare(path!, kinds[0], customDir));
      }
    }
    findings.problems.add(`Python classes run on NVFlare, but ${lack}`);
    return;
  }
  const server = await startForkServer(hostLaunch(sites[0].config, "check"), PRELOADED);
  await using ownCleanup = new AsyncDisposableStack();
  (cleanup?.disposed === false ? cleanup : ownCleanup).use(server);
  for (const { config } of sites) config.forkServer = server?.folder;
  const client = sites.find(({ config }) => config.side === "client");
  // Without a run, or with other variables for each GPU group, it would be of no use.
  if (client && cleanup && !gpu) await server?.prepare(hostLaunch(client.config, "client"));
  const { version, verdicts } = await ask(sites, signal);
  if (!TESTED.some((tested) => version.startsWith(`${tested}.`))) {
    findings.warnings.add(
      `${python} has NVFlare ${version}, and Covey is tested with ${TESTED.join(" and ")}. ` +
        "If its classes fail, install one of those.",
    );
  }
  sites.forEach(({ classes, config, host }, i) => {
    config.peers = verdicts.some(({ peers }) => peers);
    for (const { key, message, notFound } of verdicts[i].problems) {
      const member = notFound && classes.find((member) => member.key === key);
      const hint = member && explainMissingClass(member.path!, member.kinds[0], config.app);
      findings.problem(new Place(host.origin!, key), hint ? `${message} ${hint}` : message);
    }
    for (const { key, message } of verdicts[i].warnings) {
      findings.warn(new Place(host.origin!, key), message);
    }
  });
}

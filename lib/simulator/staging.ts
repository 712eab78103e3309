/** Everything that happens before the workspace is touched. An error here has written nothing. */
import { basename, resolve } from "node:path";
import { type Backend, openBackend } from "../aggregation/kernels/backend.ts";
import { ONNX_TRAINER } from "../algorithms/halves/protocol.ts";
import { partsIn, type SiteComponents } from "../core/build.ts";
import { InputError } from "../core/errors.ts";
import { isBuiltin } from "../core/part.ts";
import type { Log } from "../core/task.ts";
import { type Plan, planJob } from "../job/plan.ts";
import type { Pool, PoolEvents, Setup, WorkerAssignment } from "../pools/pool.ts";
import { WorkerPool } from "../pools/workers.ts";
import { checkDebugPorts } from "../python_bridge/debuggers.ts";
import { CheckpointReader } from "../workspace/checkpoints.ts";
import type { LogWriter } from "../workspace/log_writer.ts";
import type { SimulateOptions } from "./options.ts";
import { assignWorkers, holdBackThreads } from "./worker_assignment.ts";
import { prepareServer } from "./server_components.ts";
import type { Supervisor } from "./supervisor.ts";

const DEFAULT_WORKSPACE = "simulator_workspace";
const DEFAULT_TASK_TIMEOUT = 3600;
/** Loading data and models may be slower than any task. */
const LEAST_PREPARING_SECONDS = 30;

/** A run that is ready to start. */
export interface StagedRun {
  plan: Plan;
  setup: Setup;
  assignment: WorkerAssignment;
  pool: Pool;
  backend: Backend;
  assembly: SiteComponents;
  /** Whether any of the server's components is the user's. */
  ownServerCode: boolean;
  /** It may hold the checkpoint already. */
  checkpointReader: CheckpointReader;
}

export interface RunServices {
  supervisor: Supervisor;
  logWriter: LogWriter;
  log: Log;
  /** Takes what must be closed when the run is over. */
  cleanup: AsyncDisposableStack;
  /**
   * Called if the calling thread may be kept busy, by users' code or by their data. `timeout` is the
   * seconds after which that is a hang, or 0.
   */
  onBusyThread?(timeout: number): void;
  /** Set when no task will run, so that one worker is enough. */
  checksOnly?: boolean;
}

function runsInline(plan: Plan, { inline }: SimulateOptions): boolean {
  const live = [...partsIn(plan.apps.map((app) => app.parts))].find((part) => part.live);
  if (live && inline === false) {
    throw new InputError(
      `${live.origin}: ${live.name} exists only in this thread. Use inline, or move it to a file in custom/.`,
    );
  }
  return inline ?? !!live;
}

/** Refuses what cannot move to another machine. */
function checkPortable(plan: Plan, inline: boolean, { gpu }: SimulateOptions): void {
  const reasons = [...plan.localOnly];
  if (inline) {
    reasons.push(
      "inline clients, and components defined in the calling program, exist only in this process.",
    );
  }
  if (gpu) reasons.push("-gpu names adapters of this machine. Give it to each worker instead.");
  if (reasons.length === 0) return;
  throw new InputError(["The clients cannot run on a cluster:", ...reasons].join("\n  "));
}

async function openWorkers(
  { plan, setup, assignment }: Pick<StagedRun, "plan" | "setup" | "assignment">,
  events: PoolEvents,
): Promise<Pool> {
  const parts = [...partsIn(plan.apps.map((app) => app.parts))];
  const needsOwnThreads = !parts.every(isBuiltin) || plan.runsScripts || plan.pythonClasses ||
    assignment.slots.some(({ gpuIds }) => gpuIds.length > 0);
  if (needsOwnThreads) return new WorkerPool(setup, assignment, events);
  const trains = parts.some(({ module }) => module === ONNX_TRAINER);
  if (trains) return new WorkerPool(setup, holdBackThreads(assignment), events);
  const { DeferredWorkers }: typeof import("../pools/deferred_workers.ts") = await import(
    import.meta.resolve("../pools/deferred_workers.ts")
  );
  return new DeferredWorkers(setup, holdBackThreads(assignment), events);
}

async function openPool(
  { plan, setup, assignment }: Pick<StagedRun, "plan" | "setup" | "assignment">,
  inline: boolean,
  options: SimulateOptions,
  events: PoolEvents,
): Promise<Pool> {
  const { nats } = options;
  if (nats) {
    checkPortable(plan, inline, options);
    const { openClusterPool }: typeof import("../pools/cluster/pool.ts") = await import(
      import.meta.resolve("../pools/cluster/pool.ts")
    );
    const jobFiles = {
      folders: plan.configs.slice(1).map((config) => config.folder),
      inputs: plan.inputs,
    };
    return openClusterPool(
      typeof nats === "string" ? { url: nats } : nats,
      jobFiles,
      setup,
      events,
    );
  }
  if (!inline) return await openWorkers({ plan, setup, assignment }, events);
  const { InlinePool }: typeof import("../pools/inline.ts") = await import(
    import.meta.resolve("../pools/inline.ts")
  );
  return new InlinePool(setup, assignment, events);
}

export async function stage(options: SimulateOptions, services: RunServices): Promise<StagedRun> {
  const { supervisor, logWriter, log, cleanup } = services;
  const { seed = 0, aggregate = "auto" } = options;
  const workspace = resolve(options.workspace ?? DEFAULT_WORKSPACE);
  const plan = await supervisor.during(planJob({ ...options, workspace, cleanup }));
  for (const warning of plan.warnings) log.warn(warning);
  for (const note of plan.notes) log(note);

  const classes = plan.pythonClasses;
  if (options.resume && classes?.notResumable) {
    throw new InputError(`${classes.notResumable} Leave out --resume to run the job again.`);
  }

  if (plan.runsScripts || classes) {
    checkDebugPorts(plan.clients);
    supervisor.followDebuggers();
  }
  const inline = runsInline(plan, options);
  if (options.nats && options.threads) {
    log.warn("-t has no effect with --nats. Give it to each worker.");
  }
  const assignment = await assignWorkers(
    plan.clients.length,
    options.nats ? {} : options,
    log,
    plan.runsScripts,
    classes?.peers ? "their classes exchange messages outside tasks" : undefined,
  );
  if (classes?.peers) {
    // One peer's task may wait for another's, so each needs a thread of its own.
    assignment.slots = plan.clients.map((_, i) => assignment.slots[i % assignment.slots.length]);
  }
  if (services.checksOnly && !options.gpu) assignment.slots.length = 1;
  // Inline clients have no time limit by default, since they may be stopped at a breakpoint.
  const taskTimeout = options.taskTimeout ?? (inline ? 0 : DEFAULT_TASK_TIMEOUT);
  const stopsBusyLoops = !!options.taskTimeout;
  const setup: Setup = {
    apps: plan.apps,
    seed,
    workspace,
    logLevel: logWriter.level,
    taskTimeout,
    stopsBusyLoops,
  };
  const runsInThisThread = ![...partsIn(plan.server.parts)].every(isBuiltin);
  const ownServerCode = runsInThisThread || !!classes?.onServer;
  if (inline || runsInThisThread) services.onBusyThread?.(taskTimeout);
  else if (plan.inputs.some((path) => basename(path) !== "custom")) services.onBusyThread?.(0);

  const pool = await openPool({ plan, setup, assignment }, inline, options, {
    log: (entry) => logWriter.add(entry),
    fail: supervisor.fail,
  });
  cleanup.defer(() => pool.close());
  if (runsInThisThread) supervisor.trapEscapes();
  const shared = new Map<string, unknown>();
  const share = (key: string, value: unknown): void => void shared.set(key, value);
  const checkpointReader = new CheckpointReader();
  const resumedTensors = (): string[] => {
    const snapshot = options.resume ? checkpointReader.peek(workspace) : undefined;
    return Object.keys(snapshot?.weights ?? {});
  };
  let preparing = ownServerCode;
  supervisor.watch(
    taskTimeout && Math.max(taskTimeout, LEAST_PREPARING_SECONDS),
    () => preparing ? 0 : performance.now(),
  );
  const [assembly] = await supervisor.during(Promise.all([
    prepareServer(
      plan,
      { clients: plan.clients, seed, log, share, signal: supervisor.signal, resumedTensors },
      stopsBusyLoops ? taskTimeout : 0,
    )
      .finally(() => preparing = false),
    pool.start(),
  ]));
  if (shared.size > 0) await supervisor.during(Promise.resolve(pool.share(shared)));

  const backend = await openBackend(aggregate);
  cleanup.defer(() => backend.close());

  if (!services.checksOnly) {
    (backend.fellBack ? log.warn : log.info)(`Aggregation: ${backend.description}`);
  }
  return { plan, setup, assignment, pool, backend, assembly, ownServerCode, checkpointReader };
}

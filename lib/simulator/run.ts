/** One run from beginning to end: stage it, take the workspace, run the workflows, leave a record. */
import { CoveyError, explain, messageOf, RunError } from "../core/errors.ts";
import { settlesWithin } from "../core/guard.ts";
import { CONSOLE, LEVELS, type LogEntry, plural } from "../core/log.ts";
import { labelOf } from "../core/part.ts";
import { type RunRecord, WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Workflow } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import { lstatOf } from "../formats/entries.ts";
import { writeAtomic } from "../formats/files.ts";
import type { Plan } from "../job/plan.ts";
import { Checkpoints } from "../workspace/checkpoints.ts";
import { commandFor } from "./command.ts";
import { Dispatcher } from "./dispatcher.ts";
import { fingerprint } from "../workspace/fingerprint.ts";
import { inputTest } from "../workspace/inputs.ts";
import { findResumePoint } from "../workspace/resume.ts";
import { originOf } from "../workspace/same_run.ts";
import { MetricsWriter } from "../workspace/metrics_writer.ts";
import { LogWriter } from "../workspace/log_writer.ts";
import { checkOptions, type SimulateOptions } from "./options.ts";
import { ClientStates } from "./client_states.ts";
import { Server } from "./server.ts";
import { type RunServices, stage, type StagedRun } from "./staging.ts";
import { Supervisor } from "./supervisor.ts";
import { Workspace } from "../workspace/workspace.ts";

/** After a failure, tasks under way get this long to end, so that their clients can get END_RUN. */
const DRAINING_MS = 2000;

/** How a run that got as far as its workspace ended. */
export interface Ending {
  record: RunRecord;
  /** Absolute. */
  workspace: string;
  weights: Weights;
  /** Whether `--resume` could go on with it. */
  resumable: boolean;
  /** Why the run did not finish. */
  error?: unknown;
}

export interface RunHooks extends Pick<RunServices, "onBusyThread"> {
  /** Whether the options' callbacks are a user's, which might read the run's files. */
  callerWatches?: boolean;
  /** Called while the workspace is still the run's own. */
  onEnd?(ending: Ending): void | Promise<void>;
}

function printWarning({ level, site, source, message }: LogEntry): void {
  if (source === CONSOLE) console[level === "INFO" ? "log" : "error"]("%s", message);
  else if (LEVELS[level] >= LEVELS.WARNING) {
    console.warn("%s", site === "server" ? message : `${site}: ${message}`);
  }
}

class Run {
  readonly #services: RunServices;
  readonly #options: SimulateOptions;
  readonly #began = performance.now();
  /** The component that the server's log names as the source of its next lines. */
  #source = "SimulatorRunner";

  constructor(
    options: SimulateOptions,
    supervisor: Supervisor,
    cleanup: AsyncDisposableStack,
    private readonly hooks: RunHooks,
  ) {
    this.#options = options;
    const logWriter = new LogWriter(
      LEVELS[options.verbose ? "DEBUG" : "INFO"],
      options.onLog ?? printWarning,
      supervisor.fail,
    );
    const log = logWriter.serverLog(() => this.#source);
    this.#services = { supervisor, logWriter, log, cleanup, onBusyThread: hooks.onBusyThread };
  }

  async perform(): Promise<Ending> {
    const { supervisor, logWriter, log } = this.#services;
    await using cleanup = this.#services.cleanup;
    const staged = await stage(this.#options, this.#services);
    const { plan, setup: { seed, workspace: root }, pool, backend, assembly } = staged;
    const job = fingerprint(plan, { seed, aggregate: backend.name, workspace: root });
    const origin = await originOf(plan, this.#options.set, root);
    supervisor.signal.throwIfAborted();

    using workspace = new Workspace(root, plan.clients, log);
    const checkpoints = new Checkpoints(root, origin, staged.checkpointReader);
    const askedToResume = !!this.#options.resume;
    const isInput = inputTest(plan, root);
    const resume = askedToResume
      ? findResumePoint(workspace, checkpoints, { job, origin }, isInput, log)
      : undefined;
    workspace.begin({ askedToResume, resumedRounds: resume?.journal.totals.rounds, isInput });
    if (resume) {
      log.warn(`Resuming after round ${resume.round}.`);
      if (plan.runsScripts || plan.pythonClasses) {
        log.warn(
          `Python ${plan.runsScripts ? "clients" : "classes"} start afresh: ` +
            "what they kept in Python's memory is lost, so the " +
            "model may differ from that of a run without a break.",
        );
      }
    } else if (askedToResume) {
      log.warn("There is no checkpoint yet, so the run starts from the beginning.");
    }
    logWriter.open(root);
    log(`Running ${plan.name} with ${plural(plan.clients.length, "client")} and seed ${seed}.`);

    const metricsWriter = new MetricsWriter(root);
    const dispatcher = new Dispatcher(pool, new ClientStates(plan), supervisor.signal);
    const { signal } = supervisor;
    const { onProgress } = this.#options;
    const server = new Server({
      plan: plan.server,
      assembly,
      seed,
      log,
      signal,
      workspace,
      backend,
      pool,
      dispatcher,
      metricsWriter,
      checkpoints,
      job,
      resume,
      callerWatches: !!this.hooks.callerWatches || !!plan.pythonClasses?.onServer,
      onProgress,
    });

    const errors: unknown[] = [];
    const attempt = async (step: () => unknown): Promise<void> => {
      try {
        await step();
      } catch (error) {
        errors.push(error);
      }
    };
    await attempt(() => supervisor.during(this.#runWorkflows(staged, server, dispatcher)));
    const { interrupted } = supervisor;
    supervisor.fail(errors[0] ?? new RunError("The run is over."));
    for (const work of server.lastWork) await attempt(work);
    await attempt(() => cleanup.disposeAsync());
    await attempt(() => metricsWriter.close());

    const status = errors.length === 0 ? "finished" : interrupted ? "interrupted" : "failed";
    const record = this.#record(status, staged, { server, metricsWriter, checkpoints }, errors[0]);
    const level = status === "finished" ? "INFO" : "ERROR";
    const message = record.error ?? `The run is ${status}.`;
    const source = "SimulatorRunner";
    await attempt(() =>
      logWriter.close({ time: Date.now(), site: "server", source, level, message })
    );
    const resumable = !plan.pythonClasses?.notResumable;
    const ending = { record, workspace: root, weights: server.weights, resumable };
    const writeRecord = (): void =>
      writeAtomic(workspace.path(ENTRIES.result), `${JSON.stringify(record, null, 2)}\n`);
    /** A run whose results could not all be written has failed. */
    const conclude = async (step: () => unknown): Promise<void> => {
      await attempt(step);
      if (record.status !== "finished" || errors.length === 0) return;
      [record.status, record.error] = ["failed", messageOf(errors[0])];
      await attempt(writeRecord);
    };
    this.#dropMissingFiles(record, workspace);
    await conclude(writeRecord);
    await conclude(() => this.#report(record, root));
    await conclude(() => this.hooks.onEnd?.(ending));
    await conclude(() => workspace.end(record.status, record.rounds));
    return { ...ending, error: errors[0] };
  }

  async #runWorkflows(
    { plan, setup, pool, assembly, ownServerCode }: StagedRun,
    server: Server,
    dispatcher: Dispatcher,
  ): Promise<void> {
    const { supervisor, log } = this.#services;
    const { scheduler } = dispatcher;
    let current = "";
    supervisor.place = () => `server, round ${server.round}${current && `, workflow "${current}"`}`;
    supervisor.watch(
      ownServerCode ? setup.taskTimeout : 0,
      () => scheduler.busy ? performance.now() : scheduler.lastActive,
    );
    const explained = (cause: unknown): unknown =>
      cause instanceof CoveyError || supervisor.signal.aborted
        ? cause
        : new RunError(`${supervisor.place()}: a component failed\n${explain(cause)}`, { cause });
    const end = async (): Promise<void> => {
      await server.fire("ABOUT_TO_END_RUN");
      await server.endClients(!!this.#options.endRunForAll);
      await server.fire("END_RUN");
    };

    try {
      await server.fire("START_RUN");
      for (const [index, { id, workflow }] of plan.server.workflows.entries()) {
        [current, this.#source] = [id, labelOf(workflow)];
        await server.runWorkflow(index, id, () => assembly.get<Workflow>(workflow).run(server));
      }
    } catch (cause) {
      const error = explained(cause);
      if (cause instanceof Error && error !== cause) log(cause.stack);
      if (supervisor.signal.aborted) throw error;
      pool.abort();
      if (await settlesWithin(DRAINING_MS, scheduler.idle())) {
        await end().catch((later) =>
          log(`Ending the run failed too: ${messageOf(explained(later))}`)
        );
      }
      throw error;
    }
    [current, this.#source] = ["", "SimulatorRunner"];
    await end().catch((cause) => Promise.reject(explained(cause)));
  }

  /** The record names only files that exist. The report is still to come. */
  #dropMissingFiles({ files, status }: RunRecord, workspace: Workspace): void {
    for (const [what, name] of Object.entries(files)) {
      if (name === ENTRIES.report || lstatOf(workspace.path(name))) continue;
      delete files[what];
      if (status !== "finished") continue;
      this.#services.log.warn(`The ${what} is missing: ${workspace.path(name)} has been removed.`);
    }
  }

  /** A page that cannot be drawn costs the run only a warning. One that cannot be stored fails it. */
  async #report(record: RunRecord, workspace: string): Promise<void> {
    try {
      const { writeRunReport }: typeof import("../report/write.ts") = await import(
        import.meta.resolve("../report/write.ts")
      );
      await writeRunReport(workspace);
    } catch (error) {
      delete record.files.report;
      if (error instanceof RunError) throw error;
      this.#services.log.warn(`No report was written. ${messageOf(error)}`);
    }
  }

  #record(
    status: RunRecord["status"],
    { plan, setup, assignment, backend }: StagedRun,
    { server, metricsWriter: { totals }, checkpoints }: {
      server: Server;
      metricsWriter: MetricsWriter;
      checkpoints: Checkpoints;
    },
    error: unknown,
  ): RunRecord {
    return {
      format: 1,
      status,
      job: plan.name,
      rounds: totals.rounds,
      clients: plan.clients.length,
      seed: setup.seed,
      aggregate: backend.name,
      threads: this.#options.nats ? undefined : assignment.slots.length,
      seconds: Math.round(performance.now() - this.#began) / 1000,
      checkpointSeconds: Math.round(checkpoints.totalMs) / 1000,
      simulatedSeconds: server.now,
      settings: plan.settings,
      command: commandFor(this.#options),
      metrics: Object.fromEntries(totals.latest),
      files: { ...totals.files, report: ENTRIES.report },
      skippedErrors: totals.skippedErrors,
      error: status === "failed" ? messageOf(error) : undefined,
      details: totals.details,
    };
  }
}

/** Rejects only if the run never started. Otherwise the ending says how it went. */
export async function runJob(options: SimulateOptions, hooks: RunHooks = {}): Promise<Ending> {
  checkOptions(options);
  using supervisor = new Supervisor(options.signal);
  return await new Run(options, supervisor, new AsyncDisposableStack(), hooks).perform();
}

/** Does all that a run does before it writes: validates, imports the code and loads the inputs. */
export async function checkJob(options: SimulateOptions): Promise<Plan> {
  checkOptions(options);
  using supervisor = new Supervisor(options.signal);
  await using cleanup = new AsyncDisposableStack();
  const logWriter = new LogWriter(LEVELS.INFO, options.onLog ?? printWarning, supervisor.fail);
  const log = logWriter.serverLog(() => "SimulatorRunner");
  const { plan } = await stage({ ...options, aggregate: "cpu" }, {
    supervisor,
    logWriter,
    log,
    cleanup,
    checksOnly: true,
  });
  return plan;
}

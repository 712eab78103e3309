/** Runs a job for each cell of a grid and each seed, one run at a time, and sums up the results. */
import { join, resolve } from "node:path";
import { CoveyError, InputError, messageOf } from "../core/errors.ts";
import { nextTurn } from "../core/guard.ts";
import { createLog } from "../core/log.ts";
import type { RunRecord } from "../core/records.ts";
import type { Target } from "../report/curves.ts";
import { openRun } from "../report/open.ts";
import type { Run } from "../report/run.ts";
import type { SweepSummary } from "../report/sweep_summary.ts";
import { commandFor } from "../simulator/command.ts";
import type { SimulateOptions } from "../simulator/options.ts";
import { checkJob, type Ending, type RunHooks, runJob } from "../simulator/run.ts";
import { assignWorkers } from "../simulator/worker_assignment.ts";
import {
  identify,
  type Identity,
  progressOf,
  type RunOptions,
  stamp,
  SweepFolder,
} from "./folder.ts";
import { lockFolder } from "../workspace/lock.ts";
import { type Axes, axisArguments, type Cell, cellsOf } from "./grid.ts";
import { writeResults, type Written } from "./results.ts";

export interface SweepOptions extends Omit<SimulateOptions, "set" | "resume"> {
  job: string;
  /** The sweep's folder. Each run's workspace lies two levels below it. */
  workspace: string;
  axes: Axes;
  /** How many seeds, from `seed` on. */
  seeds: number;
  /** The table then gives the rounds and bytes that each cell took to reach it. */
  target?: Target;
  /** Whether to write the charts as SVG files. */
  svg?: boolean;
}

/** How one run of a sweep went. */
interface Outcome {
  status: RunRecord["status"] | "skipped";
  /** Present if it finished, now or earlier. */
  result?: Run;
  error?: string;
}

export interface SweepHooks extends Pick<RunHooks, "onBusyThread"> {
  onRun(news: Outcome & { number: number; total: number; label: string }): void;
}

export interface SweepEnding extends Written {
  status: RunRecord["status"];
  summary: SweepSummary;
}

/** A cell with the options of each of its runs. */
interface PlannedCell extends Cell {
  runs: RunOptions[];
}

function planCells(options: SweepOptions): PlannedCell[] {
  const { axes, seeds, seed = 0, workspace, target: _, svg: __, ...shared } = options;
  return cellsOf(axes, seeds).map((cell) => ({
    ...cell,
    runs: Array.from({ length: seeds }, (_, i) => ({
      ...shared,
      set: cell.set,
      seed: seed + i,
      workspace: resolve(join(workspace, cell.folder, `seed=${seed + i}`)),
    })),
  }));
}

/** Checks a cell as `covey check` would, if it has work left. Gives the runs that have none. */
async function validate({ runs }: PlannedCell): Promise<RunOptions[]> {
  const [finished, left]: RunOptions[][] = [[], []];
  for (const run of runs) {
    await nextTurn();
    run.signal?.throwIfAborted();
    (progressOf(run.workspace, await identify(run)) === "finished" ? finished : left).push(run);
  }
  if (left.length > 0) {
    const { clients, runsScripts } = await checkJob({ ...left[0], onLog() {} });
    if (!left[0].nats) {
      await assignWorkers(clients.length, left[0], createLog(Infinity, () => {}), runsScripts);
    }
  }
  return finished;
}

async function validateAll(cells: PlannedCell[]): Promise<Set<RunOptions>> {
  const finished = new Set<RunOptions>();
  for (const cell of cells) {
    try {
      for (const run of await validate(cell)) finished.add(run);
    } catch (cause) {
      if (!(cause instanceof CoveyError) || cells.length === 1) throw cause;
      const message = `${cause.message}\nThe cell ${cell.label} is invalid, so nothing was run.`;
      throw new InputError(message, { cause });
    }
  }
  return finished;
}

function start(
  options: RunOptions,
  identity: Identity,
  { onBusyThread }: SweepHooks,
): Promise<Ending> {
  let stamped = false;
  // By its first progress a run has cleared the workspace, and it has saved no checkpoint yet.
  const onProgress: SimulateOptions["onProgress"] = (progress) => {
    if (!stamped) stamp(options.workspace, identity, false);
    stamped = true;
    options.onProgress?.(progress);
  };
  return runJob({ ...options, onProgress }, {
    onBusyThread,
    onEnd: ({ record }) => stamp(options.workspace, identity, record.status === "finished"),
  });
}

async function perform(options: RunOptions, open: () => Run, hooks: SweepHooks): Promise<Outcome> {
  try {
    // Taken again here, since the job may have been edited while earlier runs went on.
    const identity = await identify(options);
    const progress = progressOf(options.workspace, identity);
    if (progress === "finished") {
      return { status: "skipped", result: open() };
    }
    const resume = progress === "begun";
    const { record: { status }, error } = await start({ ...options, resume }, identity, hooks)
      .catch((error) => {
        // Something else has run in the workspace since, and left a checkpoint of its own.
        if (resume && error instanceof InputError) return start(options, identity, hooks);
        throw error;
      });
    if (status === "finished") return { status, result: open() };
    return { status, error: status === "failed" ? messageOf(error) : "The run was interrupted." };
  } catch (error) {
    if (options.signal?.aborted) return { status: "interrupted", error: "The run had not begun." };
    if (error instanceof CoveyError) return { status: "failed", error: error.message };
    throw error;
  }
}

function commandOf({ axes, seeds, target, svg, ...options }: SweepOptions): string[] {
  const [, job, ...flags] = commandFor(options)!;
  if (target) flags.push("--target", `${target.metric}=${target.value}`);
  if (svg) flags.push("--svg");
  return ["sweep", job, ...axisArguments(axes), "--seeds", `${seeds}`, ...flags];
}

/** Rejects if a cell is invalid, and then nothing has been written. A failed run stops no other. */
export async function runSweep(options: SweepOptions, hooks: SweepHooks): Promise<SweepEnding> {
  const cells = planCells(options);
  const folder = new SweepFolder(resolve(options.workspace));
  folder.check();
  const finished = await validateAll(cells);
  // If the file system has no locks, each run says so.
  using _lock = lockFolder(folder.root, { warn() {} });

  const keys = options.axes.filter(([, values]) => values.length > 1 || cells.length === 1)
    .map(([key]) => key);
  const summary: SweepSummary = {
    job: options.job,
    keys,
    seeds: cells[0].runs.map(({ seed }) => seed),
    cells: cells.map(({ label, assignments, set }) => ({
      label,
      assignments,
      values: keys.map((key) => set[key]),
      runs: [],
    })),
    target: options.target,
    troubles: [],
    command: commandOf(options),
  };
  const queue = cells.flatMap(({ runs }, cell) => runs.map((run) => ({ cell, run })));
  const total = queue.length;
  let ending: SweepEnding["status"] = "finished";
  for (const [index, { cell, run }] of queue.entries()) {
    await nextTurn();
    const { runs } = summary.cells[cell];
    const open = (): Run => openRun(run.workspace, total, options.target);
    if (options.signal?.aborted) {
      // What an earlier sweep finished stays in the summary.
      if (finished.has(run)) runs.push(open());
      ending = "interrupted";
      continue;
    }
    const { status, error, result } = await perform(run, open, hooks);
    const label = `${cells[cell].label}, seed ${run.seed}`;
    if (result) runs.push(result);
    if (error !== undefined) summary.troubles.push([label, error]);
    if (status === "failed" || status === "interrupted") ending = status;
    hooks.onRun({ status, error, result, number: index + 1, total, label });
  }
  return { status: ending, summary, ...await writeResults(summary, folder, options.svg) };
}

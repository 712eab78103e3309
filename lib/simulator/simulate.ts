import { join } from "node:path";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Metric } from "../core/server.ts";
import type { Weights } from "../core/tensor.ts";
import { findJobScript } from "../job/script.ts";
import type { SimulateOptions } from "./options.ts";
import { type Ending, runJob } from "./run.ts";

/** A finished run. */
export interface SimulateResult {
  /** The final global model. */
  weights: Weights;
  /** Every recorded value, as in `metrics.jsonl`. */
  metrics: Metric[];
  /** The workspace's absolute path. */
  workspace: string;
  /** How many rounds ran, over all workflows. */
  rounds: number;
  /** How many clients there were. */
  clients: number;
  /** The run's seed. */
  seed: number;
  /** Where updates were averaged. */
  aggregate: "cpu" | "webgpu";
  /** The simulated clock at the end. */
  simulatedSeconds: number;
  /** Absolute paths of the results by what they are, such as `model` and `report`. */
  files: Record<string, string>;
}

function readMetrics(workspace: string): Metric[] {
  const lines = Deno.readTextFileSync(join(workspace, ENTRIES.metrics)).split("\n").slice(0, -1);
  return lines.map((line) => {
    const metric = JSON.parse(line);
    metric.value ??= NaN;
    return metric;
  });
}

function resultOf(
  { record, workspace, weights, error }: Ending,
  metrics: Metric[],
): SimulateResult {
  if (record.status !== "finished") throw error;
  const { rounds, clients, seed, aggregate, simulatedSeconds } = record;
  const files = Object.fromEntries(
    Object.entries(record.files).map(([what, path]) => [what, join(workspace, path)]),
  );
  return { weights, metrics, workspace, rounds, clients, seed, aggregate, simulatedSeconds, files };
}

/** Calls `run` for the job, or for each job of a script. Gives the last ending. */
export async function runAny(
  options: SimulateOptions,
  run: (options: SimulateOptions) => Promise<Ending>,
): Promise<Ending> {
  const script = findJobScript(options?.job);
  if (!script) return await run(options);
  const { simulateScript }: typeof import("./job_script.ts") = await import(
    import.meta.resolve("./job_script.ts")
  );
  return await simulateScript(script, options, run);
}

/** Outside `deno jupyter`, reading `Deno.jupyter` throws. */
function inNotebook(): boolean {
  try {
    return !!Deno.jupyter;
  } catch {
    return false;
  }
}

/**
 * Runs a job. It never exits the process or changes the working directory. In `deno jupyter`, it
 * shows its progress and then its curves as the cell's output. A `job.py` runs to its end, and the
 * result is that of its last run.
 *
 * @example
 * ```ts
 * const { metrics } = await simulate({ job: "digits", nClients: 10, set: { algorithm: "fedprox" } });
 * console.log(metrics.findLast(({ name }) => name === "test_accuracy")?.value);
 * ```
 *
 * @throws {InputError} if the options or the job are invalid. Nothing has then been written.
 * @throws {RunError} if the run fails. The workspace then has the logs and `result.json`.
 */
export async function simulate(options: SimulateOptions): Promise<SimulateResult> {
  let metrics: Metric[] = [];
  const onEnd = ({ workspace, record }: Ending): void => {
    if (record.status === "finished") metrics = readMetrics(workspace);
  };
  const hooks = { onEnd, callerWatches: !!(options?.onProgress ?? options?.onLog) };
  if (!inNotebook()) {
    return resultOf(await runAny(options, (run) => runJob(run, hooks)), metrics);
  }

  const { runInCell, summarizeInCell }: typeof import("./notebook.ts") = await import(
    import.meta.resolve("./notebook.ts")
  );
  const ending = await runAny(options, (run) => runInCell(run, hooks));
  return summarizeInCell(resultOf(ending, metrics), ending);
}

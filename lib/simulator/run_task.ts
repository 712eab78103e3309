/** Runs one task through an executor, for tests. It needs no permission. */
import { toUpdate } from "../core/checks.ts";
import type { ClientEvent, Executor } from "../core/client.ts";
import { LEVELS } from "../core/log.ts";
import type { PlainData, Task, Update } from "../core/task.ts";
import { assertWeights, cloneWeights } from "../core/tensor.ts";
import { decodePlain, encodePlain } from "../formats/plain.ts";
import { SiteContext } from "../pools/client_context.ts";

/** The task and the client for `runTask`. All of it is optional. */
export interface TaskTrial extends Partial<Omit<Task, "bytes">> {
  /** Default: `site-1`. */
  site?: string;
  /** Default: 0. */
  seed?: number;
  /** `ctx.state`, such as the `state` of an earlier call. It is not changed. */
  state?: PlainData;
  /** What `ctx.component(id)` gives. */
  components?: Record<string, unknown>;
  /** What `ctx.shared(key)` gives. */
  shared?: Record<string, unknown>;
  /** Where `ctx.runDir` is made, if the executor reads it. That needs the permission to write. */
  workspace?: string;
}

/** What an executor returned, and what it did on the way. */
export interface TaskOutcome extends Update {
  /** `ctx.state` afterwards. */
  state: PlainData;
  /** The result's metrics, and the last value of each that went to `ctx.metric`. */
  metrics: Record<string, number>;
  /** The messages that went to `ctx.log`. */
  logs: string[];
  /** Simulated seconds spent in `ctx.sleep`. */
  seconds: number;
}

function copy(data: PlainData, name: string): PlainData {
  return decodePlain(encodePlain(data, name));
}

/**
 * Runs one task as a client that is swapped in for it would: START_RUN and SWAP_IN come before it,
 * and SWAP_OUT after. The task is `train` in round 0, unless `trial` says otherwise.
 * `ctx.random()` gives the numbers that it gives in that round of a job's first workflow.
 *
 * @example
 * ```ts
 * const executor: Executor = { execute: (task) => ({ weights: task.weights, steps: 5 }) };
 * const { steps } = await runTask(executor, { weights: { w: tensor([1, 2]) } });
 * ```
 *
 * @throws whatever the executor throws, and a `RunError` if its result is invalid.
 */
export async function runTask(executor: Executor, trial: TaskTrial = {}): Promise<TaskOutcome> {
  const { name = "train", round = 0, numRounds = round + 1, weights = {}, meta = {} } = trial;
  const { site = "site-1", seed = 0, workspace = "simulator_workspace", components = {} } = trial;
  assertWeights(weights, "The task's weights");
  const logs: string[] = [];
  const ctx = new SiteContext({ site, index: 0, app: 0 }, {
    setup: { seed, workspace, logLevel: LEVELS.DEBUG, taskTimeout: 0 },
    slot: { resident: false, gpuIds: [] },
    shared: new Map(Object.entries(trial.shared ?? {})),
    signal: new AbortController().signal,
    gpu: () => Promise.resolve(null),
    log: ({ message }) => logs.push(message),
  }, <T>(id: string) => components[id] as T);
  ctx.state = copy(trial.state ?? {}, "state");

  const key = `0/0/${round}/0`;
  const fire = async (key: string, event: ClientEvent): Promise<void> => {
    ctx.useStream(key, event);
    await executor.onEvent?.(event, ctx);
  };
  await fire("", "ABOUT_TO_START_RUN");
  await fire("", "START_RUN");
  await fire(key, "SWAP_IN");
  ctx.useStream(key, "task");
  const task = { name, round, numRounds, weights: cloneWeights(weights), meta: copy(meta, "meta") };
  const update = toUpdate(await executor.execute(task, ctx), site);
  update.weights = cloneWeights(update.weights);
  await fire(key, "SWAP_OUT");

  const metrics = { ...Object.fromEntries(ctx.result.metrics ?? []), ...update.metrics };
  return {
    ...update,
    metrics,
    state: copy(ctx.state, "ctx.state"),
    logs,
    seconds: ctx.result.seconds,
  };
}

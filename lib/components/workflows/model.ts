/** What every training workflow does with the global model: load it, advance it, store it. */
import type { Trained } from "../../aggregation/trainable.ts";
import type { ScheduledAggregator } from "../../aggregation/rules/schedule.ts";
import type { Loop } from "../../algorithms/halves/checks.ts";
import { ServerHalf } from "../../algorithms/halves/server_half.ts";
import { RunError } from "../../core/errors.ts";
import type { Aggregate, Algorithm, Persistor, ServerContext } from "../../core/server.ts";
import type { Log } from "../../core/task.ts";
import { assertWeights, firstNonFinite, type Weights } from "../../core/tensor.ts";

export function isEmpty(weights: Weights): boolean {
  for (const _ in weights) return false;
  return true;
}

/** What `covey.Training` knows once it has been prepared. Other persistors load only in the run. */
type KnownModel = Trained & { readonly weights: Weights };

/** A persistor that shares data among the clients. */
export interface DataHolder {
  /** The clients that are known to have no samples for this task. */
  clientsWithoutData(task: string): ReadonlySet<string>;
  /** Told which algorithm trains the model, until the workflow ends. */
  follow(algorithm: ServerHalf): void;
}

/** The clients that can train. The others are not asked. */
export function ableClients(
  clients: readonly string[],
  { task, persistor }: { task: string; persistor?: Persistor & Partial<DataHolder> },
): readonly string[] {
  const empty = persistor?.clientsWithoutData?.(task);
  return empty?.size ? clients.filter((site) => !empty.has(site)) : clients;
}

interface LoopArgs extends Pick<Loop, "task" | "numRounds" | "cutOff"> {
  algorithm: Algorithm;
  aggregator: ScheduledAggregator;
  persistor?: Persistor & Partial<DataHolder>;
}

/** Before the run, lets the algorithm refuse the loop that it will run in. */
export function adoptAlgorithm(
  { algorithm, aggregator, task, numRounds, cutOff }: LoopArgs,
  candidates: readonly string[],
  clientsPerRound: number,
  log: Log,
): void {
  if (!(algorithm instanceof ServerHalf)) {
    if (typeof Reflect.get(algorithm, "client") !== "function") return;
    return log.warn(
      `Nothing calls the method client of ${algorithm.constructor.name}, since the job names that ` +
        "class as a component. Give its file as the algorithm of covey.Algorithm instead.",
    );
  }
  const protection = aggregator.drawCohort ? "privacy" : aggregator.adoptSchedule && "robustness";
  algorithm.join({ task, numRounds, cutOff, candidates, clientsPerRound, protection });
  algorithm.checkLoop();
}

/** As the loop begins, lets the persistor test the algorithm's personal models. */
export function followAlgorithm({ algorithm, persistor }: LoopArgs): void {
  if (algorithm instanceof ServerHalf) persistor?.follow?.(algorithm);
}

export function knownModel(
  persistor: Persistor & Partial<KnownModel> | undefined,
): KnownModel | undefined {
  const { statistics, samples, weights } = persistor ?? {};
  return statistics && samples && weights ? { statistics, samples, weights } : undefined;
}

/** Without a persistor, a workflow goes on from the model that the last one left. */
export async function loadModel(
  persistor: Persistor | undefined,
  ctx: ServerContext,
): Promise<void> {
  if (!persistor) return;
  const weights = await persistor.load(ctx);
  assertWeights(weights, "The model that the persistor loaded");
  if (!isEmpty(weights)) ctx.weights = weights;
}

/**
 * Makes the next global model. An empty aggregate leaves it as it is, unless the algorithm has
 * `observed` updates without weights. If the result has only some of the model's tensors, the others
 * stay with `keepsOmitted`. NVFlare's workflows drop them.
 */
export async function advanceModel(
  aggregate: Aggregate,
  algorithm: Algorithm,
  ctx: ServerContext,
  keepsOmitted: boolean,
  observed = false,
): Promise<void> {
  assertWeights(aggregate?.weights, "The weights in the aggregator's { weights, kind }");
  if (isEmpty(aggregate.weights) && !observed) {
    return ctx.log.warn(`Round ${ctx.round}: no update counted, so the model stays as it was.`);
  }
  const next = await algorithm.step({
    weights: aggregate.weights,
    kind: aggregate.kind ?? "WEIGHTS",
  }, ctx);
  assertWeights(next, "The model that the algorithm made");
  for (const name in next) {
    const index = firstNonFinite(next[name]);
    if (index < 0) continue;
    throw new RunError(
      `Round ${ctx.round}: the new model's "${name}" holds ${
        next[name].data[index]
      } at index ${index}. ` +
        "If training diverged, lower the learning rate.",
    );
  }
  const partial = keepsOmitted &&
    Object.keys(next).length < Object.keys(ctx.weights).length &&
    Object.keys(next).every((name) => Object.hasOwn(ctx.weights, name));
  ctx.weights = partial ? { ...ctx.weights, ...next } : next;
}

/** Whether a round is one of every `every`. 0 is never. */
export function isDue(round: number, every: number): boolean {
  return every > 0 && (round + 1) % every === 0;
}

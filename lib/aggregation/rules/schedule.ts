/** What passes between a built-in workflow and an aggregator whose guarantee depends on it. */
import type { Trained } from "../trainable.ts";
import { isBuiltin, type Part } from "../../core/part.ts";
import type { Random } from "../../core/random.ts";
import type { Aggregator, Algorithm, Engine, PrepareEngine, Workflow } from "../../core/server.ts";
import type { Groups } from "../../core/sums.ts";
import type { Weights } from "../../core/tensor.ts";

export interface ScheduledAlgorithm extends Algorithm {
  /** What it does that epsilon would not cover, in words that complete "cannot be used with". */
  readonly privacyObjection?: string;
}

/** How a workflow will gather updates. */
export interface Schedule {
  /** How many clients there are. */
  clients: number;
  /** How many updates a round asks for. */
  updates: number;
  numRounds: number;
  /** Whether a round takes the first updates to arrive, so that one client can displace another. */
  race?: "min_clients" | "buffer";
  /** Whether clients' metrics decide when to stop, and which model to keep. */
  stopsEarly?: boolean;
  /** Absent in a relay. */
  aggregator?: Aggregator;
  algorithm: ScheduledAlgorithm;
  /** Present if Covey has read the model. */
  model?: Trained;
}

/** A built-in workflow that trains the model. */
export interface ScheduledWorkflow extends Workflow {
  /** Without `model`, since it may be asked for before the persistor is prepared. */
  schedule(clients: readonly string[]): Schedule;
}

/** The job's built-in workflows that have rounds to run. */
export function builtinSchedules(
  { components, clients }: PrepareEngine,
): { part: Part; schedule: Schedule }[] {
  return [...components].flatMap(([part, component]) => {
    const schedule = isBuiltin(part) && (component as ScheduledWorkflow).schedule?.(clients);
    return schedule && schedule.numRounds > 0 ? [{ part, schedule }] : [];
  });
}

export interface ScheduledAggregator extends Aggregator {
  /** Whether its results always have a `kind`. */
  readonly statesKind?: boolean;
  /** Called before `sent` goes to that many clients. Gives their groups, if it sums by groups. */
  beginGroups?(clients: number, sent: Weights, ctx: Engine): Groups | undefined;
  /** Draws the round's clients in place of the workflow, if the guarantee depends on the draw. */
  drawCohort?(clients: readonly string[], random: Random): readonly string[];
  /** Called before anything is written. Throws an `InputError` if the guarantee would not hold. */
  adoptSchedule?(schedule: Schedule): void;
  /** Called as soon as the model is known. Throws an `InputError` if a round cannot fit. */
  checkMemory?(model: Weights, updates: number): void;
}

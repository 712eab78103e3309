/** What passes between a built-in workflow and an aggregator whose guarantee depends on it. */
import type { Trained } from "../trainable.ts";
import type { Aggregator, Algorithm } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";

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
  algorithm: Algorithm;
  /** Present if Covey has read the model. */
  model?: Trained;
}

export interface ScheduledAggregator extends Aggregator {
  /** Whether each client must be drawn on its own, with probability `updates` / `clients`. */
  readonly poissonSampling?: boolean;
  /** Called before anything is written. Throws an `InputError` if the guarantee would not hold. */
  adoptSchedule?(schedule: Schedule): void;
  /** Called as soon as the model is known. Throws an `InputError` if a round cannot fit. */
  checkMemory?(model: Weights, updates: number): void;
}

/**
 * The interface between the server and the threads or machines that run clients. All that crosses
 * it is plain data.
 */
import type { LogEntry } from "../core/log.ts";
import type { ClientPlan } from "../core/site_plan.ts";
import type { GroupedUpdate, GroupSum, SumRule } from "../core/sums.ts";
import type { PlainData } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";

/** What every thread that runs clients needs, once. */
export interface Setup {
  apps: ClientPlan[];
  seed: number;
  /** Absolute. A client's files go to `SITE/simulate_job` below it. */
  workspace: string;
  /** Messages below this level are dropped where they arise. */
  logLevel: number;
  /** Real seconds that one client's task may take; 0 for no limit. */
  taskTimeout: number;
  /** Whether a busy loop is stopped, and not only reported. Stopping makes every call slower. */
  stopsBusyLoops: boolean;
}

/** One thread's share of the clients. */
export interface WorkerSlot {
  /** Whether its clients stay in memory between tasks. */
  resident: boolean;
  /** The ids that `-gpu` gave its group. */
  gpuIds: number[];
  /** The adapter to open, if `-gpu` named one and the machine has it. */
  adapter?: number;
}

/** How clients are spread over threads. */
export interface WorkerAssignment {
  slots: WorkerSlot[];
  /** Whether client i always runs in slot i mod the number of slots, or takes any that is free. */
  pinned: boolean;
  /** How many slots get a thread at once, if the others may wait until tasks prove slow. */
  firstThreads?: number;
  /** How many Python clients stay alive without `-t` having asked for it. They must fit in memory. */
  livePythons?: number;
}

/** A task as it travels. */
export interface EncodedTask {
  name: string;
  round: number;
  numRounds: number;
  /** Read only. They stay unchanged for as long as this object is in use. */
  weights: Weights;
  /** Encoded by `formats/plain.ts`; absent when empty. */
  meta?: Uint8Array;
}

/** One client's part in a batch. */
export interface ClientTask {
  index: number;
  site: string;
  /** Into `Setup.apps`. */
  app: number;
  /** The client's `ctx.state`, encoded; absent when empty. */
  state?: Uint8Array;
}

/** Lets one thread sum the groups of a batch. A pool that splits the batch must leave it out. */
export interface Summing {
  rule: SumRule;
  /** An update that took more simulated seconds may turn out to be late, and is not summed. */
  seconds: number;
  /** For each group, the place in the batch of its last client. */
  ends: number[];
}

/** Clients' tasks that share a task. Batches with the same task hold the same `EncodedTask` object. */
export interface TaskBatch {
  /** Absent for the last batches, in which clients get END_RUN. */
  encodedTask?: EncodedTask;
  /** The same in every run of the job, and different for each task: it keys the random streams. */
  key: string;
  /** Raised when a checkpoint is restored: clients in memory are then built again. */
  generation: number;
  clientTasks: ClientTask[];
  summing?: Summing;
  /** How many of the server's cores each of the task's clients has to itself. Default: 1. */
  cores?: number;
}

/** The result of one client's task. It shares no memory with the client. */
export interface EncodedResult {
  /** Absent on failure, and at END_RUN. */
  update?: Omit<GroupedUpdate, "site" | "meta"> & { meta?: Uint8Array };
  /** With the last client of a group that has been summed. */
  sums?: GroupSum[];
  /** Complete with site, round and the user's stack. */
  error?: string;
  /** Whether the error ends the run whatever the job says. */
  fatal?: boolean;
  /** Simulated seconds spent in `ctx.sleep`. */
  seconds: number;
  /** Real milliseconds, which only decide the size of later batches. */
  ms: number;
  state?: Uint8Array;
  /** Whether any of the client's components has an `onEvent`. */
  listens: boolean;
  metrics?: [name: string, value: number][];
  notices?: PlainData[];
  /** The keys of `ctx.shared`, and the watched entries of the task's meta, that were read. */
  reads?: string[];
}

/** How a pool reaches the run, outside the answers to its calls. */
export interface PoolEvents {
  log(entry: LogEntry): void;
  /** Something went wrong that no result carries: a timeout, an unhandled rejection, a crash. */
  fail(error: Error): void;
}

/** Where clients run. A pool's calls need not settle once it has reported a failure. */
export interface Pool {
  /** How many batches can run at once. */
  readonly capacity: number;
  /** Whether the capacity may change at any moment. */
  readonly elastic?: boolean;
  /** Loads the clients' classes; rejects with an `InputError` if one is missing. Writes nothing. */
  start(): Promise<void>;
  /** Gives every thread what server components have offered, before the first batch. */
  share(values: Map<string, unknown>): void | Promise<void>;
  /** One result for each client, in order. No client is in two batches at once. */
  run(batch: TaskBatch): Promise<EncodedResult[]>;
  /** Takes back a result's tensors, which the caller will not touch again. */
  recycle(weights: Weights): void;
  /** Aborts the clients' `ctx.signal`. */
  abort(): void;
  /** Leaves nothing running. It returns promptly, even if a client is stuck. */
  close(): Promise<void>;
}

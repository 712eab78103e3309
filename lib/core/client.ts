import type { Context, PlainData, Task, TaskResult } from "./task.ts";
import type { Tensor, Weights } from "./tensor.ts";

/** The moments in a client's life, under NVFlare's names. */
export type ClientEvent =
  | "ABOUT_TO_START_RUN"
  | "START_RUN"
  | "SWAP_IN"
  | "SWAP_OUT"
  | "ABOUT_TO_END_RUN"
  | "END_RUN";

/** A client's samples, in tensors that are its own. The first axis of each counts the samples. */
export interface ClientData {
  /** How many there are. It may be 0. */
  count: number;
  /** The model's input. Several inputs are flattened and joined. */
  x: Tensor;
  /** Class numbers, or targets. */
  y: Tensor;
  /** The name of each class, where a sample has exactly one. */
  classes?: string[];
}

/** What a client's components are given. */
export interface ClientContext extends Context {
  /** The device of the client's GPU group, or `null` when the machine has no adapter. */
  gpu(): Promise<GPUDevice | null>;
  /** The ids that `-gpu` gave the client's group. Empty without `-gpu`. */
  readonly gpuIds: readonly number[];
  /** What a server component offered under `key` in `prepare`. Read it only. */
  shared<T = unknown>(key: string): T;
  /** The client's share of the data that `covey.Training` has partitioned. Default: `train`. */
  data(split?: "train" | "test"): Promise<ClientData>;
}

/** Any client component may follow the client's life. */
export interface ClientListener {
  /** Called in the order in which the components were built. */
  onEvent?(event: ClientEvent, ctx: ClientContext): void | Promise<void>;
}

/** Runs tasks on a client. */
export interface Executor extends ClientListener {
  /** Does the task. Throw to report a failure. */
  execute(task: Task, ctx: ClientContext): TaskResult | Promise<TaskResult>;
}

/** A built-in executor. */
export interface EngineExecutor extends Executor {
  /** With it, the task's weights are copied only if `task.weights` is used. See `sentWeights`. */
  readonly readsSentWeights?: boolean;
}

/** The key under which the server shares `ClientEngine.clientsWithoutData`. */
export const WITHOUT_DATA = "clients without data";

/** The context that built-in client components are really given. Not promised to users. */
export interface ClientEngine extends ClientContext {
  /** The client's place in the list of clients, from 0. */
  readonly index: number;
  /** The places of the clients that are known to have no data, if there are any. */
  readonly clientsWithoutData?: number[];
  /** Whether the client stays in memory between tasks. */
  readonly resident: boolean;
  /** How many cores the task under way has to itself. On a cluster it is 1. */
  readonly cores: number;
  /** Real seconds that a task may take; 0 for no limit. */
  readonly taskTimeout: number;
  /**
   * The task's weights, for an executor that `readsSentWeights`. Other clients read the same tensors,
   * so they must not be changed or kept. Using `task.weights` puts the client's copies in their place.
   */
  readonly sentWeights?: Weights;
  /** A copy in reused memory, which is taken back after the task unless `state` could hold it. */
  readonly copy: (tensor: Tensor) => Tensor;
  /** Sends plain data to the server's `onNotice` listeners, along with the task's result. */
  notify(notice: PlainData): void;
  /** As `shared`, but it does not count as a read, and gives `undefined` for nothing. */
  peek<T>(key: string): T | undefined;
  /** Tells the server's `wasRead` that something has been read. */
  reportRead(name: string): void;
}

/**
 * Covey, a federated-learning simulator that runs NVFlare job folders.
 *
 * ```ts
 * import { simulate } from "./mod.ts";
 *
 * const { weights } = await simulate({ job: "jobs/hello-numpy-sag", nClients: 8 });
 * console.log(weights.numpy_key.data);
 * ```
 *
 * @module
 */

export { simulate, type SimulateResult } from "./lib/simulator/simulate.ts";
export type { Progress, SimulateOptions } from "./lib/simulator/options.ts";
export { runTask, type TaskOutcome, type TaskTrial } from "./lib/simulator/run_task.ts";
export { CoveyError, InputError, RunError } from "./lib/core/errors.ts";
export {
  readWeights,
  writeUsersWeights as writeWeights,
} from "./lib/formats/tensors/weights_file.ts";
export {
  type DType,
  type NumberArray,
  type Tensor,
  tensor,
  type TypedArray,
  type Weights,
} from "./lib/core/tensor.ts";
export type {
  ClientConfig,
  ComponentSpec,
  Config,
  FilterChain,
  JobDefinition,
  ServerConfig,
} from "./lib/job/definition.ts";
export type {
  Context,
  Filter,
  Log,
  PlainData,
  Task,
  TaskResult,
  Update,
  WeightsKind,
} from "./lib/core/task.ts";
export type { ClientContext, ClientEvent, ClientListener, Executor } from "./lib/core/client.ts";
export type {
  Aggregate,
  Aggregator,
  Algorithm,
  Attendance,
  Broadcast,
  Metric,
  Persistor,
  PrepareContext,
  ServerContext,
  ServerEvent,
  ServerListener,
  Workflow,
} from "./lib/core/server.ts";
export type { NatsOptions } from "./lib/pools/cluster/options.ts";
export type { LogEntry } from "./lib/core/log.ts";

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
export {
  type AlgorithmOutcome,
  type AlgorithmTrial,
  runAlgorithm,
} from "./lib/simulator/run_algorithm.ts";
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
export type {
  ClientContext,
  ClientData,
  ClientEvent,
  ClientListener,
  Executor,
} from "./lib/core/client.ts";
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
  WeightedMean,
  Workflow,
} from "./lib/core/server.ts";
export type {
  AlgorithmClass,
  AlgorithmContext,
  AlgorithmTraits,
  FederatedAlgorithm,
  LocalEngine,
  LocalRound,
  ModelInfo,
  TaskContent,
} from "./lib/algorithms/interface.ts";
export type {
  ActivationOptions,
  Activations,
  EvaluateOptions,
  Gradient,
  GradientOptions,
  TrainOptions,
  TrainResult,
  TrainSettings,
} from "./lib/training/local_trainer.ts";
export type { Expression } from "./lib/training/expression.ts";
export type { LossFunction, LossInputs, ModelValues } from "./lib/training/objective.ts";
export type { AggregationRule, RuleRound } from "./lib/aggregation/rules/change_rule.ts";
export type {
  Attack,
  AttackRound,
  CollusionRound,
  CorruptRound,
} from "./lib/components/filters/attack_interface.ts";
export type { WeightsMath } from "./lib/aggregation/math.ts";
export type { DeclaredSettings, SettingRule } from "./lib/core/declared_settings.ts";
export type { NatsOptions } from "./lib/pools/cluster/options.ts";
export type { LogEntry } from "./lib/core/log.ts";

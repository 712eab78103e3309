/** What an algorithm is, and what its two halves are given. Built-ins get no more than this. */
import type { DeclaredSettings } from "../core/declared_settings.ts";
import type { Aggregate, ServerContext, ServerListener, WeightedMean } from "../core/server.ts";
import type { Context, PlainData, Task, TaskResult, Update } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import type {
  ActivationOptions,
  Activations,
  EvaluateOptions,
  Gradient,
  GradientOptions,
  TrainOptions,
  TrainResult,
  TrainSettings,
} from "../training/local_trainer.ts";
import type { WeightsMath } from "../aggregation/math.ts";

/** What is known of the model, on the server and on clients. */
export interface ModelInfo {
  /** The names of the tensors that gradients change. */
  readonly trainable: string[];
  /** The names of the tensors that are measured, such as batch norm's running mean. */
  readonly statistics: string[];
  /** The layers that have weights, in forward order, each with its ONNX operator and tensors. */
  readonly layers: { name: string; op: string; weights: string[] }[];
  /** How many classes the data has, if each sample has one. */
  readonly classes?: number;
  /** The tensors of the last layer, or of the layers that the algorithm's `head` names. */
  readonly head: string[];
  /** All other tensors. */
  readonly body: string[];
  /** The size of the named tensors, or of all. */
  bytes(names?: readonly string[]): number;
}

/** What a client can do with the model. Tensors that `weights` lacks are taken from the task. */
export interface LocalEngine {
  /** Trains from fresh optimizer state. It may be called several times. */
  train(options?: TrainOptions): Promise<TrainResult>;
  /** The gradient of the loss on the next batch, with no step. */
  gradient(options?: GradientOptions): Promise<Gradient>;
  /** The loss and the metrics, such as `accuracy`: on the test samples if the client has any. */
  evaluate(options?: EvaluateOptions): Promise<Record<string, number>>;
  /** The head's input, or another value, for each training sample, with the labels. */
  activations(options?: ActivationOptions): Promise<Activations>;
  /** How many training labels each class has. */
  labelCounts(): number[];
}

/** What a client's half works with, for one task. */
export interface LocalRound
  extends Pick<Context, "site" | "state" | "random" | "log" | "metric">, LocalEngine {
  /** What the server has sent. */
  readonly task: Task;
  /** How many training samples the client has. */
  readonly samples: number;
  /** This round's learning rate. */
  readonly lr: number;
  /** What `train` does unless it is told otherwise. */
  readonly defaults: Readonly<TrainSettings>;
  /** What is known of the model. */
  readonly model: ModelInfo;
  /** Arithmetic on whole models. */
  readonly math: WeightsMath;
}

/** What the server's half works with. */
export interface AlgorithmContext extends ServerContext {
  /** How many rounds the workflow runs. */
  readonly numRounds: number;
  /** The clients that have data to train on. */
  readonly candidates: readonly string[];
  /** How many clients the job asks for in a round. */
  readonly clientsPerRound: number;
  /** The training samples of all clients together, if Covey has shared out the data. */
  readonly samples?: number;
  /** What is known of the model. */
  readonly model: ModelInfo;
  /** Arithmetic on whole models. */
  readonly math: WeightsMath;
  /** A client's training samples. */
  samplesOf(site: string): number;
  /** A running weighted mean, on the run's back end. `like` gives the shapes to expect. */
  createMean(like: () => Weights): WeightedMean;
  /**
   * Sends the model to some clients and gives, for each that replies, what the algorithm's `answer`
   * returned. That costs time and traffic, but nobody trains.
   */
  ask(sites: readonly string[], question?: PlainData): Promise<Map<string, PlainData>>;
}

/** What Covey must know to refuse a job in which an algorithm makes no sense. */
export interface AlgorithmTraits {
  /** Its name in messages. Default: the class's. */
  title?: string;
  /** Its formulas take a client's change to be a sum of gradients. */
  needsSgd?: boolean;
  /** It takes plain gradient steps, so the job's optimizer, momentum, decay and clip do nothing. */
  plainSteps?: boolean;
  /** Why no client may be late, in words that complete "cannot be used with it: ...". */
  needsEveryReply?: string;
  /** Other executors than the ONNX trainer can do the client's half, from the task's meta. */
  anyExecutor?: boolean;
  /** Clients send no weights, so there is nothing to aggregate, attack or compress. */
  sendsNoWeights?: boolean;
  /** The server's weights are no model of their own, so only personal models are tested. */
  noGlobalModel?: boolean;
  /** It selects one client for each round, so a robust rule has nothing to compare. */
  oneClient?: boolean;
  /** It combines the updates itself, in `observe`, so the job's aggregator has no effect. */
  ignoresAggregate?: boolean;
  /** Clients send to their `neighbors`, which could not decode a compressed change. */
  peerToPeer?: boolean;
  /** A client trains on the samples of all clients. */
  poolsData?: boolean;
}

/** The task for one client, where it differs from the others'. Its `meta` is added to theirs. */
export interface TaskContent extends Partial<Pick<Task, "weights" | "meta" | "bytes">> {
  /**
   * For training without a server. Traffic and time then count the client's update once for each
   * neighbour, in both directions, and no download.
   */
  neighbors?: number;
}

/**
 * A federated algorithm. One instance lives on the server, and a client builds its own for a task,
 * so whatever must last belongs in `state`. A missing method does what FedAvg does.
 */
export interface FederatedAlgorithm extends ServerListener {
  /** What Covey must know of it. */
  readonly traits?: AlgorithmTraits;
  /** The layer, or the module of layers, that is the model's head. Default: the last layer. */
  readonly head?: string;
  /** Makes training asynchronous: a round ends as soon as `size` updates have come. */
  readonly buffer?: {
    /** Default: 10, or all clients that train at once if they are fewer. */
    size?: number;
    /** The factor for a change that has missed that many rounds. */
    scale(staleness: number): number;
  };

  /** Server, before the run: throws if the algorithm does not suit the model. */
  check?(model: ModelInfo): void;
  /** Server, before the run: the bytes of a client's `state`, which must fit in memory. */
  stateBytes?(model: ModelInfo): number;
  /** Server: the names of the round's clients. */
  select?(ctx: AlgorithmContext): readonly string[] | Promise<readonly string[]>;
  /** Server: the tensors to send. Clients fill in the others from the first model. */
  taskWeights?(ctx: AlgorithmContext): Weights;
  /** Server: what the clients need beside the model, sent as `task.meta`. */
  taskMeta?(ctx: AlgorithmContext): PlainData;
  /** Server: what only this client is sent. */
  taskFor?(site: string, ctx: AlgorithmContext): TaskContent;
  /**
   * Server: sees each update, and keeps no tensor of `update.weights`. No other method does, so
   * without this one the server needs only the updates' aggregate.
   */
  observe?(update: Update, ctx: AlgorithmContext): void | Promise<void>;
  /** Server: the next global model, or some of its tensors. It may reuse the aggregate. */
  step?(aggregate: Required<Aggregate>, ctx: AlgorithmContext): Weights | Promise<Weights>;

  /** Client: a round's work. `steps` defaults to the client's samples. */
  client?(local: LocalRound): TaskResult | Promise<TaskResult>;
  /** Client: the reply to `ask`. Default: the model's metrics on the training samples. */
  answer?(local: LocalRound, question: PlainData): PlainData | Promise<PlainData>;
  /** Client: the tensors in which its own model differs from the task's. It changes no `state`. */
  personal?(local: LocalRound): Weights | undefined | Promise<Weights | undefined>;
  /** Client: the metrics of its own model. Default: `local.evaluate({ weights })`. */
  test?(
    local: LocalRound,
    weights: Weights,
  ): Record<string, number> | Promise<Record<string, number>>;
}

/** What `algorithm` can be set to, and what an algorithm's file exports as its default. */
export interface AlgorithmClass {
  /** Builds the algorithm with its settings. */
  new (settings: never): FederatedAlgorithm;
  /** The settings that it takes. Without them, it gets whatever was given. */
  readonly settings?: DeclaredSettings;
}

import { ClientHalf } from "../../algorithms/halves/client_half.ts";
import { modelInfo } from "../../algorithms/halves/model_info.ts";
import {
  ALGORITHM_KEY,
  checkOptimizer,
  FIRST_MODEL,
  OWN_TASKS,
  settingRead,
} from "../../algorithms/halves/protocol.ts";
import { requestedAlgorithm } from "../../algorithms/halves/requested.ts";
import { structureOf } from "../../algorithms/halves/structure.ts";
import type { FederatedAlgorithm } from "../../algorithms/interface.ts";
import type { ClientEngine, EngineExecutor } from "../../core/client.ts";
import { settingsReadBy } from "../../core/declared_settings.ts";
import { RunError } from "../../core/errors.ts";
import type { Task, TaskResult } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { type FederatedData, samplesOf, testSamplesOf } from "../../data/samples.ts";
import { LocalTrainer, type Split, type TrainSettings } from "../../training/local_trainer.ts";
import type { Program } from "../../training/program.ts";
import type { RuntimeChoice } from "../../training/runtime/runtime.ts";
import { rateFactor, type RateSchedule } from "../../training/schedule.ts";

/** What the server shares under `training`. */
export interface SharedTraining {
  program: Program;
  /** `test` is there only if clients test on it. */
  data: Omit<FederatedData, "test"> & Partial<FederatedData>;
  runtime: RuntimeChoice;
}

interface Args extends TrainSettings {
  schedule?: RateSchedule;
  /** The job's algorithms. A task's meta says which has sent it. */
  algorithms?: FederatedAlgorithm[];
  /** Whether a later workflow will ask for the client's own model. */
  keepsModel?: boolean;
}

/** Cross-site evaluation names the model's owner, whatever it calls its task. */
function asksForEvaluation({ name, meta }: Task): boolean {
  return name === "validate" || name === "evaluate" || meta.model_owner !== undefined;
}

/** The label flip of Yin et al. (2018): class y becomes K − 1 − y. */
function flipOf({ classes }: SharedTraining["data"]): (label: number) => number {
  if (classes) return (label) => label < 0 ? label : classes.length - 1 - label;
  throw new RunError("label_flip needs data with one class for each sample. Use another attack.");
}

/** The client's own test samples. Only a personal model is tested on the common ones instead. */
function testSplit(data: SharedTraining["data"], { name }: Task, index: number): Split | undefined {
  const common = name === OWN_TASKS.test && data.test ? { samples: data.test } : undefined;
  return testSamplesOf(data as FederatedData, index) ?? common;
}

interface Opened {
  half: ClientHalf;
  trainer: LocalTrainer;
  /** How many samples an evaluation runs on. */
  tested: number;
}

const OWN_TASK_NAMES = Object.values(OWN_TASKS);

/** Does one of `OWN_TASKS`. */
async function performOwn(
  { name, meta }: Task,
  { half, trainer, tested }: Opened,
): Promise<TaskResult> {
  if (name === OWN_TASKS.test) return { steps: tested, metrics: await half.test() };
  if (name === OWN_TASKS.personal) return { weights: await half.personalModel() };
  return { meta: await half.answer(meta.question), work: trainer.work };
}

/** Runs the client's half of an algorithm on the shared ONNX model and the client's data. */
export class OnnxTrainer implements EngineExecutor {
  readonly readsSentWeights = true;

  constructor(private readonly args: Args) {}

  async execute(task: Task, ctx: ClientEngine): Promise<TaskResult> {
    const { data } = ctx.shared<SharedTraining>("training");
    if (asksForEvaluation(task)) {
      const { trainer, tested } = this.#open({}, task, ctx);
      return { steps: tested, metrics: tested > 0 ? await trainer.evaluate() : {} };
    }
    if (samplesOf(data, ctx.index).length === 0) return { steps: 0 };
    if (task.name === "submit_model" || task.meta.submit_model_name) {
      return { weights: ctx.state.lastModel };
    }
    const key = task.meta[ALGORITHM_KEY];
    const found = this.args.algorithms?.[key] ?? requestedAlgorithm(task.meta) ?? {};
    const algorithm: FederatedAlgorithm = found instanceof Promise ? await found : found;
    checkOptimizer(algorithm, this.args.optimizer);
    const opened = this.#open(algorithm, task, ctx);
    const isOwn = OWN_TASK_NAMES.includes(task.name);
    const result = await (isOwn ? performOwn(task, opened) : opened.half.train());
    if (!isOwn) {
      // `covey.Attack` asks for flipped labels, and checks that it got them.
      if (ctx.state.flipLabels) result.meta = { ...result.meta, flipped_labels: true };
      // An update is weighted by its samples, but a device's time goes by every pass over them.
      result.work ??= opened.trainer.work;
      if (this.args.keepsModel) ctx.state.lastModel = await opened.half.modelAfter(result);
    }
    for (const name of settingsReadBy(algorithm)) ctx.reportRead(settingRead(key, name));
    return result;
  }

  /** What `train` does unless the algorithm says otherwise. */
  #defaults(task: Task): TrainSettings {
    const { lr, schedule, epochs, steps, batchSize, optimizer, momentum, weightDecay, clipNorm } =
      this.args;
    const rate = lr * (schedule ? rateFactor(schedule, task) : 1);
    const mu = task.meta.fedprox_mu;
    // Copying them with a spread would take several times as long.
    const settings = {
      epochs,
      steps,
      batchSize,
      optimizer,
      momentum,
      weightDecay,
      clipNorm,
      mu,
      lr: rate,
    };
    return settings satisfies Record<keyof TrainSettings, unknown>;
  }

  #open(algorithm: FederatedAlgorithm, task: Task, ctx: ClientEngine): Opened {
    const { program, data, runtime } = ctx.shared<SharedTraining>("training");
    const { site, state, random, log, metric, signal, copy } = ctx;
    const { head, traits, taskWeights, taskFor } = algorithm;
    const rows = traits?.poolsData ? data.partition.indices : samplesOf(data, ctx.index);
    // Only training is sure not to write to the weights, or pass them on to code that may.
    const sent = task.name !== OWN_TASKS.test && ctx.sentWeights || task.weights;
    const weights = taskWeights || taskFor
      ? { ...ctx.shared<Weights>(FIRST_MODEL), ...task.weights }
      : sent;
    const defaults = this.#defaults(task);
    const flips = state.flipLabels && !asksForEvaluation(task);
    const test = testSplit(data, task, ctx.index);
    const trainer = new LocalTrainer({
      program,
      runtime,
      log,
      signal,
      random,
      head,
      copy,
      cores: ctx.cores,
      gpu: ctx.gpuIds.length > 0 ? ctx.gpu : undefined,
      train: { samples: data.train, rows, relabel: flips ? flipOf(data) : undefined },
      test,
      defaults: Object.assign({ weights }, defaults),
      scheduled: !!this.args.schedule,
    });
    const model = modelInfo(() => weights, structureOf(program, data.classes), head);
    const samples = rows.length;
    const local = { task, site, state, random, log, metric, samples, defaults, model };
    const tested = test ? test.rows?.length ?? test.samples.count : samples;
    return { half: new ClientHalf(algorithm, trainer, weights, local), trainer, tested };
  }
}

import { fedAvgClient } from "../../algorithms/fed_avg.ts";
import { fedNovaClient } from "../../algorithms/fed_nova.ts";
import { type ClientUpdate, effectiveSteps, type LocalRound } from "../../algorithms/local.ts";
import { scaffoldClient } from "../../algorithms/scaffold.ts";
import type { ClientEngine, Executor } from "../../core/client.ts";
import { RunError } from "../../core/errors.ts";
import type { PlainData, Task, TaskResult } from "../../core/task.ts";
import { batches } from "../../data/batches.ts";
import { type FederatedData, samplesOf } from "../../data/samples.ts";
import type { Program } from "../../training/program.ts";
import type { RuntimeChoice } from "../../training/runtime/runtime.ts";
import {
  type Evaluator,
  openEvaluator,
  openTrainer,
  type Trainer,
} from "../../training/trainer.ts";

/** What the server shares under `training`. */
export interface SharedTraining {
  program: Program;
  data: Pick<FederatedData, "train" | "partition" | "classes">;
  runtime: RuntimeChoice;
}

interface Args {
  epochs: number;
  batchSize: number;
  optimizer: "sgd" | "adam";
  lr: number;
  momentum: number;
  weightDecay: number;
}

/** The server's algorithm says by its meta what it needs, so the two halves cannot disagree. */
function halfFor(meta: PlainData): ClientUpdate {
  if (meta.scaffold_c_global && meta.fednova) {
    throw new RunError("The task's meta asks for both SCAFFOLD and FedNova. Send only one.");
  }
  if (meta.scaffold_c_global) return scaffoldClient;
  return meta.fednova ? fedNovaClient : fedAvgClient;
}

/** Cross-site evaluation names the model's owner, whatever it calls its task. */
function asksForEvaluation({ name, meta }: Task): boolean {
  return name === "validate" || name === "evaluate" || meta.model_owner !== undefined;
}

/** This thread's evaluator for each run. */
const evaluators = new WeakMap<AbortSignal, Promise<Evaluator>>();

function evaluatorFor(
  { program, runtime }: SharedTraining,
  signal: AbortSignal,
): Promise<Evaluator> {
  if (!evaluators.has(signal)) {
    const opening = openEvaluator(program, { runtime }).then((evaluator) => {
      signal.addEventListener("abort", () => evaluator.close(), { once: true });
      return evaluator;
    });
    evaluators.set(signal, opening);
  }
  return evaluators.get(signal)!;
}

/** The label flip of Yin et al. (2018): class y becomes K − 1 − y. */
function flipOf({ classes }: SharedTraining["data"]): (label: number) => number {
  if (classes) return (label) => classes.length - 1 - label;
  throw new RunError("label_flip needs data with one class for each sample. Use another attack.");
}

/** The runs whose end will close this thread's session. */
const closing = new WeakSet<AbortSignal>();

function closeAtEnd(trainer: Trainer, signal: AbortSignal): void {
  if (closing.has(signal)) return;
  closing.add(signal);
  signal.addEventListener("abort", () => trainer.close(), { once: true });
}

/** Trains the shared ONNX model on the client's share of the data, or evaluates it on that. */
export class OnnxTrainer implements Executor {
  constructor(private readonly args: Args) {}

  async execute(task: Task, ctx: ClientEngine): Promise<TaskResult> {
    const training = ctx.shared<SharedTraining>("training");
    const { program, data, runtime } = training;
    const { epochs, batchSize, optimizer, lr, momentum, weightDecay } = this.args;
    const rows = samplesOf(data, ctx.index);
    if (rows.length === 0) return { steps: 0 };
    // The trainer keeps no model of its own to submit.
    if (task.name === "submit_model" || task.meta.submit_model_name) return {};
    if (asksForEvaluation(task)) {
      const evaluator = await evaluatorFor(training, ctx.signal);
      const scores = await evaluator.evaluate(
        task.weights,
        batches(data.train, rows, { batchSize }),
      );
      return { steps: rows.length, metrics: { ...scores } };
    }
    const half = halfFor(task.meta);
    if (optimizer !== "sgd" && (half === scaffoldClient || half === fedNovaClient)) {
      throw new RunError(
        "SCAFFOLD and FedNova take a change to be a sum of gradients, so they need the optimizer sgd.",
      );
    }

    // `covey.Attack` asks for this, and checks that it was done.
    const relabel = ctx.state.flipLabels ? flipOf(data) : undefined;
    let loss = NaN;
    const train: LocalRound["train"] = async ({ mu = task.meta.fedprox_mu, correction } = {}) => {
      const gpu = ctx.gpuIds.length > 0 ? await ctx.gpu() : null;
      const options = { optimizer, lr, momentum, weightDecay, mu, corrected: !!correction };
      const trainer = await openTrainer(program, { ...options, runtime, gpu, log: ctx.log });
      closeAtEnd(trainer, ctx.signal);
      const { random } = ctx;
      const samples = batches(data.train, rows, { batchSize, epochs, random, relabel });
      const fit = await trainer.fit(task.weights, samples, { random, correction });
      loss = fit.loss;
      if (!Number.isFinite(loss)) {
        throw new RunError(
          `Training diverged: the loss is ${loss}. Lower lr, or scale the features.`,
        );
      }
      return { weights: fit.weights, effectiveSteps: effectiveSteps(fit.steps, momentum) };
    };
    const trainable = Object.keys(task.weights).filter((name) =>
      !program.statistics.includes(name)
    );
    const result = await half({ task, state: ctx.state, lr, trainable, train });
    if (relabel) result.meta = { ...result.meta, flipped_labels: true };
    // An update is weighted by its samples, but a device's time goes by every pass over them.
    return {
      ...result,
      steps: rows.length,
      work: epochs * rows.length,
      metrics: { train_loss: loss },
    };
  }
}

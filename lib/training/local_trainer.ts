/** What a client can do with the model and its own samples during one task. */
import { RunError } from "../core/errors.ts";
import type { Random } from "../core/random.ts";
import type { Log } from "../core/task.ts";
import { numbersOf, type Tensor, type Weights } from "../core/tensor.ts";
import { batches, type BatchOptions } from "../data/batches.ts";
import type { Samples } from "../data/samples.ts";
import { type Activations, type Evaluator, openEvaluator } from "./evaluator.ts";
import type { Expression } from "./expression.ts";
import type { LossInputs } from "./objective.ts";
import type { Program } from "./program.ts";
import type { RuntimeChoice } from "./runtime/runtime.ts";
import {
  type GradientOptions,
  type TrainOptions,
  type TrainSettings,
  vetOptions,
} from "./train_options.ts";
import { type Gradient, openTrainer, type Trainer, type TrainerOptions } from "./trainer.ts";
import type { Batch } from "./vet.ts";

export type { Activations, Gradient, GradientOptions, TrainOptions, TrainSettings };

/** Some or all rows of a data set. */
export interface Split extends Omit<BatchOptions, "batchSize" | "epochs" | "random"> {
  samples: Samples;
  rows?: Uint32Array;
}

export interface LocalSetup {
  program: Program;
  runtime?: RuntimeChoice;
  log: Log;
  /** Aborted when the run ends, which closes this thread's sessions. */
  signal: AbortSignal;
  /** The source of shuffles and noise. */
  random: Random;
  gpu?: () => Promise<GPUDevice | null>;
  train: Split;
  test?: Split;
  /** The job's settings, and the task's weights. */
  defaults: TrainSettings & { weights: Weights };
  /** Whether the job's `lr` differs from round to round. */
  scheduled?: boolean;
  /** The layers whose input is the `features`. By default, the last. */
  head?: string;
  /** How many cores the client has to itself. By default, 1. */
  cores?: number;
  /** Makes each tensor that `train` gives, as a copy of one that the trainer will use again. */
  copy?: (tensor: Tensor) => Tensor;
}

/** What `train` gives. */
export interface TrainResult {
  /** Every tensor of the model. They are new, and belong to the caller. */
  weights: Weights;
  /** The steps that the optimizer took. */
  steps: number;
  /** The mean over all samples, each measured before the step that it was in. */
  loss: number;
  /** The samples in all of the steps' batches. */
  samples: number;
}

/** What `evaluate` takes. */
export interface EvaluateOptions {
  /** By default, the task's. */
  weights?: Weights;
  /** Which of the client's samples to use. */
  split?: "test" | "train";
}

/** What `activations` takes. */
export interface ActivationOptions extends EvaluateOptions {
  /** Builds the value, whose first axis must be the batch. By default, the `features`. */
  of?: (inputs: LossInputs) => Expression;
}

/** This thread's evaluator for each run. */
const evaluators = new WeakMap<AbortSignal, Promise<Evaluator>>();

/** The runs whose end will close this thread's training sessions. */
const closing = new WeakSet<AbortSignal>();

/** The settings that a graph may hold as constants. */
const RATES = ["lr", "momentum", "weightDecay"] as const;

function withoutUndefined<T extends object>(options: T): T {
  return Object.fromEntries(Object.entries(options).filter(([, it]) => it !== undefined)) as T;
}

function checkLoss(loss: number): void {
  if (Number.isFinite(loss)) return;
  throw new RunError(`Training diverged: the loss is ${loss}. Lower lr, or scale the features.`);
}

/** Cheap to build: sessions belong to the thread, and last until the run ends. */
export class LocalTrainer {
  readonly #setup: LocalSetup;
  /** For each batch size, the shuffled passes that single batches are drawn from. */
  readonly #streams = new Map<number, Iterator<Batch, void>>();
  #last?: Batch;
  #work = 0;

  constructor(setup: LocalSetup) {
    this.#setup = setup;
  }

  /** The samples that `train` and `gradient` have processed. */
  get work(): number {
    return this.#work;
  }

  /** Trains from fresh optimizer state. */
  async train(options: TrainOptions = {}): Promise<TrainResult> {
    const { defaults, scheduled, random, copy } = this.#setup;
    vetOptions("train", options);
    const given = withoutUndefined(options);
    const settings = { ...defaults, ...given };
    const { weights, correction, anchor = defaults.weights, batchSize, epochs } = settings;
    const trainer = await this.#open({
      ...settings,
      corrected: !!correction,
      varying: scheduled || RATES.some((rate) => settings[rate] !== defaults[rate]),
    });
    const steps = given.epochs === undefined ? settings.steps : undefined;
    const same = settings.batch === "same";
    if (same && steps === undefined) throw new RangeError('train needs steps for batch: "same".');
    const drawn = steps === undefined
      ? this.#passes(batchSize, epochs)
      : this.#draw(batchSize, steps, same);
    let samples = 0;
    const counted = drawn.map((batch) => (samples += batch.x.shape[0], this.#use(batch)));
    const fit = await trainer.fit(weights, counted, { random, correction, anchor, copy });
    if (fit.steps > 0) checkLoss(fit.loss);
    return { ...fit, samples };
  }

  /** The gradient of the loss on one batch, with no step, decay or clipping. */
  async gradient(options: GradientOptions = {}): Promise<Gradient> {
    vetOptions("gradient", options);
    const settings = { ...this.#setup.defaults, ...withoutUndefined(options) };
    const trainer = await this.#open(settings);
    const [batch] = this.#draw(settings.batchSize, 1, settings.batch === "same");
    const result = await trainer.gradient(settings.weights, this.#use(batch), this.#setup.random);
    checkLoss(result.loss);
    return result;
  }

  /** The job's loss and metrics: on the test samples if there are any, unless `split` says. */
  async evaluate(options: EvaluateOptions = {}): Promise<Record<string, number>> {
    vetOptions("evaluate", options);
    const { test, defaults } = this.#setup;
    const { weights = defaults.weights, split = test ? "test" : "train" } = options;
    return { ...await (await this.#evaluator()).evaluate(weights, this.#inOrder(split)) };
  }

  /** A value of the model in inference mode, for each training sample unless `split` says. */
  async activations(options: ActivationOptions = {}): Promise<Activations> {
    vetOptions("activations", options);
    const { defaults, head } = this.#setup;
    const { weights = defaults.weights, split = "train", of = (model) => model.features } = options;
    return (await this.#evaluator()).activations(weights, this.#inOrder(split), of, head);
  }

  /** How many training labels each class has. Classes after the last that occurs may be left out. */
  labelCounts(classes = 0): number[] {
    const { samples: { y, count }, rows, relabel = (label) => label } = this.#setup.train;
    const [{ loss }, labels, width] = [this.#setup.program, numbersOf(y), y.data.length / count];
    if (loss === "mse" || (loss === "bce" && width > 1)) {
      throw new RunError("Labels can be counted only under cross_entropy, or bce with one output.");
    }
    const counts: number[] = [];
    for (const row of rows ?? Array(count).keys()) {
      for (const stored of labels.subarray(row * width, (row + 1) * width)) {
        const label = stored < 0 ? stored : relabel(Math.round(stored));
        if (label >= 0) counts[label] = (counts[label] ?? 0) + 1;
      }
    }
    return Array.from({ length: Math.max(classes, counts.length) }, (_, i) => counts[i] ?? 0);
  }

  async #open(options: Omit<TrainerOptions, "log">): Promise<Trainer> {
    const { program, runtime, gpu, log, head, signal, cores } = this.#setup;
    const trainer = openTrainer(program, {
      ...options,
      runtime,
      gpu: await gpu?.(),
      log,
      head,
      cores,
    });
    if (!closing.has(signal)) signal.addEventListener("abort", trainer.close, { once: true });
    closing.add(signal);
    return trainer;
  }

  #evaluator(): Promise<Evaluator> {
    const { program, runtime, signal } = this.#setup;
    if (!evaluators.has(signal)) {
      const opening = openEvaluator(program, { runtime }).then((evaluator) => {
        signal.addEventListener("abort", evaluator.close, { once: true });
        return evaluator;
      });
      evaluators.set(signal, opening);
    }
    return evaluators.get(signal)!;
  }

  #inOrder(name: "test" | "train"): Iterable<Batch> {
    const split = this.#setup[name];
    if (!split) throw new RunError("The client has no test samples. Set client_test.");
    const { samples, rows, relabel } = split;
    return batches(samples, rows, { batchSize: this.#setup.defaults.batchSize, relabel });
  }

  #passes(batchSize: number, epochs: number): Generator<Batch, void> {
    const { train: { samples, rows, ...options }, random } = this.#setup;
    // Endless passes over no samples would never give a batch.
    if ((rows?.length ?? samples.count) === 0) throw new RunError("The client has no samples.");
    return batches(samples, rows, { ...options, batchSize, epochs, random });
  }

  *#draw(batchSize: number, count: number, same: boolean): Generator<Batch> {
    if (!this.#streams.has(batchSize)) {
      this.#streams.set(batchSize, this.#passes(batchSize, Infinity));
    }
    for (let i = 0; i < count; i++) {
      yield same && this.#last || this.#streams.get(batchSize)!.next().value!;
    }
  }

  #use(batch: Batch): Batch {
    this.#work += batch.x.shape[0];
    return this.#last = batch;
  }
}

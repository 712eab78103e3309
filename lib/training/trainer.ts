/** Training a loaded model on batches. */
import { RunError } from "../core/errors.ts";
import type { Random } from "../core/random.ts";
import { listNames } from "../core/suggest.ts";
import type { Log } from "../core/task.ts";
import {
  cloneTensor,
  cloneWeights,
  formatShape,
  type Tensor,
  tensor,
  type Weights,
  zeros,
} from "../core/tensor.ts";
import { FitterChoice, type RuntimeOptions } from "./fitter_choice.ts";
import type { FitResult } from "./fitter.ts";
import { isPlain } from "./loss.ts";
import { type LossFunction, type Objective, trace } from "./objective.ts";
import type { Network } from "./network.ts";
import { type Factors, factorsOf, type OptimizerOptions } from "./optimizer.ts";
import type { Program } from "./program.ts";
import { Sessions } from "./runtime/sessions.ts";
import type { Batch } from "./vet.ts";

export { type Evaluator, openEvaluator } from "./evaluator.ts";
export type { Batch };

export interface TrainerOptions extends OptimizerOptions, RuntimeOptions {
  /**
   * Whether other fits will have another `lr`, `momentum` or `weightDecay`. These are then inputs of
   * the graph, as all other numbers always are. If not, a matrix product applies them at no cost.
   */
  varying?: boolean;
  /** The weights to train. By default, all. */
  only?: readonly string[];
  /** What to minimise. By default, the program's loss. */
  loss?: LossFunction;
  /** The layers whose input is the `features` of a loss. By default, the last. */
  head?: string;
  /** How many cores a large step may use. It never changes the result. By default, 1. */
  cores?: number;
  /** Told once for each session if steps run anywhere but on the native runtime, or why not. */
  log: Log;
}

export interface FitExtras {
  /** The source of dropout masks and other noise. */
  random: Random;
  /** A tensor for each trained weight. Needed if, and only if, the trainer is `corrected`. */
  correction?: Weights;
  /** What `mu` pulls towards. By default, the weights that the fit starts from. */
  anchor?: Weights;
  /** Copies a tensor into the result. By default, into new memory. */
  copy?: (tensor: Tensor) => Tensor;
}

export interface Trainer {
  /**
   * Takes one step for each batch, from fresh optimizer state. `weights` is only read, and a
   * batch's memory may be reused as soon as the next is asked for. With no batch, the loss is NaN.
   */
  fit(weights: Weights, batches: Iterable<Batch>, extras: FitExtras): Promise<FitResult>;
  /** The gradient of the loss alone for each trained weight, in training mode. */
  gradient(weights: Weights, batch: Batch, random: Random): Promise<Gradient>;
  /** Frees the program's sessions, for everyone on this thread. A later `fit` opens another. */
  close(): Promise<void>;
}

/** What `gradient` gives. */
export interface Gradient {
  /** A new tensor for each one that is trained. */
  gradient: Weights;
  /** The loss on the batch. */
  loss: number;
}

/** The factors that follow from the job's own rates. */
const CONSTANT_FACTORS = ["gradient", "momentum", "decay", "correction"];

/** The factors as the graph takes them, and the values of those that are its inputs. */
function splitFactors(
  options: TrainerOptions,
): { factors: Factors<number | string>; feeds: Record<string, Tensor> } {
  const values = factorsOf(options);
  const [factors, feeds]: [Factors<number | string>, Record<string, Tensor>] = [values, {}];
  for (const name of Object.keys(values) as (keyof Factors)[]) {
    if (!options.varying && CONSTANT_FACTORS.includes(name)) continue;
    feeds[`covey/factor/${name}`] = tensor(values[name]!);
    factors[name] = `covey/factor/${name}`;
  }
  return { factors, feeds };
}

/** `only` in the graph's order, so that the order in which it was given opens no session. */
function vetOnly({ name }: Program, { graph }: Network, only: readonly string[]): string[] {
  const names = graph.inputs.slice(1).map((input) => input.name);
  const stray = only.find((tensor) => !names.includes(tensor));
  if (stray === undefined) return names.filter((tensor) => only.includes(tensor));
  throw new RunError(`${name} has no tensor "${stray}" to train, only ${listNames(names)}.`);
}

function objectiveOf(
  program: Program,
  network: Network,
  { loss, head }: TrainerOptions,
): Objective | undefined {
  if (!loss && isPlain(program)) return undefined;
  const objective = trace(program, network, loss ?? ((inputs) => inputs.loss), head);
  const [shape] = objective.shapes.get(objective.graph.outputs[0].name)!;
  if (shape.length === 0) return objective;
  throw new RunError(
    `A loss must be one number, but it is ${formatShape(shape)} for a batch of two. ` +
      "End it with mean() or sum().",
  );
}

/** A program's sessions on a device. */
interface SharedSessions {
  key: string;
  gpu: GPUDevice | null;
  sessions: Sessions<FitterChoice>;
  /** The log of the client that used them last. */
  log: Log;
}

/** This thread's sessions. */
const shared = new Set<SharedSessions>();

/** Cheap to call for every task: on a thread, fits whose graphs are equal share one session. */
export function openTrainer(program: Program, options: TrainerOptions): Trainer {
  const { gpu = null, log, runtime = "auto" } = options;
  const key = `${runtime} ${program.id}`;
  const find = () => shared.values().find((entry) => entry.key === key && entry.gpu === gpu);

  /** Without `stepping`, gives gradients in place of weights. */
  function run(stepping: boolean, weights: Weights, batches: Iterable<Batch>, extras: FitExtras) {
    const entry = find() ??
      { key, gpu, sessions: new Sessions<FitterChoice>(program, runtime), log };
    entry.log = log;
    shared.add(entry);
    return entry.sessions.use(batches, async (unpacked, first, rest) => {
      const { network } = unpacked;
      const { factors, feeds } = stepping ? splitFactors(options) : { factors: {}, feeds: {} };
      const optimizer = stepping ? options.optimizer : undefined;
      const only = options.only && vetOnly(program, network, options.only);
      const objective = objectiveOf(program, network, options);
      const { random, anchor = weights, correction = {}, copy = cloneTensor } = extras;
      const { lr, cores = 1 } = options;
      const inputs = { weights, anchor, correction, lr, random, feeds, copy, cores };
      Object.assign(feeds, objective?.feeds);
      const form = { optimizer, factors, only, objective };
      const fitter = await unpacked.session(
        JSON.stringify([optimizer, factors, only, objective?.key]),
        () => FitterChoice.open(program, unpacked, form, options, () => entry.log),
      );
      const result = await fitter.fit(inputs, first, rest);
      const all: Weights = {};
      for (const { name } of network.graph.inputs.slice(1)) {
        const changed = result.weights[name];
        if (stepping) all[name] = changed ?? copy(weights[name]);
        else if ((!only || only.includes(name)) && !program.statistics.includes(name)) {
          all[name] = changed ?? zeros("float32", weights[name].shape);
        }
      }
      return { weights: all, steps: result.steps, loss: result.loss };
    });
  }

  return {
    async fit(weights, batches, extras) {
      if (extras.correction && !options.corrected) {
        throw new RunError("A correction needs a trainer that was opened with corrected: true.");
      }
      return await run(true, weights, batches, extras) ??
        { weights: cloneWeights(weights), steps: 0, loss: NaN };
    },
    async gradient(weights, batch, random) {
      const result = await run(false, weights, [batch], { random });
      if (!result) throw new RunError("There are no samples to take a gradient on.");
      return { gradient: result.weights, loss: result.loss };
    },
    async close() {
      const entry = find();
      if (!entry) return;
      shared.delete(entry);
      await entry.sessions.close();
    },
  };
}

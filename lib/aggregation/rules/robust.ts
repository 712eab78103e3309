import { inBlocks } from "../kernels/blocks.ts";
import { requireMemory } from "../kernels/memory.ts";
import { only } from "../kernels/vectors.ts";
import { refusal, vetUpdate } from "../kernels/vet.ts";
import { vetAgainstModel } from "../kernels/vet_names.ts";
import { modelOf } from "../arithmetic.ts";
import { InputError, RunError } from "../../core/errors.ts";
import type { Aggregate, Engine, ServerEvent } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import {
  byteSize,
  fromNumbers,
  isFloat,
  mapWeights,
  numbersOf,
  type Tensor,
  type Weights,
  zeros,
} from "../../core/tensor.ts";
import type { Schedule, ScheduledAggregator } from "./schedule.ts";

/** One client's model, with the tensors of the global one, each in that tensor's dtype. */
export interface Candidate {
  site: string;
  weights: Weights;
}

/** A step before the rule. `received` counts the round's updates, as they were before any step. */
export interface PreAggregator {
  /** How many candidates it makes of that many. */
  outputs(inputs: number): number;
  /** Throws an `InputError` if a full round would not suit it. */
  check?(inputs: number, received: number): void;
  mix(candidates: Candidate[], received: number, ctx: Engine): Candidate[] | Promise<Candidate[]>;
}

export interface RuleArgs {
  before?: PreAggregator[];
}

/** The middle value of each element, or the lower of two. It is exact for 64-bit integers too. */
async function lowerMedian(tensors: Tensor[], signal: AbortSignal): Promise<Tensor> {
  const median = zeros(tensors[0].dtype, tensors[0].shape);
  const column = zeros(median.dtype, [tensors.length]).data;
  await inBlocks(median.data.length, signal, (from, to) => {
    for (let i = from; i < to; i++) {
      for (let k = 0; k < column.length; k++) column[k] = tensors[k].data[i];
      median.data[i] = column.sort()[(column.length - 1) >> 1];
    }
  }, tensors.length);
  return median;
}

/**
 * A rule that needs a round's updates side by side, and so keeps them all. Each counts once, since a
 * hostile client could claim any number of steps.
 */
export abstract class RobustRule implements ScheduledAggregator {
  readonly statesKind = true;
  /** As messages call it, such as `The median`. */
  protected abstract readonly title: string;
  readonly #before: PreAggregator[];
  #candidates: Candidate[] = [];
  /** Whether a workflow has adopted it or called it. */
  #used = false;
  #sawRound = false;
  #toldOfOneUpdate = false;

  constructor({ before = [] }: RuleArgs = {}) {
    this.#before = before;
  }

  /**
   * The next model's floating-point tensors, which are all that the candidates have. The number of
   * hostile ones follows from `received`, since each hostile update may have spoilt a whole bucket.
   */
  protected abstract combine(
    candidates: Candidate[],
    received: number,
    ctx: Engine,
  ): Weights | Promise<Weights>;

  /** Throws an `InputError` if a full round, which gives the rule `n` candidates, would not suit it. */
  protected check(_n: number, _received: number): void {}

  /** The bytes needed beside the updates and the result. */
  protected scratchBytes(_updates: number): number {
    return 0;
  }

  adoptSchedule({ algorithm, updates }: Schedule): void {
    this.#used = true;
    if (updates === 1) {
      throw new InputError(
        `${this.title} protects nothing in a round of one update. Take more clients in each round.`,
      );
    }
    if (algorithm.observe) {
      throw new InputError(
        `${this.title} cannot protect an algorithm that reads every update itself, as SCAFFOLD ` +
          "does for its control variates and FedNova for its step counts. Choose another algorithm.",
      );
    }
    let n = updates;
    for (const step of this.#before) {
      step.check?.(n, updates);
      n = step.outputs(n);
    }
    if (n === 1) {
      throw new InputError(
        `${this.title} protects nothing when a round's ${updates} updates fill one bucket. Use ` +
          "smaller buckets, or take more clients in each round.",
      );
    }
    try {
      this.check(n, updates);
    } catch (error) {
      if (n < updates) {
        (error as Error).message += ` Here n counts buckets of the ${updates} updates.`;
      }
      throw error;
    }
  }

  /** A job that only lists this among its components must not seem robust. */
  onEvent(event: ServerEvent): void {
    this.#sawRound ||= event === "ROUND_DONE";
    if (event !== "ABOUT_TO_END_RUN" || this.#used || !this.#sawRound) return;
    throw new RunError(
      `${this.title} has protected nothing, since no workflow used that aggregator. ` +
        "Name it in the workflow's aggregator_id, or remove it.",
    );
  }

  checkMemory(model: Weights, updates: number): void {
    const mixed = this.#before[0]?.outputs(updates) ?? 0;
    requireMemory(
      (updates + mixed + 1) * byteSize(model) + 8 * mixed ** 2 + this.scratchBytes(updates),
      `${this.title} keeps all ${updates} updates of a round, which`,
      "Take fewer clients in each round, or use the mean.",
    );
  }

  accept(update: Update, { weights: model }: Engine): void {
    const { site } = update;
    const first = Object.keys(model).length === 0;
    const form = first ? this.#candidates[0]?.weights ?? update.weights : model;
    vetAgainstModel(site, update.weights, form);
    const whole = { ...model, ...modelOf(update, model) };
    if (update.kind === "WEIGHT_DIFF") vetUpdate(site, whole, form);
    const weights = mapWeights(form, ({ dtype, shape }, name) => {
      if (!Object.hasOwn(whole, name)) throw refusal(site, `it lacks the tensor "${name}"`);
      const tensor = whole[name];
      return tensor.dtype === dtype ? tensor : fromNumbers(numbersOf(tensor), dtype, shape);
    });
    // A workflow of the user's own has not said how many will come.
    this.checkMemory(form, this.#candidates.length + 1);
    this.#candidates.push({ site, weights });
  }

  async aggregate(ctx: Engine): Promise<Aggregate> {
    this.#used = true;
    let candidates = this.#candidates.splice(0);
    const received = candidates.length;
    if (received === 0) return { weights: {} };
    if (received === 1 && !this.#toldOfOneUpdate) {
      this.#toldOfOneUpdate = true;
      ctx.log.warn(`Round ${ctx.round}: ${this.title} protects nothing in a round of one update.`);
    }
    const weights = { ...candidates[0].weights };
    const floats = Object.keys(weights).filter((name) => isFloat(weights[name]));
    for (const name of Object.keys(weights).filter((name) => !isFloat(weights[name]))) {
      weights[name] = await lowerMedian(candidates.map((it) => it.weights[name]), ctx.signal);
    }
    candidates = candidates.map(({ site, weights }) => ({ site, weights: only(weights, floats) }));
    for (const step of this.#before) candidates = await step.mix(candidates, received, ctx);
    Object.assign(weights, await this.combine(candidates, received, ctx));
    return { weights, kind: "WEIGHTS" };
  }
}

import type { MergingMean } from "../../core/server.ts";
import type { PartialSum } from "../../core/sums.ts";
import { sameShape, type Tensor, type Weights } from "../../core/tensor.ts";
import type { RunningMean, RunningMeans } from "./running_mean.ts";
import { TensorMean } from "./tensor_mean.ts";
import { refusal } from "./vet.ts";

function vetWeight(site: string, what: string, value: number): void {
  if (Number.isFinite(value) && value >= 0) return;
  throw refusal(site, `its ${what} is ${value}, but must be a finite number, 0 or more`);
}

/** Adds an update in two steps, so that no tensor counts unless all of them do. */
export class StreamingMean implements MergingMean {
  readonly #like: () => Weights;
  readonly #runningMeans: RunningMeans;
  #means = new Map<string, TensorMean>();
  /**
   * The tensors of the update that is being added. The list is reused, so that adding allocates
   * nothing.
   */
  readonly #proposed: TensorMean[] = [];
  #busy = false;

  constructor(like: () => Weights, runningMeans: RunningMeans) {
    this.#like = like;
    this.#runningMeans = runningMeans;
  }

  add(site: string, weights: Weights, weight: number, scale = weight): void | Promise<void> {
    this.#assertIdle();
    vetWeight(site, "weight", weight);
    vetWeight(site, "scale", scale);
    let count = 0;
    for (const name in weights) {
      const mean = this.#meanFor(name, weights[name]);
      mean.propose(site, weights[name], weight, scale);
      this.#proposed[count++] = mean;
    }
    for (let i = 0; i < count; i++) {
      const mean = this.#proposed[i];
      const wait = mean.accept(weights[mean.name], weight, scale);
      if (!wait) continue;
      const rest = this.#proposed.slice(i + 1, count);
      return this.#whileBusy(this.#acceptLater(wait, rest, weights, weight, scale));
    }
  }

  /** Until a tensor has an accepted update, a refused one must not fix its shape or dtype. */
  #meanFor(name: string, tensor: Tensor): TensorMean {
    const known = this.#means.get(name);
    if (known?.used) return known;
    const model = this.#like();
    const form = Object.hasOwn(model, name) ? model[name] : tensor;
    const mean = known?.dtype === form.dtype && sameShape(known.shape, form.shape)
      ? known
      : new TensorMean(name, form, this.#runningMeans);
    // The result lists its tensors in the order in which they were first accepted.
    this.#means.delete(name);
    this.#means.set(name, mean);
    return mean;
  }

  /** The rest of an `add` whose back end has asked it to wait. */
  async #acceptLater(
    wait: Promise<void>,
    rest: TensorMean[],
    weights: Weights,
    weight: number,
    scale: number,
  ): Promise<void> {
    await wait;
    for (const mean of rest) await mean.accept(weights[mean.name], weight, scale);
  }

  async merge({ tensors, means }: PartialSum): Promise<void> {
    this.#assertIdle();
    for (const [name, sum] of tensors) {
      const mean = Object.hasOwn(means, name) ? means[name] : undefined;
      const wait = this.#meanFor(name, this.#like()[name]).merge(sum, mean);
      if (wait) await this.#whileBusy(wait);
    }
  }

  /** Empties the mean. Gives the tensors that had an update, and the back end's results. */
  async #end(): Promise<[TensorMean[], Map<RunningMean, Float32Array>]> {
    this.#assertIdle();
    const used = [...this.#means.values()].filter((mean) => mean.used);
    this.#means = new Map();
    this.#proposed.length = 0;
    return [used, await this.#whileBusy(this.#runningMeans.finish())];
  }

  async finish(): Promise<Weights> {
    const [used, results] = await this.#end();
    return Object.fromEntries(used.map((mean) => [mean.name, mean.finish(results)]));
  }

  /** Like `finish`, but it gives what another mean can `merge`. */
  async partial(): Promise<PartialSum> {
    const [used, results] = await this.#end();
    const parts = used.map((mean) => ({ name: mean.name, ...mean.partial(results) }));
    return {
      tensors: new Map(parts.map(({ name, sum }) => [name, sum])),
      means: Object.fromEntries(parts.flatMap(({ name, mean }) => mean ? [[name, mean]] : [])),
    };
  }

  async #whileBusy<T>(work: Promise<T>): Promise<T> {
    this.#busy = true;
    try {
      return await work;
    } finally {
      this.#busy = false;
    }
  }

  #assertIdle(): void {
    if (this.#busy) throw new Error("Await each add() and finish() of a mean before the next");
  }
}

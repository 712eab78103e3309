import { RunError } from "../../core/errors.ts";
import type { TensorSum } from "../../core/sums.ts";
import {
  type DType,
  elementCount,
  firstNonFinite,
  fromNumbers,
  isBig,
  type Tensor,
} from "../../core/tensor.ts";
import { type RunningMean, type RunningMeans, suitsFloat32Mean } from "./running_mean.ts";
import { PreciseSum } from "./precise_sum.ts";
import { type Form, refusal, vetShape, vetValues } from "./vet.ts";

/**
 * The mean of one tensor in one round. Updates to a float32 or float16 tensor go to the back end's
 * running mean. Other dtypes, and whatever a running mean cannot take, go to a precise sum.
 */
export class TensorMean implements Form {
  readonly name: string;
  readonly dtype: DType;
  readonly shape: number[];
  /** Whether any update was accepted. */
  used = false;
  readonly #length: number;
  #weight = 0;
  #precise: PreciseSum | undefined;
  readonly #running: RunningMean | undefined;
  #runningWeight = 0;
  #runningScale = 0;
  #proposedToRunningMean = false;

  constructor(name: string, { dtype, shape }: Form, runningMeans: RunningMeans) {
    this.dtype = dtype;
    this.shape = [...shape];
    this.name = name;
    this.#length = elementCount(shape);
    if (dtype === "float32" || dtype === "float16") this.#running = runningMeans.open(this.#length);
  }

  /** While every scale is 0, each update replaces the last, and none counts in the end. */
  #ratio(scale: number): number {
    return this.#runningScale === 0 ? 1 : scale / (this.#runningScale + scale);
  }

  /** Throws if `tensor` must be refused. The mean stays as it is. */
  propose(site: string, tensor: Tensor, weight: number, scale: number): void {
    const { data } = tensor;
    vetShape(site, this.name, tensor, this);
    if (data.length !== this.#length) {
      throw refusal(
        site,
        `the tensor "${this.name}" has ${data.length} elements, but its shape has ${this.#length}`,
      );
    }
    if (this.#weight + weight === Infinity || this.#runningScale + scale === Infinity) {
      throw refusal(site, `the total weight of the tensor "${this.name}" would overflow`);
    }
    this.#proposedToRunningMean = this.#running !== undefined && !isBig(data) &&
      suitsFloat32Mean(this.#running.propose(data, this.#ratio(scale)));
    const knownToFit = this.#proposedToRunningMean &&
      (this.dtype === "float32" || this.dtype === tensor.dtype);
    if (!knownToFit) vetValues(site, this.name, tensor, this);
  }

  /** Folds in what was last proposed, given again. */
  accept({ data }: Tensor, weight: number, scale: number): void | Promise<void> {
    this.used = true;
    this.#weight += weight;
    if (!this.#proposedToRunningMean || isBig(data)) {
      this.#precise ??= new PreciseSum(this.#length);
      return this.#precise.add(data, weight, scale);
    }
    const ratio = this.#ratio(scale);
    this.#runningWeight += weight;
    this.#runningScale += scale;
    return this.#running?.accept(data, ratio);
  }

  /** Adds what `partial` gave elsewhere. */
  merge(sum: TensorSum, mean?: Tensor): void | Promise<void> {
    const { weight, runningWeight, runningScale, precise } = sum;
    this.used = true;
    this.#weight += weight - runningWeight;
    if (precise) (this.#precise ??= new PreciseSum(this.#length)).merge(precise);
    if (!mean) return;
    this.propose("a group of clients", mean, runningWeight, runningScale);
    return this.accept(mean, runningWeight, runningScale);
  }

  /** Ends the round in place of `finish`. The mean is absent if all updates went to the precise sum. */
  partial(results: Map<RunningMean, Float32Array>): { sum: TensorSum; mean?: Tensor } {
    const data = this.#running && results.get(this.#running);
    const sum = {
      weight: this.#weight,
      runningWeight: this.#runningWeight,
      runningScale: this.#runningScale,
      precise: this.#precise?.state,
    };
    return { sum, mean: data && { dtype: "float32", shape: this.shape, data } };
  }

  finish(results: Map<RunningMean, Float32Array>): Tensor {
    if (this.#weight === 0) {
      throw new RunError(
        `Cannot average the tensor "${this.name}": its updates have a total weight of zero. ` +
          "Check the clients' steps and the aggregation weights",
      );
    }
    const data = this.#running && results.get(this.#running);
    if (data) this.#precise?.add(data, this.#runningWeight, this.#runningScale);
    const mean = this.#precise ? this.#precise.mean(this) : data && this.#rescale(data);
    if (mean) return mean;
    throw new RunError(`The mean of the tensor "${this.name}" does not fit in ${this.dtype}`);
  }

  /** A running mean averages by `scale`; the result is divided by `weight` instead. */
  #rescale(data: Float32Array): Tensor | undefined {
    const { dtype, shape } = this;
    const factor = this.#runningScale / this.#runningWeight;
    if (factor !== 1) { for (let i = 0; i < data.length; i++) data[i] *= factor; }
    const mean = dtype === "float32" ? { dtype, shape, data } : fromNumbers(data, dtype, shape);
    const mayOverflow = factor > 1 || dtype === "float16";
    return mayOverflow && firstNonFinite(mean) >= 0 ? undefined : mean;
  }
}

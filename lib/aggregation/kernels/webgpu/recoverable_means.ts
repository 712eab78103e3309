/**
 * Running means on a GPU that move to the processor if the GPU fails, with no update lost.
 *
 * The host keeps a copy of the latest updates. Whenever their buffer is full, it reads the means back
 * and empties the buffer. So the last means that were read, with the copies folded in, are the means.
 */
import type { NumberArray } from "../../../core/tensor.ts";
import { CpuMeans } from "../cpu_means.ts";
import type { RunningMean, RunningMeans } from "../running_mean.ts";
import { GpuMeans } from "./gpu_means.ts";
import type { GuardedDevice } from "./guarded_device.ts";

/** The buffer holds 64 MiB, or two whole updates if that is more. */
const LEAST_FLOATS = 2 ** 24;

/** An update to one tensor, and its part of the weight so far. */
interface Step {
  /** The tensor's running mean on the GPU. */
  target: RunningMean;
  values: NumberArray;
  ratio: number;
}

export class RecoverableMeans implements RunningMeans {
  /** Absent once the GPU has failed. */
  #gpu?: GpuMeans;
  /** Takes the tensors that are opened after a failure. */
  readonly #cpu = new CpuMeans();
  /** For each running mean that `open` gave, the one on the GPU. */
  readonly #targets = new Map<RunningMean, RunningMean>();
  #openFloats = 0;
  #lastRead = new Map<RunningMean, Float32Array>();
  #steps: Step[] = [];
  #copies = new Float32Array(0);
  #copiedFloats = 0;
  /** The means of the round in which the GPU failed. */
  readonly #recovered = new Map<RunningMean, Float64Array>();

  constructor(device: GuardedDevice, private readonly onFailure: (error: unknown) => void) {
    try {
      this.#gpu = new GpuMeans(device);
    } catch (error) {
      onFailure(error);
    }
  }

  open(length: number): RunningMean | undefined {
    if (!this.#gpu) return this.#cpu.open(length);
    const target = this.#gpu.open(length);
    if (!target) return undefined;
    const running: RunningMean = {
      propose: target.propose,
      accept: (values, ratio) => this.#accept({ target, values, ratio }),
    };
    this.#targets.set(running, target);
    this.#openFloats += length;
    return running;
  }

  #accept(step: Step): void | Promise<void> {
    if (!this.#gpu) return this.#foldOnHost(step);
    const { target, values, ratio } = step;
    if (this.#steps.length > 0 && this.#copiedFloats + values.length > this.#copies.length) {
      return this.#readBack(this.#gpu).then(() => this.#accept(step));
    }
    const room = Math.max(LEAST_FLOATS, 2 * this.#openFloats);
    if (this.#steps.length === 0 && this.#copies.length < room) {
      this.#copies = new Float32Array(room);
    }
    const copy = this.#copies.subarray(this.#copiedFloats, this.#copiedFloats += values.length);
    copy.set(values);
    this.#steps.push({ target, values: copy, ratio });
    try {
      return target.accept(copy, ratio)?.catch((error) => this.#recover(error));
    } catch (error) {
      this.#recover(error);
    }
  }

  async #readBack(gpu: GpuMeans): Promise<void> {
    try {
      this.#lastRead = await gpu.read();
    } catch (error) {
      this.#recover(error);
    }
    this.#steps = [];
    this.#copiedFloats = 0;
  }

  #foldOnHost({ target, values, ratio }: Step): void {
    const mean = this.#recovered.get(target) ?? new Float64Array(values.length);
    this.#recovered.set(target, mean);
    for (let i = 0; i < mean.length; i++) {
      mean[i] = ratio === 1 ? values[i] : mean[i] + ratio * (values[i] - mean[i]);
    }
  }

  #recover(error: unknown): void {
    this.#gpu = undefined;
    for (const [target, mean] of this.#lastRead) {
      this.#recovered.set(target, new Float64Array(mean));
    }
    for (const step of this.#steps.splice(0)) this.#foldOnHost(step);
    this.#copies = new Float32Array(0);
    this.onFailure(error);
  }

  async finish(): Promise<Map<RunningMean, Float32Array>> {
    if (this.#gpu) await this.#readBack(this.#gpu);
    this.#gpu?.endRound();
    const means = await this.#cpu.finish();
    for (const [running, target] of this.#targets) {
      const recovered = this.#recovered.get(target);
      const mean = recovered ? new Float32Array(recovered) : this.#lastRead.get(target);
      if (mean) means.set(running, mean);
    }
    for (const map of [this.#targets, this.#lastRead, this.#recovered]) map.clear();
    this.#openFloats = 0;
    return means;
  }
}

/**
 * Running means in Wasm SIMD, built to read each update from memory once. The next mean is written
 * beside the current one while the update is checked, and accepting it only swaps the two.
 *
 * The error, in units of 2⁻²⁴ of the largest input M: computing `ratio × (x − m)` costs at most 6
 * over any run of updates, since the ratios, damped by later ones, add up to 1. Storing `m` costs
 * 1 each time, damped likewise. `#drift` adds those up, and at `MAX_DRIFT` the run is settled into
 * a second array without loss. So a run is off by at most 22 + 6 (a sixteenth more for what it
 * carries), as is any weighted mean of runs. Rounding the input, the result and its scale makes
 * that 32.75, and 2e-6 is 33.5. The rest pays for the weight carried between 25,000 runs.
 */
import type { NumberArray } from "../../core/tensor.ts";
import { Kernels, padded } from "./kernels.ts";
import type { RunningMean, RunningMeans } from "./running_mean.ts";

const MAX_DRIFT = 21;

/** The part of the weight that a run keeps after settling, to carry the rounding error. */
const CARRY = 2 ** -20;

/** Below this length, calling into Wasm saves too little to give up float64 for. */
const MIN_LENGTH = 256;

/** Gives memory of that many bytes, with any content. */
export type Allocate = (bytes: number) => ArrayBuffer;

class CpuMean implements RunningMean {
  readonly #kernels: Kernels;
  readonly #length: number;
  /** Where the mean of the latest run of updates lies. */
  #recent: number;
  #spare: number;
  /** The mean of earlier runs. It becomes the result, so many clients cost no more than few. */
  #settled: Float32Array | undefined;
  /** The whole mean is `settled + share × (recent − settled)`. */
  #share = 0;
  #drift = 0;

  constructor(kernels: Kernels, start: number, length: number, private allocate?: Allocate) {
    this.#kernels = kernels;
    this.#length = length;
    this.#recent = start;
    this.#spare = start + padded(length);
  }

  #shareAfter(ratio: number): number {
    return this.#share + ratio * (1 - this.#share);
  }

  propose(values: NumberArray, ratio: number): number {
    return this.#kernels.blend(values, ratio / this.#shareAfter(ratio), this.#recent, this.#spare);
  }

  accept(_values: NumberArray, ratio: number): void {
    [this.#recent, this.#spare] = [this.#spare, this.#recent];
    this.#share = this.#shareAfter(ratio);
    this.#drift = this.#drift * (1 - ratio / this.#share) + 1;
    if (this.#drift > MAX_DRIFT) this.settle();
  }

  get used(): boolean {
    return this.#share > 0;
  }

  #copyRecent(): Float32Array {
    const recent = this.#kernels.floats.subarray(this.#recent, this.#recent + this.#length);
    if (!this.allocate) return recent.slice();
    const copy = new Float32Array(this.allocate(recent.byteLength));
    copy.set(recent);
    return copy;
  }

  /** Returns the whole mean, rounded. What rounding drops stays in the recent run, magnified. */
  settle(): Float32Array {
    if (this.#settled) {
      this.#kernels.merge(this.#settled, this.#recent, this.#share, 1 / CARRY, this.#spare);
    } else this.#settled = this.#copyRecent();
    this.#share = CARRY;
    this.#drift = 1;
    return this.#settled;
  }
}

export class CpuMeans implements RunningMeans {
  #kernels: Kernels | undefined;
  #runningMeans: CpuMean[] = [];
  #end = 0;

  /** `allocate` gives the memory of the results. */
  constructor(private readonly allocate?: Allocate) {}

  open(length: number): RunningMean | undefined {
    if (length < MIN_LENGTH) return undefined;
    this.#kernels ??= new Kernels();
    const end = this.#end + 2 * padded(length);
    if (!this.#kernels.reserve(end)) return undefined;
    const running = new CpuMean(this.#kernels, this.#end, length, this.allocate);
    this.#runningMeans.push(running);
    this.#end = end;
    return running;
  }

  finish(): Promise<Map<RunningMean, Float32Array>> {
    const used = this.#runningMeans.filter((running) => running.used);
    this.#runningMeans = [];
    this.#end = 0;
    return Promise.resolve(new Map(used.map((running) => [running, running.settle()])));
  }
}

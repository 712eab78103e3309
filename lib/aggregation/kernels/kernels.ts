import type { NumberArray } from "../../core/tensor.ts";
import { KERNELS_BASE64 } from "./kernels_wasm.ts";

interface Exports extends WebAssembly.Exports {
  memory: WebAssembly.Memory;
  peak(at: number, end: number): number;
  blend(at: number, end: number, mean: number, ratio: number): number;
  merge(at: number, end: number, recent: number, share: number, gain: number): void;
}

const PAGE_FLOATS = 2 ** 14;

/** Floats copied in at a time: few enough to stay in the cache until the loop reads them. */
const BLOCK = 2 ** 20;

/** A length rounded up to whole vectors. */
export function padded(length: number): number {
  return 4 * Math.ceil(length / 4);
}

/** The loops of kernels.wat, with a memory of their own. Positions count floats. */
export class Kernels {
  readonly #wasm = new WebAssembly.Instance(
    new WebAssembly.Module(Uint8Array.fromBase64(KERNELS_BASE64)),
  ).exports as Exports;

  /** The whole memory. `reserve` replaces it. */
  floats: Float32Array = new Float32Array(0);

  /** Makes the memory hold `length` floats, or returns false: Wasm addresses at most 4 GiB. */
  reserve(length: number): boolean {
    if (length <= this.floats.length) return true;
    try {
      this.#wasm.memory.grow(Math.ceil((length - this.floats.length) / PAGE_FLOATS));
    } catch {
      return false;
    }
    this.floats = new Float32Array(this.#wasm.memory.buffer);
    return true;
  }

  /**
   * Writes `m + ratio × (values − m)` at `to`, where `m` is the array at `mean`, which a ratio of 1
   * leaves unread. Returns the largest magnitude in `values`, or NaN if there is one.
   */
  blend(values: NumberArray, ratio: number, mean: number, to: number): number {
    let peak = 0;
    for (let done = 0; done < values.length; done += BLOCK) {
      const start = to + done;
      const end = this.#copyBlock(values, done, start);
      const found = ratio === 1
        ? this.#wasm.peak(4 * start, 4 * end)
        : this.#wasm.blend(4 * start, 4 * end, 4 * (mean + done), ratio);
      peak = Math.max(peak, found);
    }
    return peak;
  }

  /**
   * Moves `settled` by `share` towards the array at `recent`. That array becomes the result plus
   * `gain` times its rounding error. As many floats at `scratch` may be overwritten.
   */
  merge(settled: Float32Array, recent: number, share: number, gain: number, scratch: number): void {
    for (let done = 0; done < settled.length; done += BLOCK) {
      const end = this.#copyBlock(settled, done, scratch);
      this.#wasm.merge(4 * scratch, 4 * end, 4 * (recent + done), share, gain);
      const count = Math.min(BLOCK, settled.length - done);
      settled.set(this.floats.subarray(scratch, scratch + count), done);
    }
  }

  /** The largest magnitude in `values`, or NaN. It overwrites the start of the memory. */
  peak(values: NumberArray): number {
    this.reserve(Math.min(BLOCK, padded(values.length)));
    let peak = 0;
    for (let done = 0; done < values.length; done += BLOCK) {
      peak = Math.max(peak, this.#wasm.peak(0, 4 * this.#copyBlock(values, done, 0)));
    }
    return peak;
  }

  /** Copies a block as float32, pads it with zeros, and returns where it ends. */
  #copyBlock(values: NumberArray, from: number, to: number): number {
    const block = values.length > BLOCK ? values.subarray(from, from + BLOCK) : values;
    const end = to + padded(block.length);
    this.floats.set(block, to);
    for (let i = to + block.length; i < end; i++) this.floats[i] = 0;
    return end;
  }
}

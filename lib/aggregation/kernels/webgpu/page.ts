import type { GuardedDevice } from "./guarded_device.ts";
import { TILE } from "./shader.ts";

/** Binds `buffers` to the shader's group `index`, in order. */
export function bind(gpu: GuardedDevice, index: number, buffers: GPUBuffer[]): GPUBindGroup {
  return gpu.device.createBindGroup({
    layout: gpu.pipeline.getBindGroupLayout(index),
    entries: buffers.map((buffer, binding) => ({ binding, resource: { buffer } })),
  });
}

/** A stretch of running means that fits in one binding. A tensor may span several pages. */
export class Page {
  /** Its range among the elements of all pages, in whole tiles. */
  readonly start: number;
  readonly end: number;
  readonly bindings: GPUBindGroup;
  /** For each tile, the serial number of its latest step. */
  readonly latestSteps: Float64Array;
  /** How many steps were ever sent for this page. */
  stepsSent = 0;
  /** The count of folded steps, and then the means. */
  readonly readBack: GPUBuffer;
  readonly #highs: GPUBuffer;
  readonly #tally: GPUBuffer;

  constructor(gpu: GuardedDevice, start: number, length: number) {
    const { STORAGE, COPY_SRC, COPY_DST, MAP_READ } = GPUBufferUsage;
    const size = 4 * length;
    this.start = start;
    this.end = start + length;
    this.latestSteps = new Float64Array(length / TILE).fill(-1);
    this.#highs = gpu.device.createBuffer({ size, usage: STORAGE | COPY_SRC });
    this.#tally = gpu.device.createBuffer({ size: 4, usage: STORAGE | COPY_SRC });
    this.readBack = gpu.device.createBuffer({ size: 4 + size, usage: COPY_DST | MAP_READ });
    const lows = gpu.device.createBuffer({ size, usage: STORAGE });
    this.bindings = bind(gpu, 1, [this.#highs, lows, this.#tally]);
  }

  /** Has the GPU fill `readBack`. */
  copyOut(encoder: GPUCommandEncoder): void {
    encoder.copyBufferToBuffer(this.#tally, 0, this.readBack, 0, 4);
    encoder.copyBufferToBuffer(this.#highs, 0, this.readBack, 4, this.#highs.size);
  }

  /**
   * The means, while `readBack` is mapped. The count shows whether the GPU has silently skipped any
   * work.
   */
  means(): Float32Array {
    const mapped = this.readBack.getMappedRange();
    if (new Uint32Array(mapped, 0, 1)[0] !== this.stepsSent % 2 ** 32) {
      throw new Error("the device skipped part of its work");
    }
    return new Float32Array(mapped, 4);
  }
}

import type { NumberArray } from "../../../core/tensor.ts";
import { padded } from "../kernels.ts";
import type { GuardedDevice } from "./guarded_device.ts";
import { bind, type Page } from "./page.ts";
import { STEP, TILE } from "./shader.ts";

/** A batch holds up to 4 MiB of values. */
const BATCH_FLOATS = 2 ** 20;

/** Also the workgroups of a dispatch and the turns of the shader's loop, both limited to 65,535. */
const BATCH_STEPS = 2 ** 13;

/**
 * The host runs at most two windows of this many batches ahead of the GPU, which bounds the driver's
 * staging memory at 64 MiB. Deno takes 10 ms to report finished work, so a window is not smaller.
 */
const WINDOW = 8;

/** Where a batch lands on the GPU. */
interface Inbox {
  steps: GPUBuffer;
  updates: GPUBuffer;
  bindings: GPUBindGroup;
}

/** Packs pieces of updates into batches, each one upload and one dispatch, all for one page. */
export class Batches {
  readonly #gpu: GuardedDevice;
  /**
   * Two buffers are used alternately, so that an upload need not wait for the dispatch before it.
   */
  readonly #inboxes: Inbox[];
  readonly #values = new Float32Array(BATCH_FLOATS);
  readonly #steps = new Uint32Array(BATCH_STEPS * STEP.size);
  readonly #ratios = new Float32Array(this.#steps.buffer);
  #page: Page | undefined;
  #valueCount = 0;
  #stepCount = 0;
  /** The serial number of this batch's first step. */
  #firstStep = 0;
  #sent = 0;
  #lastWindow: Promise<void> | undefined;

  constructor(gpu: GuardedDevice) {
    this.#gpu = gpu;
    const usage = GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_DST;
    this.#inboxes = Array.from({ length: 2 }, () => {
      const steps = gpu.device.createBuffer({ size: this.#steps.byteLength, usage });
      const updates = gpu.device.createBuffer({ size: this.#values.byteLength, usage });
      return { steps, updates, bindings: bind(gpu, 0, [steps, updates]) };
    });
  }

  /**
   * Takes values, from index `from` on, for the elements from `at` on, a tile's start in `page`.
   * Returns how many it took: none if the batch must be sent first.
   */
  stage(values: NumberArray, from: number, ratio: number, page: Page, at: number): number {
    if (this.#page && this.#page !== page) return 0;
    const freeTiles = Math.min(
      Math.floor((BATCH_FLOATS - this.#valueCount) / TILE),
      BATCH_STEPS - this.#stepCount,
    );
    const count = Math.min(values.length - from, page.end - at, freeTiles * TILE);
    this.#page = page;
    const piece = count === values.length ? values : values.subarray(from, from + count);
    this.#values.set(piece, this.#valueCount);
    for (let done = 0; done < count; done += TILE) {
      this.#addStep(page, (at - page.start + done) / TILE, Math.min(TILE, count - done), ratio);
    }
    return count;
  }

  #addStep(page: Page, tile: number, length: number, ratio: number): void {
    const index = this.#stepCount++;
    const previous = page.latestSteps[tile] - this.#firstStep;
    page.latestSteps[tile] = this.#firstStep + index;
    if (previous >= 0) this.#steps[previous * STEP.size + STEP.next] = index;
    const step = index * STEP.size;
    this.#steps[step + STEP.tile] = tile;
    this.#steps[step + STEP.source] = this.#valueCount / 4;
    this.#steps[step + STEP.vectors] = padded(length) / 4;
    this.#ratios[step + STEP.ratio] = ratio;
    this.#steps[step + STEP.follows] = previous >= 0 ? 1 : 0;
    this.#steps[step + STEP.next] = 0;
    this.#valueCount += padded(length);
  }

  /** Submits what was staged. Returns a promise when the host is too far ahead of the GPU. */
  send(): Promise<void> | undefined {
    const page = this.#page;
    if (!page) return undefined;
    const { device, pipeline } = this.#gpu;
    const inbox = this.#inboxes[this.#sent++ % this.#inboxes.length];
    this.#gpu.run(() => {
      device.queue.writeBuffer(inbox.updates, 0, this.#values, 0, this.#valueCount);
      device.queue.writeBuffer(inbox.steps, 0, this.#steps, 0, this.#stepCount * STEP.size);
      const encoder = device.createCommandEncoder();
      const pass = encoder.beginComputePass();
      pass.setPipeline(pipeline);
      pass.setBindGroup(0, inbox.bindings);
      pass.setBindGroup(1, page.bindings);
      pass.dispatchWorkgroups(this.#stepCount);
      pass.end();
      device.queue.submit([encoder.finish()]);
    });
    page.stepsSent += this.#stepCount;
    this.#firstStep += this.#stepCount;
    this.#page = undefined;
    this.#valueCount = this.#stepCount = 0;
    if (this.#sent % WINDOW !== 0) return undefined;
    const windowBefore = this.#lastWindow;
    this.#lastWindow = this.#gpu.settle(device.queue.onSubmittedWorkDone());
    return windowBefore;
  }

  /** Submits the rest of a round, whose read-back is then the only thing left to wait for. */
  async drain(): Promise<void> {
    await this.send();
    await this.#lastWindow;
    this.#lastWindow = undefined;
    this.#sent = 0;
  }
}

/** Running means on a GPU. Each round lays its tensors end to end over the same pages. */
import type { NumberArray } from "../../../core/tensor.ts";
import { Kernels } from "../kernels.ts";
import type { RunningMean, RunningMeans } from "../running_mean.ts";
import { Batches } from "./batches.ts";
import type { GuardedDevice } from "./guarded_device.ts";
import { Page } from "./page.ts";
import { TILE } from "./shader.ts";

/** A tensor's range among the elements of all pages. */
interface Span {
  start: number;
  end: number;
}

export class GpuMeans implements RunningMeans {
  readonly #gpu: GuardedDevice;
  /** Updates are checked on the host: a verdict from the GPU would cost a read-back for each. */
  readonly #kernels = new Kernels();
  readonly #pages: Page[] = [];
  readonly #batches: Batches;
  #used = new Map<RunningMean, Span>();
  #end = 0;

  constructor(gpu: GuardedDevice) {
    this.#gpu = gpu;
    this.#batches = gpu.run(() => new Batches(gpu));
  }

  open(length: number): RunningMean | undefined {
    if (length === 0) return undefined;
    const span = { start: this.#end, end: this.#end + length };
    this.#end += TILE * Math.ceil(length / TILE);
    const running: RunningMean = {
      propose: (values) => this.#kernels.peak(values),
      accept: (values, ratio) => {
        this.#used.set(running, span);
        return this.#upload(values, 0, ratio, span);
      },
    };
    return running;
  }

  #upload(values: NumberArray, from: number, ratio: number, span: Span): void | Promise<void> {
    while (from < values.length) {
      const at = span.start + from;
      const taken = this.#batches.stage(values, from, ratio, this.#pageOf(at), at);
      from += taken;
      const wait = taken === 0 && this.#batches.send();
      if (wait) return wait.then(() => this.#upload(values, from, ratio, span));
    }
  }

  /** A new page takes every tensor opened so far, and doubles the room, as far as a binding may. */
  #pageOf(at: number): Page {
    for (const page of this.#pages) if (at < page.end) return page;
    const start = this.#pages.at(-1)?.end ?? 0;
    const limit = TILE * Math.floor(this.#gpu.device.limits.maxStorageBufferBindingSize / 4 / TILE);
    const length = Math.min(limit, Math.max(start, this.#end - start));
    this.#pages.push(this.#gpu.run(() => new Page(this.#gpu, start, length)));
    return this.#pageOf(at);
  }

  async finish(): Promise<Map<RunningMean, Float32Array>> {
    try {
      return await this.read();
    } finally {
      this.endRound();
    }
  }

  /** Frees the pages for the next round's tensors. */
  endRound(): void {
    this.#used = new Map();
    this.#end = 0;
  }

  /** The means so far, in fresh arrays. More updates may follow. */
  async read(): Promise<Map<RunningMean, Float32Array>> {
    const gpu = this.#gpu;
    const used = [...this.#used];
    const pages = this.#pages.filter((page) => page.start < this.#end);
    await this.#batches.drain();
    await gpu.settle(gpu.run(() => {
      const encoder = gpu.device.createCommandEncoder();
      for (const page of pages) page.copyOut(encoder);
      gpu.device.queue.submit([encoder.finish()]);
      return Promise.all(pages.map((page) => page.readBack.mapAsync(GPUMapMode.READ)));
    }));
    return gpu.run(() => {
      const results = used.map(([running, span]) => {
        return { running, ...span, mean: new Float32Array(span.end - span.start) };
      });
      for (const page of pages) {
        const means = page.means();
        for (const { start, end, mean } of results) {
          const from = Math.max(start, page.start);
          if (from >= Math.min(end, page.end)) continue;
          mean.set(means.subarray(from - page.start, end - page.start), from - start);
        }
        page.readBack.unmap();
      }
      if (results.some(({ mean }) => !Number.isFinite(this.#kernels.peak(mean)))) {
        throw new Error("the device returned NaN or an infinity for finite updates");
      }
      return new Map(results.map(({ running, mean }) => [running, mean]));
    });
  }
}

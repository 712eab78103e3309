import { messageOf, RunError } from "../../../core/errors.ts";
import { FOLD_SHADER } from "./shader.ts";

const ERROR_KINDS = ["validation", "out-of-memory", "internal"] as const;

/**
 * A device and its one pipeline. WebGPU reports errors late and carries on meanwhile, so every call
 * goes through `run`, and after the first error nothing from this device is trusted.
 */
export class GuardedDevice {
  readonly device: GPUDevice;
  readonly pipeline: GPUComputePipeline;
  #failure: RunError | undefined;
  #reports: Promise<unknown> = Promise.resolve();

  constructor(device: GPUDevice) {
    this.device = device;
    device.lost.then(({ reason }) => this.fail(`the device was lost (${reason})`));
    this.pipeline = this.run(() =>
      device.createComputePipeline({
        layout: "auto",
        compute: { module: device.createShaderModule({ code: FOLD_SHADER }), entryPoint: "fold" },
      })
    );
  }

  /** Records a failure, and returns the first one. */
  fail(problem: string): RunError {
    return this.#failure ??= new RunError(problem);
  }

  /** Runs synchronous WebGPU calls and collects their errors. Throws if any is known by now. */
  run<T>(calls: () => T): T {
    if (this.#failure) throw this.#failure;
    for (const kind of ERROR_KINDS) this.device.pushErrorScope(kind);
    try {
      return calls();
    } catch (error) {
      throw this.fail(messageOf(error));
    } finally {
      const reports = ERROR_KINDS.map(() =>
        this.device.popErrorScope().catch((error: unknown) => ({ message: messageOf(error) }))
          .then((error) => error && this.fail(error.message.trim()))
      );
      this.#reports = Promise.all([this.#reports, ...reports]).then(() => {});
    }
  }

  /** Waits for `work`, and for the errors of every call so far. Never rejects. */
  async settle(work: Promise<unknown>): Promise<void> {
    const [outcome] = await Promise.allSettled([work, this.#reports]);
    if (outcome.status === "rejected") this.fail(messageOf(outcome.reason));
  }
}

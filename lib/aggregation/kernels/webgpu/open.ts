/** The entry point of the WebGPU code, which is loaded only when a run uses it. */
import type { MergingMean } from "../../../core/server.ts";
import { tensor, type Weights } from "../../../core/tensor.ts";
import { StreamingMean } from "../mean.ts";
import { GpuMeans } from "./gpu_means.ts";
import { GuardedDevice } from "./guarded_device.ts";
import { RecoverableMeans } from "./recoverable_means.ts";

/** `onFailure` is told if the device fails, and the mean then continues on the processor. */
type CreateMean = (like: () => Weights, onFailure: (error: unknown) => void) => MergingMean;

/**
 * Makes means on `device`, once it has passed a test: many updates, each too light to move a float32
 * on its own. A shader compiler that drops the compensation loses them all.
 */
export async function meansOn(device: GPUDevice): Promise<CreateMean> {
  const gpu = new GuardedDevice(device);
  const trial = new StreamingMean(() => ({}), new GpuMeans(gpu));
  const [heavy, lightCount] = [2 ** 26, 1024];
  await trial.add("heavy", { x: tensor(1) }, heavy);
  for (let i = 0; i < lightCount; i++) await trial.add("light", { x: tensor(2) }, 1);
  const mean = Number((await trial.finish()).x.data[0]);
  const expected = (heavy + 2 * lightCount) / (heavy + lightCount);
  if (Math.abs(mean - expected) > 1e-6) {
    throw gpu.fail(`a trial gave ${mean} instead of ${expected}`);
  }
  return (like, onFailure) => new StreamingMean(like, new RecoverableMeans(gpu, onFailure));
}

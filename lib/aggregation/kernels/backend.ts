import { messageOf } from "../../core/errors.ts";
import type { MergingMean } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";
import { defaultAdapter, mayHaveHardware } from "../../gpu/adapters.ts";
import { CpuMeans } from "./cpu_means.ts";
import { StreamingMean } from "./mean.ts";

/** Where a run's means are computed. */
export interface Backend {
  /** It becomes `cpu` if the GPU fails during the run. */
  name: "cpu" | "webgpu";
  /** For the log. If WebGPU was wanted and cannot be used, it says why. */
  description: string;
  /** Whether WebGPU was wanted and cannot be used. */
  fellBack?: boolean;
  /**
   * A mean for the whole run. A tensor named in `like()`, the global model, must have that shape and
   * is averaged into that dtype; any other takes both from its first update of the round. `warn` is
   * called, once for the run, if the GPU fails and the processor takes over.
   */
  createMean(like: () => Weights, warn?: (message: string) => void): MergingMean;
  /** Frees the device, and with it every mean. */
  close(): void;
}

function cpuBackend(reason?: string): Backend {
  return {
    name: "cpu",
    description: reason ? `CPU (Wasm SIMD), because ${reason}` : "CPU (Wasm SIMD)",
    fellBack: !!reason,
    createMean: (like) => new StreamingMean(like, new CpuMeans()),
    close() {},
  };
}

async function gpuBackend(adapter: GPUAdapter): Promise<Backend> {
  const { description, isFallbackAdapter } = adapter.info;
  const { meansOn }: typeof import("./webgpu/open.ts") = await import(
    import.meta.resolve("./webgpu/open.ts")
  );
  let device: GPUDevice | undefined;
  try {
    device = await adapter.requestDevice();
    const createMean = await meansOn(device);
    const backend: Backend = {
      name: "webgpu",
      description: `WebGPU on ${description}${isFallbackAdapter ? ", a software adapter" : ""}`,
      createMean: (like, warn) =>
        createMean(like, (error) => {
          if (backend.name === "cpu") return;
          backend.name = "cpu";
          warn?.(
            `Aggregation continues on the CPU, with no update lost. WebGPU failed: ${
              messageOf(error)
            }`,
          );
        }),
      close: () => device?.destroy(),
    };
    return backend;
  } catch (error) {
    device?.destroy();
    return cpuBackend(`WebGPU does not work on ${description}: ${messageOf(error)}`);
  }
}

/** `auto` takes a hardware adapter and `webgpu` any adapter. Without one, both use the CPU. */
export async function openBackend(choice: "auto" | "webgpu" | "cpu"): Promise<Backend> {
  if (choice === "cpu" || (choice === "auto" && !mayHaveHardware())) return cpuBackend();
  const adapter = await defaultAdapter();
  if (choice === "auto" && (!adapter || adapter.info.isFallbackAdapter)) return cpuBackend();
  return adapter ? gpuBackend(adapter) : cpuBackend("there is no WebGPU adapter");
}

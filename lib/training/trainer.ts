/** Training and evaluating a loaded model, in a worker or on the server. */
import { messageOf } from "../core/errors.ts";
import type { Log } from "../core/task.ts";
import { cloneWeights, type Weights } from "../core/tensor.ts";
import { type FitExtras, type FitResult, Fitter } from "./runtime/fitter.ts";
import { LazySession } from "./runtime/lazy_session.ts";
import type { OptimizerOptions } from "./optimizer.ts";
import { type Program, unpack } from "./program.ts";
import {
  loadRuntime,
  openSession,
  type Runtime,
  type RuntimeChoice,
  type Session,
} from "./runtime/runtime.ts";
import { buildSteps } from "./step.ts";
import type { Batch } from "./vet.ts";

export { type Evaluator, openEvaluator } from "./evaluator.ts";
export type { Batch };

export interface TrainerOptions extends OptimizerOptions {
  runtime?: RuntimeChoice;
  /** With the runtime `auto`, steps run on this device if it is hardware and the graph allows. */
  gpu?: GPUDevice | null;
  /** For tests: uses `gpu` even if it is a software adapter, which is slower than no adapter. */
  softwareGpu?: boolean;
  /** Told once for each session if steps run anywhere but on the native runtime, or why not. */
  log: Log;
}

export interface Trainer {
  /**
   * Takes one step for each batch, from fresh optimizer state. `weights` is only read, and a
   * batch's memory may be reused as soon as the next is asked for. With no batch, the loss is NaN.
   */
  fit(weights: Weights, batches: Iterable<Batch>, extras: FitExtras): Promise<FitResult>;
  /** Frees the session, for everyone on this thread who shares it. A later `fit` opens another. */
  close(): Promise<void>;
}

async function openFitter(
  program: Program,
  runtime: Runtime,
  options: TrainerOptions,
  sampleShape: number[],
  currentLog: () => Log,
): Promise<Fitter> {
  const { gpu, softwareGpu, log, runtime: choice = "auto" } = options;
  if (runtime.fallback) log.warn(`${runtime.fallback}. Training on Wasm, which is slower.`);
  const { network, engine } = await unpack(program, runtime, sampleShape);
  const steps = buildSteps(network, program, options);
  const openOnProcessor = (): Promise<Session> => openSession(engine, steps.graph);
  const cpu = new Fitter(program, network, options, steps, await openOnProcessor());
  if (!gpu) return cpu;
  if (choice !== "auto") {
    log.warn(`Training on the processor: the runtime is ${choice}, and only auto uses a GPU.`);
    return cpu;
  }
  if (gpu.adapterInfo.isFallbackAdapter && !softwareGpu) {
    log.warn("Training on the processor: the WebGPU adapter is a software one.");
    return cpu;
  }
  const reason = (error: unknown): string => messageOf(error).replace(/\.$/, "");
  try {
    const { onWebGpu }: typeof import("./runtime/webgpu.ts") = await import(
      import.meta.resolve("./runtime/webgpu.ts")
    );
    const fitter = await onWebGpu(cpu, engine.opsets, gpu, (error) => {
      currentLog().warn(
        `Training continues on the processor: a step failed on WebGPU: ${reason(error)}.`,
      );
      return openOnProcessor();
    });
    log.info(`Training on WebGPU: ${gpu.adapterInfo.description}.`);
    await cpu.session.close();
    return fitter;
  } catch (error) {
    log.warn(`Training on the processor, not on WebGPU: ${reason(error)}.`);
    return cpu;
  }
}

/** A session, with the program and options that it is for. */
interface SharedSession {
  key: string;
  gpu: GPUDevice | null;
  lazySession: LazySession<Fitter>;
  /** The log of the client that used it last. */
  log: Log;
}

/** This thread's sessions. */
const holders = new Set<SharedSession>();

/** Cheap to call for every task: equal programs and options share one session on a thread. */
export async function openTrainer(program: Program, options: TrainerOptions): Promise<Trainer> {
  const { optimizer, lr, momentum, weightDecay, mu = 0, corrected = false, gpu = null } = options;
  const key = JSON.stringify(
    [program.id, optimizer, lr, momentum, weightDecay, mu, corrected, options.runtime ?? "auto"],
  );
  const runtime = await loadRuntime(options.runtime);
  const find = () => holders.values().find((entry) => entry.key === key && entry.gpu === gpu);
  const open = ({ x }: Batch) =>
    openFitter(program, runtime, options, x.shape.slice(1), () => (find() ?? options).log);
  return {
    async fit(weights, batches, extras) {
      const { log } = options;
      const entry = find() ?? { key, gpu, lazySession: new LazySession(program, open), log };
      entry.log = log;
      holders.add(entry);
      const result = await entry.lazySession.use(
        batches,
        (it, all) => it.fit(weights, all, extras),
      );
      return result ?? { weights: cloneWeights(weights), steps: 0, loss: NaN };
    },
    async close() {
      const entry = find();
      if (!entry) return;
      holders.delete(entry);
      await entry.lazySession.close();
    },
  };
}

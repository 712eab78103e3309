/** Decides what takes a fit's steps: a GPU, the compiled step, or ONNX Runtime on the processor. */
import { messageOf } from "../core/errors.ts";
import type { Log } from "../core/task.ts";
import type { Compilation } from "./compiler/compilation.ts";
import type { FitInputs, FitResult, Fitter } from "./fitter.ts";
import type { Program, Unpacked } from "./program.ts";
import { openSession, type RuntimeChoice, type Session } from "./runtime/runtime.ts";
import { repeatedStep, SessionFitter } from "./runtime/session_fitter.ts";
import { buildStep, type Step, type StepForm } from "./step.ts";
import type { Batch } from "./vet.ts";

/** Where the user wants steps to run. */
export interface RuntimeOptions {
  /** Only `auto` uses a GPU or the compiler. */
  runtime?: RuntimeChoice;
  /** Steps run on this device if it is hardware and the graph allows. */
  gpu?: GPUDevice | null;
  /** For tests: uses `gpu` even if it is a software adapter, which is slower than no adapter. */
  softwareGpu?: boolean;
}

function reasonOf(error: unknown): string {
  return messageOf(error).replace(/\.$/, "");
}

/** The choice follows from the step, the machine and a fit's first batch, and never from earlier fits. */
export class FitterChoice implements Fitter {
  #compilation?: Compilation;
  #gpu?: Promise<Fitter | undefined>;
  #processor?: Promise<SessionFitter>;
  #step?: Step;

  /** `log` gives the log of the client that is training. */
  private constructor(
    private readonly program: Program,
    private readonly unpacked: Unpacked,
    private readonly form: StepForm,
    private readonly options: RuntimeOptions,
    private readonly log: () => Log,
  ) {}

  static async open(
    program: Program,
    unpacked: Unpacked,
    form: StepForm,
    options: RuntimeOptions,
    log: () => Log,
  ): Promise<FitterChoice> {
    const choice = new FitterChoice(program, unpacked, form, options, log);
    if ((options.runtime ?? "auto") !== "auto") return choice;
    const { Compilation }: typeof import("./compiler/compilation.ts") = await import(
      import.meta.resolve("./compiler/compilation.ts")
    );
    choice.#compilation = new Compilation(
      program,
      unpacked.network,
      form,
      (message) => log().warn(message),
    );
    return choice;
  }

  async #openSession(): Promise<Session> {
    const [{ network }, engine] = [this.unpacked, await this.unpacked.engine()];
    const { fallback } = engine.runtime;
    if (fallback) this.log().warn(`${fallback}. Training on Wasm, which is slower.`);
    this.#step ??= buildStep(network, this.program, this.form);
    return openSession(engine, repeatedStep(this.#step, network));
  }

  async #openOnProcessor(): Promise<SessionFitter> {
    const session = await this.#openSession();
    return new SessionFitter(this.program, this.unpacked.network, this.#step!, session);
  }

  async #openOnGpu(gpu: GPUDevice, inputs: FitInputs): Promise<Fitter | undefined> {
    const [{ softwareGpu, runtime = "auto" }, log] = [this.options, this.log()];
    if (runtime !== "auto") {
      return void log.warn(
        `Training on the processor: the runtime is ${runtime}, and only auto uses a GPU.`,
      );
    }
    if (gpu.adapterInfo.isFallbackAdapter && !softwareGpu) {
      return void log.warn("Training on the processor: the WebGPU adapter is a software one.");
    }
    const cpu = await this.#openOnProcessor();
    try {
      const { onWebGpu }: typeof import("./runtime/webgpu.ts") = await import(
        import.meta.resolve("./runtime/webgpu.ts")
      );
      const { opsets } = await this.unpacked.engine();
      const fitter = await onWebGpu(cpu, inputs, opsets, gpu, (error) => {
        this.log().warn(
          `Training continues on the processor: a step failed on WebGPU: ${reasonOf(error)}.`,
        );
        return this.#openSession();
      });
      log.info(`Training on WebGPU: ${gpu.adapterInfo.description}.`);
      return fitter;
    } catch (error) {
      log.warn(`Training on the processor, not on WebGPU: ${reasonOf(error)}.`);
    } finally {
      await cpu.close();
    }
  }

  async fit(inputs: FitInputs, first: Batch, rest: Iterator<Batch>): Promise<FitResult> {
    const { gpu } = this.options;
    const fitter = gpu && await (this.#gpu ??= this.#openOnGpu(gpu, inputs)) ||
      this.#compilation?.fitterFor(first.x.shape[0], inputs.cores);
    if (typeof fitter === "object") return await fitter.fit(inputs, first, rest);
    if (fitter && !this.#processor) {
      this.log().info(`Training on ONNX Runtime, since Covey does not compile ${fitter}.`);
    }
    return (await (this.#processor ??= this.#openOnProcessor())).fit(inputs, first, rest);
  }

  async close(): Promise<void> {
    this.#compilation?.close();
    for (const opening of [this.#gpu, this.#processor]) {
      await (await opening?.catch(() => {}))?.close();
    }
  }
}

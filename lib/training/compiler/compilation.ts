import type { Network } from "../network.ts";
import type { Program } from "../program.ts";
import { buildStep, type StepForm } from "../step.ts";
import { CompiledFitter } from "./compiled_fitter.ts";
import { fastestMachine } from "./fastest_machine.ts";
import { obstacle } from "./instructions.ts";

/** The compiled step of one form. */
export class Compilation {
  #fitter?: CompiledFitter;
  /** Why there is no fitter. */
  #refusal?: string;
  /** Why a batch size cannot be compiled. */
  readonly #reasons = new Map<number, string>();

  constructor(
    private readonly program: Program,
    private readonly network: Network,
    private readonly form: StepForm,
    private readonly warn: (message: string) => void,
  ) {}

  /** A fitter for batches of this size and smaller ones, or else what stands in the way. */
  fitterFor(batchSize: number, cores: number): CompiledFitter | string {
    const { program, network, form } = this;
    const reason = this.#refusal ?? this.#reasons.get(batchSize);
    if (reason) return reason;
    try {
      this.#fitter ??= new CompiledFitter(
        program,
        network,
        buildStep(network, program, form, "compiler"),
        fastestMachine(this.warn),
      );
      this.#fitter.prepare(batchSize, cores);
      return this.#fitter;
    } catch (error) {
      // Whatever went wrong, ONNX Runtime either takes the step or explains what is wrong with it.
      if (this.#fitter) this.#reasons.set(batchSize, obstacle(error));
      else this.#refusal = obstacle(error);
      return obstacle(error);
    }
  }

  close(): void {
    this.#fitter?.close();
  }
}

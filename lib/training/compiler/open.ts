/** The compiler's entry point. */
import { messageOf } from "../../core/errors.ts";
import type { Network } from "../network.ts";
import type { Program } from "../program.ts";
import { buildStep, type StepForm } from "../step.ts";
import { CompiledFitter } from "./compiled_fitter.ts";
import { obstacle } from "./instructions.ts";
import { WASM_TILES } from "./kernels/wasm_tiles.ts";
import { instructionSets } from "./kernels/x86_features.ts";
import { x86Tiles } from "./kernels/x86_tiles.ts";
import { Machine } from "./machine.ts";

/** Wasm's narrow vectors lose to ONNX Runtime on a step with more multiplications than this. */
const MOST_WASM_WORK = 2 ** 20;

function fastestMachine(warn: (message: string) => void): Machine {
  try {
    const [set] = instructionSets();
    if (set) return new Machine(x86Tiles(set));
  } catch (error) {
    const reason = messageOf(error).replace(/\.$/, "");
    warn(`Covey's machine code cannot run here: ${reason}. Training is slower without it.`);
  }
  return new Machine(WASM_TILES, MOST_WASM_WORK);
}

/** The compiled step of one form. */
export class Compilation {
  #fitter?: CompiledFitter;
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
    const reason = this.#reasons.get(batchSize);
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
      this.#reasons.set(batchSize, obstacle(error));
      return obstacle(error);
    }
  }

  close(): void {
    this.#fitter?.close();
  }
}

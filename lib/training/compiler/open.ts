/** The compiler's entry point. */
import { messageOf } from "../../core/errors.ts";
import type { Network } from "../network.ts";
import type { Program } from "../program.ts";
import { buildStep, type StepForm } from "../step.ts";
import { CompiledFitter } from "./compiled_fitter.ts";
import { obstacle } from "./instructions.ts";
import type { TileRunner } from "./kernels/link_product.ts";
import { WASM_TILES } from "./kernels/wasm_tiles.ts";
import { instructionSets } from "./kernels/x86_features.ts";
import { x86Tiles } from "./kernels/x86_tiles.ts";

function fastestTiles(warn: (message: string) => void): TileRunner {
  try {
    const [set] = instructionSets();
    return set ? x86Tiles(set) : WASM_TILES;
  } catch (error) {
    const reason = messageOf(error).replace(/\.$/, "");
    warn(`Covey's machine code cannot run here: ${reason}. Training on Wasm, which is slower.`);
    return WASM_TILES;
  }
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
        fastestTiles(this.warn),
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

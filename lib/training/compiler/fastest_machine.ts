import { messageOf } from "../../core/errors.ts";
import { type Instruction, Unsupported, workOf } from "./instructions.ts";
import { WASM_RUNNER } from "./kernels/wasm_tiles.ts";
import { instructionSets } from "./kernels/x86_features.ts";
import { x86Runner } from "./kernels/x86_runner.ts";
import { Machine } from "./machine.ts";

/** Wasm's narrow vectors lose to ONNX Runtime on a step with more multiplications for each sample. */
const MOST_WASM_WORK = 2 ** 15;

/** Throws unless the machine is the faster way to run these instructions, which take `samples`. */
export function vetWork({ runner }: Machine, lowered: () => Instruction[], samples: number): void {
  if (runner !== WASM_RUNNER || workOf(lowered()) <= MOST_WASM_WORK * samples) return;
  throw new Unsupported("large products without machine code, which is for x86-64 on Linux");
}

/** A machine with the widest vectors that may be used here. */
export function fastestMachine(warn?: (message: string) => void): Machine {
  try {
    const [set] = instructionSets();
    if (set) return new Machine(x86Runner(set));
  } catch (error) {
    const reason = messageOf(error).replace(/\.$/, "");
    warn?.(`Covey's machine code cannot run here: ${reason}. Training is slower without it.`);
  }
  return new Machine(WASM_RUNNER);
}

import { messageOf } from "../../core/errors.ts";
import { WASM_RUNNER } from "./kernels/wasm_tiles.ts";
import { instructionSets } from "./kernels/x86_features.ts";
import { x86Runner } from "./kernels/x86_runner.ts";
import { Machine } from "./machine.ts";

/** Wasm's narrow vectors lose to ONNX Runtime on a step with more multiplications than this. */
const MOST_WASM_WORK = 2 ** 20;

/** A machine with the widest vectors that may be used here. */
export function fastestMachine(warn?: (message: string) => void): Machine {
  try {
    const [set] = instructionSets();
    if (set) return new Machine(x86Runner(set));
  } catch (error) {
    const reason = messageOf(error).replace(/\.$/, "");
    warn?.(`Covey's machine code cannot run here: ${reason}. Training is slower without it.`);
  }
  return new Machine(WASM_RUNNER, MOST_WASM_WORK);
}

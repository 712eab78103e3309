/** Asks the processor which vector instructions it has and the system supports. */
import { ExecutableMemory } from "./libc.ts";
import { gp, RAX, RBX, RCX, RDI, RSI } from "./x86.ts";

export type InstructionSet = "avx2" | "avx512";

/** The bits that a set needs in CPUID's leaves 1 (ECX) and 7 (EBX), and in the saved state XCR0. */
const NEEDS: Record<InstructionSet, Record<"basic" | "extended" | "state", number>> = {
  // FMA and AVX; AVX-512F and AVX-512VL; all vector and mask registers.
  avx512: { basic: 1 << 12 | 1 << 28, extended: 1 << 16 | 1 << 31, state: 0xe6 },
  // FMA and AVX; AVX2; the 256-bit registers.
  avx2: { basic: 1 << 12 | 1 << 28, extended: 1 << 5, state: 0x06 },
};

/** The bit of leaf 1 without which XCR0 cannot be read. */
const HAS_STATE = 1 << 27;

function ask(): InstructionSet[] {
  const code = new ExecutableMemory();
  const query = (name: "cpuid" | "xgetbv", leaf = 0): Record<"eax" | "ebx" | "ecx", number> => {
    const write = () =>
      [
        [gp.push(RBX), gp.load(RAX, RSI), gp.set(RCX, 0n), gp[name]].flat(),
        [RAX, RBX, RCX].flatMap((register, i) => gp.store(register, { base: RDI, offset: 8 * i })),
        [gp.pop(RBX), gp.return].flat(),
      ].flat();
    const words = new Int32Array(6);
    code.asFunction(code.addressOf(name, write))(words.buffer, leaf);
    return { eax: words[0], ebx: words[2], ecx: words[4] };
  };
  const basic = query("cpuid", 1).ecx;
  const extended = query("cpuid", 0).eax >= 7 ? query("cpuid", 7).ebx : 0;
  const state = basic & HAS_STATE ? query("xgetbv").eax : 0;
  code.close();
  const has = (bits: number, needed: number) => (bits & needed) === needed;
  return (["avx512", "avx2"] as const).filter((set) =>
    has(basic, NEEDS[set].basic) && has(extended, NEEDS[set].extended) &&
    has(state, NEEDS[set].state)
  );
}

let known: InstructionSet[] | undefined;

/** The widest set comes first. There are none except on Linux, where it throws if it may not ask. */
export function instructionSets(): InstructionSet[] {
  return known ??= Deno.build.os === "linux" && Deno.build.arch === "x86_64" ? ask() : [];
}

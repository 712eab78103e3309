/** Assembles lib/aggregation/kernels/kernels.wat into a module. Run: `deno run -A tools/build_wasm.ts` */
import wabt from "npm:wabt@1.0.39";

const SOURCE = new URL("../lib/aggregation/kernels/kernels.wat", import.meta.url);
const TARGET = new URL("../lib/aggregation/kernels/kernels_wasm.ts", import.meta.url);

/** The binary form of the source. */
export async function assemble(): Promise<Uint8Array> {
  const module = (await wabt()).parseWat("kernels.wat", await Deno.readTextFile(SOURCE));
  module.validate();
  return module.toBinary({}).buffer;
}

if (import.meta.main) {
  const lines = (await assemble()).toBase64().match(/.{1,92}/g) ?? [];
  await Deno.writeTextFile(
    TARGET,
    "// Made from kernels.wat by tools/build_wasm.ts. Do not edit.\n" +
      `export const KERNELS_BASE64 = [\n${
        lines.map((line) => `  "${line}",\n`).join("")
      }].join("");\n`,
  );
}

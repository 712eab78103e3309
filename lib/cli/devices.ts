import { explainMissingCards } from "../gpu/nvidia.ts";
import type { Command } from "./commander.ts";
import { print } from "./terminal.ts";

export function addDevices(program: Command): void {
  program.command("devices").description("list the GPU adapters that -gpu can name").action(
    async () => {
      const { listAdapters }: typeof import("../gpu/adapters.ts") = await import(
        import.meta.resolve("../gpu/adapters.ts")
      );
      const adapters = await listAdapters();
      if (adapters.length === 0) print("No GPU adapter was found. Runs use the CPU.");
      for (const { id, name, software } of adapters) {
        print(`${id}  ${software ? "software" : "hardware"}  ${name}`);
      }
      const missingCards = await explainMissingCards(adapters);
      if (missingCards) print(missingCards);
    },
  );
}

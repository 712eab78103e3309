import type { Command } from "./commander.ts";
import { plain, print } from "./terminal.ts";

const EXAMPLES = `
Examples:
  covey report runs/fedavg runs/scaffold -o compare.html
  covey report simulator_workspace    (also if the run was killed, or goes on)`;

export function addReport(program: Command): void {
  program.command("report")
    .description("lay runs over each other in one page, with the settings that differ")
    .argument("<workspaces...>", "the folders that the runs were given with -w")
    .option("-o, --output <file>", "the page to write", "report.html")
    .addHelpText("after", EXAMPLES)
    .action(async (workspaces: string[], { output }: { output: string }) => {
      const { writeReport }: typeof import("../report/overlay.ts") = await import(
        import.meta.resolve("../report/overlay.ts")
      );
      writeReport(workspaces, output);
      print(`Wrote ${plain(output)}`);
    });
}

import { type Command, Option } from "./commander.ts";

const EXAMPLES = `
The folder may exist already. Nothing in it is overwritten.

Examples:
  covey init my-job
  covey init .
  covey init my-job --from digits
  covey init my-idea.ts --algorithm`;

export function addInit(program: Command): void {
  program.command("init").description("start a job or an algorithm, with its test")
    .argument("<dir>", "the job's folder, or the algorithm's file")
    .option("--algorithm", "write an algorithm in one file, for --set algorithm=FILE")
    .addOption(
      new Option("--from <job>", "copy a bundled job, such as digits").conflicts("algorithm"),
    )
    .addHelpText("after", EXAMPLES)
    .action(async (dir: string, { algorithm, from }: { algorithm?: boolean; from?: string }) => {
      const { init, initAlgorithm }: typeof import("./init/run.ts") = await import(
        import.meta.resolve("./init/run.ts")
      );
      if (algorithm) initAlgorithm(dir);
      else await init(dir, from);
    });
}

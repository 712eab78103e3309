import type { Target } from "../report/curves.ts";
import { type Command, InvalidArgumentError } from "./commander.ts";
import { addJobFlags, addRunFlags, wholeNumber } from "./flags.ts";
import { addNatsFlags } from "./nats_flags.ts";
import type { SetStatus } from "./status.ts";
import type { SweepFlags } from "./sweep_command.ts";

const EXAMPLES = `
--set takes values with commas between. Write a value that has a comma as JSON:
[64,64] or "a,b". Run the same command again to go on: finished runs are
skipped, and the others resumed.

Examples:
  covey sweep digits --set algorithm=fedavg,scaffold --seeds 3 --target 0.95
  covey sweep digits -n 20 --set lr=0.01,0.1 --set partition=iid,shards:2 --svg
  covey sweep my-job --set 'hidden=[32],[64,64]' -w runs/hidden

Exit status: 0 all finished, 1 a run failed, 2 bad usage or an invalid cell,
130 interrupted.`;

function parseTarget(text: string): Target {
  const cut = text.lastIndexOf("=");
  const [metric, number] = [cut < 0 ? "test_accuracy" : text.slice(0, cut), text.slice(cut + 1)];
  const value = number.trim() === "" ? NaN : Number(number);
  if (!metric || !Number.isFinite(value)) {
    throw new InvalidArgumentError("Give a test accuracy such as 0.9, or write test_loss=0.3.");
  }
  if (cut < 0 && !(value >= 0 && value <= 1)) {
    throw new InvalidArgumentError("An accuracy is from 0 to 1, so write 0.9 for 90 %.");
  }
  return { metric, value };
}

export function addSweep(program: Command, setStatus: SetStatus): void {
  const command = program.command("sweep")
    .description("run a job for every combination of values, and compare the means over seeds")
    .option("-w, --workspace <dir>", "where results go", "sweep_workspace")
    .option("--seeds <count>", "runs of each cell, with seeds from --seed on", wholeNumber(1), 1)
    .option(
      "--target <value>",
      "give the rounds and bytes to reach a test accuracy, or METRIC=VALUE",
      parseTarget,
    )
    .option("--svg", "write the charts as SVG files too");
  addNatsFlags(addRunFlags(addJobFlags(command)))
    .addHelpText("after", EXAMPLES)
    .action(async (job: string, flags: SweepFlags) => {
      const { sweepCommand }: typeof import("./sweep_command.ts") = await import(
        import.meta.resolve("./sweep_command.ts")
      );
      setStatus(await sweepCommand(job, flags));
    });
}

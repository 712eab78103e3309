import { Command } from "../../lib/cli/commander.ts";
import { wholeNumber } from "../../lib/cli/flags.ts";

export interface Options {
  names: string[];
  list?: boolean;
  runs?: number;
  quick?: boolean;
  coveyOnly?: boolean;
  seeds: number;
  rounds?: number;
  resume?: boolean;
  allowNetwork?: boolean;
}

export function parseOptions(): Options {
  const command = new Command("deno task bench")
    .description("Measures Covey beside its peers, on two cores.")
    .argument("[names...]", "workloads (default: all but the long ones)")
    .option("--list", "list the workloads")
    .option("--runs <count>", "runs of every contender (default: 1 to 5, by speed)", wholeNumber(1))
    .option("--quick", "tiny sizes, to check the harness; the figures mean nothing")
    .option("--covey-only", "skip the peers")
    .option("--seeds <count>", "seeds for niid-bench, heart and bucketing", wholeNumber(1), 1)
    .option("--rounds <count>", "rounds for pfllib (default: 20)", wholeNumber(1))
    .option("--resume", "go on with the kept workspaces of niid-bench, pfllib and bucketing")
    .option("--allow-network", "run without a network namespace")
    .parse(Deno.args, { from: "user" });
  return { ...command.opts<Omit<Options, "names">>(), names: command.args };
}

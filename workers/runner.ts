/** The process that serves one run for `covey worker`. It passes instructions on to a `Runner`. */
import process from "node:process";
import { createInterface } from "node:readline";
import { onStopSignal } from "../lib/cli/signals.ts";
import { print, printError } from "../lib/cli/terminal.ts";
import { messageOf } from "../lib/core/errors.ts";
import { plural } from "../lib/core/log.ts";
import { isGone } from "../lib/pools/cluster/broker_errors.ts";
import { type Assignment, Runner } from "../lib/pools/cluster/runner.ts";
import {
  type Instruction,
  KILLING_MS,
  noteStartError,
  REPORTED_FAILURE,
} from "../lib/pools/cluster/runner_process.ts";

const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(1)} MB`;

let runner: Promise<Runner> | undefined;
let run = "";
let leaving = false;

async function leave(blameless: boolean, status = 0): Promise<void> {
  if (leaving) return;
  leaving = true;
  // Exit by ourselves after a while, in case the worker is gone and cannot kill this process.
  setTimeout(() => Deno.exit(status), KILLING_MS);
  const it = await runner;
  if (it) {
    await it.leave(blameless);
    const { fetched, cached } = it.cache.bytes;
    print(
      `Left run ${run} after ${plural(it.clientTasks, "task")}. Code and data: ` +
        `${megabytes(fetched)} fetched, ${megabytes(cached)} from the cache.`,
    );
  }
  // Nothing else stops a thread that is in a busy loop.
  Deno.exit(status);
}

async function open(assignment: Assignment): Promise<Runner> {
  run = assignment.run;
  const it = await Runner.open(assignment).catch((error) => {
    if (isGone(error)) Deno.exit(0);
    noteStartError(assignment.workFolder, messageOf(error));
    Deno.exit(1);
  });
  print(`Joined run ${run}.`);
  it.failed.then((reason) => {
    printError(`Run ${run} failed: ${reason}`);
    leave(true, REPORTED_FAILURE);
  });
  return it;
}

// A terminal or a service manager signals the worker's whole group of processes.
onStopSignal(() => leave(true));
for await (const line of createInterface({ input: process.stdin })) {
  const instruction: Instruction = JSON.parse(line);
  if ("serve" in instruction) runner = open(instruction.serve);
  else if ("threads" in instruction) runner?.then((it) => it.allow(instruction.threads));
  else leave(true);
}
await leave(false);

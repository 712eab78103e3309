/** What the command does first. Importing it runs it, before the other modules are evaluated. */
import { startEarlyWorkers } from "../pools/early_workers.ts";
import { protectLockFile } from "./lock_file.ts";

/** This thread waits while Deno creates a worker, so more would delay the run's own start. */
const MOST_WORKERS = 2;

/** Starts the first workers of a run, before the command line can be parsed. A wrong guess is harmless. */
function startWorkers(args: string[]): void {
  const line = args.join(" ");
  if (!/^simulat(e|or) /.test(line) || / (--inline|--nats|--help|-h)\b/.test(line)) return;
  const isSingle = / (-t ?|--threads[ =])1( |$)/.test(line);
  startEarlyWorkers(isSingle ? 1 : Math.min(MOST_WORKERS, navigator.hardwareConcurrency));
}

protectLockFile();
startWorkers(Deno.args);

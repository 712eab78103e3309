/** What `covey worker` does. It is loaded only for that command. */
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { createLog, LEVELS } from "../core/log.ts";
import type { NatsOptions } from "../pools/cluster/options.ts";
import { runWorker } from "../pools/cluster/worker.ts";
import { assignWorkers } from "../simulator/worker_assignment.ts";
import { watchInterrupts } from "./interrupt.ts";
import { plain, write } from "./terminal.ts";

interface WorkOptions {
  nats?: NatsOptions;
  threads?: number;
  gpu?: string;
  cache?: string;
  /** In gigabytes. */
  cacheSize?: number;
}

export async function work({ nats, cache, cacheSize = 4, ...flags }: WorkOptions): Promise<void> {
  const signal = watchInterrupts();
  const log = createLog(
    LEVELS.INFO,
    (level, message) => write(level === "INFO" ? Deno.stdout : Deno.stderr, `${plain(message)}\n`),
  );
  // A worker serves any number of clients, so none of them stays in memory between tasks.
  const { slots } = await assignWorkers(Infinity, flags, log);
  const caches = Deno.env.get("XDG_CACHE_HOME") || join(homedir(), ".cache");
  await runWorker({
    nats: nats!,
    slots,
    folder: resolve(cache ?? join(caches, "covey")),
    cacheBytes: cacheSize * 1e9,
    log,
    signal,
  });
}

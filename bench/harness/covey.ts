/** Runs `covey simulate` as a user does, and reads what it left. */
import { createHash } from "node:crypto";
import { join } from "node:path";
import { type RoundRecord, type RunRecord, WORKSPACE_ENTRIES } from "../../lib/core/records.ts";
import { parseRanges } from "../../lib/core/records.ts";
import type { Metric } from "../../lib/core/server.ts";
import { bytesOf, type Weights } from "../../lib/core/tensor.ts";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { COVEY, inScratch } from "./paths.ts";
import { type Cost, measure } from "./process.ts";

export interface Simulation {
  job: string;
  clients: number;
  threads?: number;
  set?: Record<string, string | number>;
  flags?: string[];
  /** One to keep. Default: a new one that is removed. */
  workspace?: string;
}

export interface CoveyRun extends Cost {
  /** The `digestOf` the final model. */
  model: string;
  /** Updates counted, over all rounds. */
  updates: number;
  checkpointSeconds: number;
  /** On the test set, by round. */
  accuracy: number[];
  loss: number[];
  /** On the clients' own test samples, weighted by their number. */
  clientAccuracy: number[];
}

/** Equal for models whose numbers have the same bytes. */
export function digestOf(weights: Weights): string {
  const hash = createHash("sha256");
  for (const { data } of Object.values(weights)) hash.update(bytesOf(data));
  return hash.digest("hex");
}

async function runIn(workspace: string, simulation: Simulation): Promise<CoveyRun> {
  const { job, clients, threads, set = {}, flags = [] } = simulation;
  const cost = await measure({
    command: [
      ...[...COVEY, "simulate", job, "-w", workspace, "-n", `${clients}`, "-m", `${clients}`],
      ...(threads ? ["-t", `${threads}`] : []),
      ...Object.entries(set).flatMap(([key, value]) => ["--set", `${key}=${value}`]),
      ...flags,
    ],
  });
  const read = (name: string) => Deno.readTextFileSync(join(workspace, name));
  const lines = <T>(name: string): T[] =>
    read(name).split("\n").slice(0, -1).map((line) => JSON.parse(line));
  const { files, checkpointSeconds }: RunRecord = JSON.parse(read(WORKSPACE_ENTRIES.result));
  const metrics = lines<Metric>(WORKSPACE_ENTRIES.metrics);
  const series = (name: string) =>
    metrics.filter((it) => it.site === "server" && it.name === name).map((it) => it.value);
  const updates = lines<RoundRecord>(WORKSPACE_ENTRIES.rounds)
    .flatMap(({ counted }) => parseRanges(counted))
    .reduce((sum, [first, last]) => sum + last - first + 1, 0);
  return {
    ...cost,
    model: digestOf(await readWeights(join(workspace, files.model))),
    updates,
    checkpointSeconds,
    accuracy: series("test_accuracy"),
    loss: series("test_loss"),
    clientAccuracy: series("client_test_accuracy"),
  };
}

export function runCovey(simulation: Simulation): Promise<CoveyRun> {
  const { workspace } = simulation;
  return workspace ? runIn(workspace, simulation) : inScratch((it) => runIn(it, simulation));
}

/** One run of Covey or of a peer: what it cost, when its rounds ended, and what it trained. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { type RunRecord, WORKSPACE_ENTRIES } from "../../../lib/core/records.ts";
import type { Weights } from "../../../lib/core/tensor.ts";
import { readWeights } from "../../../lib/formats/tensors/weights_file.ts";
import { LOG_FILE } from "../../../lib/workspace/log_writer.ts";
import { runCovey } from "../../harness/covey.ts";
import { inScratch } from "../../harness/paths.ts";
import { runPeer, script } from "../../harness/peers.ts";
import type { Cost } from "../../harness/process.ts";
import type { Inputs } from "./inputs.ts";
import type { Training } from "./trainings.ts";

export interface Trained extends Cost {
  /** In seconds, on any clock. */
  roundEnds: number[];
  weights: Weights;
}

/** The times of the lines that end a round in the server's log. */
export function roundEndsIn(log: string): number[] {
  return [...log.matchAll(/^(\S+) (\S+),(\d+) - .*: Round \d+ finished/gm)]
    .map(([, day, time, ms]) => Date.parse(`${day}T${time}.${ms}`) / 1000);
}

export function trainCovey(
  { clients, batchSize, lr, rounds }: Training,
  { model, data }: Pick<Inputs, "model" | "data">,
  algorithm: string,
): Promise<Trained> {
  return inScratch(async (workspace) => {
    const local = { epochs: 1, batch_size: batchSize, lr, momentum: 0 };
    const set = { model, data, partition: "iid", algorithm, rounds, ...local };
    const run = await runCovey({ job: "digits", clients, threads: 2, set, workspace });
    assert.equal(run.updates, rounds * clients, "Covey did not count every update.");
    const read = (...parts: string[]) => Deno.readTextFileSync(join(workspace, ...parts));
    const { files }: RunRecord = JSON.parse(read(WORKSPACE_ENTRIES.result));
    const roundEnds = roundEndsIn(read(WORKSPACE_ENTRIES.server, LOG_FILE));
    return { ...run, roundEnds, weights: await readWeights(join(workspace, files.model)) };
  });
}

const PEER_ENV = {
  JAX_PLATFORMS: "cpu",
  // Otherwise glibc gives large tensors back to the system, and each step pays for new pages.
  MALLOC_MMAP_THRESHOLD_: `${2 ** 30}`,
  MALLOC_TRIM_THRESHOLD_: `${2 ** 32}`,
};

/** `module` is the one of bench/peers that trains. */
export function trainPeer(
  { network, lr }: Training,
  { data, weights, order }: Inputs,
  module: string,
): Promise<Trained> {
  return inScratch(async (folder) => {
    const trained = join(folder, "trained.npz");
    const run = await runPeer<Pick<Trained, "roundEnds">>(
      { network, lr, data, weights, order, trained },
      { command: script("steady_rounds.py", module), threads: 1, env: PEER_ENV },
    );
    return { ...run, weights: await readWeights(trained) };
  });
}

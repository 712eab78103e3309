/** Jobs whose clients add 1 to the model, so that the right result is known exactly. */
import assert from "node:assert/strict";
import { join } from "node:path";
import type { Weights } from "../../lib/core/tensor.ts";
import { statOf } from "../../lib/formats/files.ts";
import { NUMPY_KEY, writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { type CoveyRun, digestOf, runCovey, type Simulation } from "../harness/covey.ts";
import type { Options } from "../harness/options.ts";
import { inBench, SCRATCH } from "../harness/paths.ts";

export const ADD_ONE = inBench("jobs", "add-one");
export const ROUNDS = 3;
/** The numbers in NPModelPersistor's own first model. */
export const TINY = 9;

/** The numbers in the model that the tables call 64 MB. */
export function largeLength({ quick }: Options): number {
  return quick ? 2 ** 16 : 2 ** 24;
}

/** 1 to 9 over and over, plus the rounds. */
function modelAfter(rounds: number, length: number): Weights {
  const data = new Float32Array(length).map((_, i) => i % TINY + 1 + rounds);
  return { [NUMPY_KEY]: { dtype: "float32", shape: [length], data } };
}

export function assertModel(who: string, digest: string, length: number, rounds = ROUNDS): void {
  const expected = digestOf(modelAfter(rounds, length));
  assert(digest === expected, `${who} did not end with the first model plus ${rounds}.`);
}

/** The path of a first model with `length` numbers. */
export async function firstModel(length: number): Promise<string> {
  const path = join(SCRATCH, `model-${length}.npy`);
  if (!statOf(path)) await writeWeights(path, modelAfter(0, length));
  return path;
}

interface Adding extends Partial<Simulation> {
  clients: number;
  length?: number;
  rounds?: number;
}

/** Runs Covey, by default on `ADD_ONE`, and checks the model and that every client counted. */
export async function runAdding(
  { length = TINY, rounds = ROUNDS, ...simulation }: Adding,
): Promise<CoveyRun> {
  const set = { rounds, ...length !== TINY && { checkpoint: await firstModel(length) } };
  const run = await runCovey({ job: ADD_ONE, set, ...simulation });
  assertModel("Covey", run.model, length, rounds);
  assert.equal(run.updates, rounds * simulation.clients, "Covey did not count every update.");
  return run;
}

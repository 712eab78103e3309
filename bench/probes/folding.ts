/** Times rounds of Covey's CPU mean, or of copying the same updates. peers/numpy_mean.py is its twin. */
import { openBackend } from "../../lib/aggregation/kernels/backend.ts";
import type { WeightedMean } from "../../lib/core/server.ts";
import { type Weights, zeros } from "../../lib/core/tensor.ts";
import { digestOf } from "../harness/covey.ts";

export interface FoldingSettings {
  length: number;
  /** One for each update. */
  weights: number[];
  /** Timed rounds. One more comes first, as a warm-up. */
  rounds: number;
}

export interface Folding {
  /** Seconds for each whole round. */
  rounds: number[];
  /** Seconds per add in each round, without its first add. */
  adds: number[];
  /** The `digestOf` the last mean. */
  mean: string;
}

function copier(model: Weights): WeightedMean {
  const target = model.x.data as Float32Array;
  return {
    add: (_site, update) => target.set(update.x.data as Float32Array),
    finish: () => Promise.resolve(model),
  };
}

const { length, weights, rounds }: FoldingSettings = JSON.parse(Deno.args[1]);
const model = { x: zeros("float32", [length]) };
const updates = weights.map((_, k): Weights => (
  { x: { ...model.x, data: new Float32Array(length).map((_, i) => i % 251 + k) } }
));
const folder = Deno.args[0] === "copy"
  ? copier(model)
  : (await openBackend("cpu")).createMean(() => model);

const result: Folding = { rounds: [], adds: [], mean: "" };
for (let round = 0; round <= rounds; round++) {
  const marks = [performance.now()];
  for (const [k, update] of updates.entries()) {
    await folder.add("site", update, weights[k]);
    marks.push(performance.now());
  }
  const mean = await folder.finish();
  if (round === 0) continue;
  result.rounds.push((performance.now() - marks[0]) / 1000);
  result.adds.push((marks.at(-1)! - marks[1]) / 1000 / (updates.length - 1));
  if (round === rounds) result.mean = digestOf(mean);
}
console.log(JSON.stringify(result));

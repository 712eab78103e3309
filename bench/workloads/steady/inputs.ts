/** The files that give every contender the same model, data, first weights and batches. */
import { createHash } from "node:crypto";
import { join } from "node:path";
import { createRandom, shuffle } from "../../../lib/core/random.ts";
import type { Tensor, Weights } from "../../../lib/core/tensor.ts";
import { partitionSamples } from "../../../lib/data/partition.ts";
import { samplesOf } from "../../../lib/data/samples.ts";
import { statOf } from "../../../lib/formats/files.ts";
import { readOnnx } from "../../../lib/formats/onnx/read.ts";
import { writeWeights } from "../../../lib/formats/tensors/weights_file.ts";
import { CACHE, inBench } from "../../harness/paths.ts";
import { peerEnv, PINS, script } from "../../harness/peers.ts";
import { outputOf } from "../../harness/process.ts";
import type { Training } from "./trainings.ts";

export interface Inputs {
  /** The ONNX file, for Covey. */
  model: string;
  data: string;
  /** For the peers: an `.npz` file of the first weights, and one of the `batchOrder`. */
  weights: string;
  order: string;
  first: Weights;
}

/** Covey's default. */
const SEED = 0;

/** The folder of model.onnx and data.npz. An export is slow, so it is kept for later runs. */
async function exported({ network, clients, steps, batchSize }: Training): Promise<string> {
  const samples = `${clients * steps * batchSize}`;
  const sources = ["steady_inputs.py", "steady_models.py"]
    .map((name) => Deno.readTextFileSync(inBench("peers", name)));
  const version = createHash("sha256").update([...sources, ...PINS].join()).digest("hex");
  const folder = join(CACHE, "steady", `${network}-${samples}-${version.slice(0, 8)}`);
  if (!statOf(folder)) {
    await outputOf(script("steady_inputs.py", `${folder}.part`, network, samples), peerEnv(2));
    Deno.renameSync(`${folder}.part`, folder);
  }
  return folder;
}

/**
 * The rows that Covey trains on, by round, client, step and place in the batch. The random streams
 * have the labels that lib/data/federated.ts and lib/pools/client_context.ts give them.
 */
function batchOrder({ rounds, clients, steps, batchSize }: Training): Tensor {
  const sites = Array.from({ length: clients }, (_, i) => `site-${i + 1}`);
  const [share, count] = [steps * batchSize, clients * steps * batchSize];
  const random = createRandom(SEED, "partition");
  const partition = partitionSamples({ kind: "iid" }, { count }, sites, random, console);
  const data = new Int32Array(rounds * count);
  for (let round = 0; round < rounds; round++) {
    for (const [client, site] of sites.entries()) {
      const stream = createRandom(SEED, "client", site, `0/0/${round}/0`, "task");
      const rows = shuffle(samplesOf({ partition }, client).slice(), stream);
      data.set(rows, round * count + client * share);
    }
  }
  return { dtype: "int32", shape: [rounds, clients, steps, batchSize], data };
}

/** Writes the peers' own files into `folder`. */
export async function prepareInputs(training: Training, folder: string): Promise<Inputs> {
  const kept = await exported(training);
  const [model, data] = ["model.onnx", "data.npz"].map((name) => join(kept, name));
  const [weights, order] = ["weights.npz", "order.npz"].map((name) => join(folder, name));
  const { initializers } = readOnnx(model).graph;
  const first = Object.fromEntries(
    [...initializers].filter(([name]) => /\.(weight|bias|running_)/.test(name)),
  );
  await writeWeights(weights, first);
  await writeWeights(order, { order: batchOrder(training) });
  return { model, data, weights, order, first };
}

/**
 * Fed-Heart-Disease, from Ogier du Terrail et al. (2022), "FLamby: Datasets and Benchmarks for
 * Cross-Silo Federated Learning in Realistic Healthcare Settings".
 */
import { join } from "node:path";
import { createRandom } from "../../lib/core/random.ts";
import { numbersOf, tensor, type Weights } from "../../lib/core/tensor.ts";
import { readWeights, writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { runCovey } from "../harness/covey.ts";
import { inScratch, ROOT } from "../harness/paths.ts";
import type { Workload } from "../harness/rows.ts";

const APP = join(ROOT, "jobs", "heart", "app");
const FEATURES = 13;
const FEDERATED = { rounds: 15, local_steps: 100 };

/** Accuracy in percent with its standard deviation over five seeds. */
type Figure = [mean: number, deviation: number];

interface Method {
  title?: string;
  set: Record<string, string | number>;
  /** The mean over the hospitals' test sets. */
  hospitals: Figure;
  pooled: Figure;
}

const PUBLISHED: Method[] = [{
  set: {
    algorithm: "central",
    data: join(APP, "pooled"),
    partition: "iid",
    rounds: 1,
    epochs: 50,
    optimizer: "adam",
    lr: 0.001,
  },
  hospitals: [73.53, 0.27],
  pooled: [79.53, 0.28],
}, {
  set: { algorithm: "fedavg", ...FEDERATED, lr: 0.001 },
  hospitals: [68.5, 2.83],
  pooled: [74.8, 2.68],
}, {
  set: {
    algorithm: "fedadam",
    ...FEDERATED,
    lr: 0.01,
    server_lr: 0.01,
    "algorithm.beta2": 0.999,
    "algorithm.tau": 1e-8,
  },
  hospitals: [72.55, 1.38],
  pooled: [77.87, 1.46],
}, {
  set: { algorithm: "cyclic", ...FEDERATED, lr: 0.01 },
  hospitals: [71.8, 2.87],
  pooled: [78.5, 1.23],
}, {
  // FLamby's Cyclic never passes the model on, and tests Cleveland's, which has had about four turns.
  title: "Cleveland alone, which is FLamby's cyclic",
  set: {
    algorithm: "central",
    data: join(APP, "hospitals", "site-1"),
    partition: "iid",
    ...FEDERATED,
    rounds: 4,
    lr: 0.01,
  },
  hospitals: [71.8, 2.87],
  pooled: [78.5, 1.23],
}];

/** As PyTorch makes a `Linear`. FLamby's seeds change the first model, and that is most of the spread. */
function firstModel(seed: number): Weights {
  const random = createRandom(seed, "heart");
  const draw = (): number => (2 * random() - 1) / Math.sqrt(FEATURES);
  return { weight: tensor([Array.from({ length: FEATURES }, draw)]), bias: tensor([draw()]) };
}

/** In percent. A run tests on only one of the two standardisations, and FLamby reports both. */
function accuracy({ weight, bias }: Weights, ...folder: string[]): number {
  const rows = Deno.readTextFileSync(join(APP, ...folder, "test.csv")).trim().split("\n").slice(1)
    .map((line) => line.split(",").map(Number));
  const logit = (row: number[]): number =>
    [...numbersOf(weight)].reduce((sum, w, i) => sum + w * row[i], numbersOf(bias)[0]);
  return 100 * rows.filter((row) => Number(logit(row) > 0) === row[FEATURES]).length / rows.length;
}

function figureOf(values: number[]): Figure {
  const mean = values.reduce((sum, it) => sum + it) / values.length;
  const squares = values.reduce((sum, it) => sum + (it - mean) ** 2, 0);
  return [mean, Math.sqrt(squares / Math.max(1, values.length - 1))];
}

function train(set: Record<string, string | number>, seed: number): Promise<Weights> {
  return inScratch(async (folder) => {
    const [checkpoint, workspace] = [join(folder, "first.npz"), join(folder, "run")];
    await writeWeights(checkpoint, firstModel(seed));
    const flags = ["--seed", `${seed}`, "--inline"];
    await runCovey({ job: "heart", clients: 4, set: { ...set, checkpoint }, flags, workspace });
    return await readWeights(join(workspace, "server", "simulate_job", "models", "server.npz"));
  });
}

export const heart: Workload = {
  name: "heart",
  about: "FLamby's accuracies on four hospitals, over at least five --seeds",
  async *run({ quick, seeds }) {
    for (const { title, set, ...published } of PUBLISHED) {
      const models: Weights[] = [];
      const count = quick ? 1 : Math.max(5, seeds);
      for (let seed = 0; seed < count; seed++) models.push(await train(set, seed));
      const scores = {
        hospitals: models.map((model) =>
          figureOf([1, 2, 3, 4].map((site) => accuracy(model, "hospitals", `site-${site}`)))[0]
        ),
        pooled: models.map((model) => accuracy(model, "pooled")),
      };
      for (const test of ["hospitals", "pooled"] as const) {
        const [[mean, deviation], [theirs, spread]] = [figureOf(scores[test]), published[test]];
        const tolerance = Math.max(1, spread);
        yield {
          workload: `FLamby heart, ${title ?? set.algorithm}: test accuracy, ${test}`,
          covey: `${mean.toFixed(2)} ± ${deviation.toFixed(2)} % (${count} seeds)`,
          peer: `Published: ${theirs} ± ${spread} %`,
          target: `within ${tolerance} of that`,
          met: Math.abs(mean - theirs) <= tolerance,
          data: scores[test],
        };
      }
    }
  },
};

/**
 * The geometric median under inner product manipulation, from Karimireddy, He and Jaggi (2022),
 * "Byzantine-Robust Learning on Heterogeneous Datasets via Bucketing".
 */
import { join } from "node:path";
import { isHostile } from "../../lib/components/filters/attacks.ts";
import { statOf } from "../../lib/formats/files.ts";
import { type CoveyRun, runCovey } from "../harness/covey.ts";
import { CACHE, inBench } from "../harness/paths.ts";
import { outputOf } from "../harness/process.ts";
import { percent, type Workload } from "../harness/rows.ts";

/** The mean of the last five tests in percent, with its standard deviation over three seeds. */
const PUBLISHED = [
  { pre_aggregator: "bucketing:2", mean: 90.6, deviation: 0.4 },
  { pre_aggregator: "none", mean: 14.6, deviation: 6.9 },
];

const POPULATION = { clients: 25, fraction: 0.2 };
const SETTINGS = {
  local_steps: 1,
  batch_size: 32,
  lr: 0.01,
  partition: "files",
  attack: "ipm:0.1",
  attackers: POPULATION.fraction,
  // The authors' smoothing is 0.1 for gradients, and a change is lr times a gradient.
  aggregator: "geometric_median:8:0.001",
};

/** The model and the data in `folder`. They are kept, since a resumed run must find the same. */
async function inputsIn(folder: string, seed: number): Promise<Record<string, string>> {
  if (!statOf(join(folder, "data", "test.npz"))) {
    Deno.mkdirSync(folder, { recursive: true });
    const hostile = [...Array(POPULATION.clients).keys()]
      .filter((index) => isHostile(POPULATION, { seed, index })).map((index) => index + 1);
    const python = Deno.env.get("MNIST_PYTHON") ?? "python3";
    await outputOf([
      python,
      inBench("peers", "bucketing_inputs.py"),
      folder,
      `${seed}`,
      `${hostile}`,
    ]);
  }
  return { model: join(folder, "model.onnx"), data: join(folder, "data") };
}

function average(values: number[]): number {
  return values.reduce((sum, value) => sum + value) / values.length;
}

export const bucketing: Workload = {
  name: "bucketing",
  about: "two published accuracies under attack; takes --resume and --seeds",
  long: true,
  async *run({ quick, seeds, resume }) {
    const [rounds, eval_every] = quick ? [4, 2] : [600, 30];
    for (const { pre_aggregator, mean, deviation } of PUBLISHED) {
      const runs: CoveyRun[] = [];
      for (let seed = 0; seed < seeds; seed++) {
        const folder = join(CACHE, "bucketing", `seed-${seed}`);
        runs.push(
          await runCovey({
            job: "digits",
            clients: POPULATION.clients,
            set: {
              ...SETTINGS,
              ...await inputsIn(folder, seed),
              pre_aggregator,
              rounds,
              eval_every,
            },
            flags: ["--seed", `${seed}`, ...resume ? ["--resume"] : []],
            workspace: join(folder, `${pre_aggregator.replace(":", "-")}-${rounds}`),
          }),
        );
      }
      const last = runs.map((run) => average(run.accuracy.slice(-5)));
      const tolerance = Math.max(1, deviation);
      yield {
        workload: `Geometric median under IPM, pre_aggregator=${pre_aggregator}: test accuracy`,
        covey: `${percent(average(last))} (${seeds > 1 ? last.map(percent).join(", ") : "1 seed"})`,
        peer: `Published: ${mean} ± ${deviation} %`,
        target: `within ${tolerance} of that`,
        met: Math.abs(100 * average(last) - mean) <= tolerance,
        data: runs,
      };
    }
  },
};

/** jobs/fashion-mnist, and the files that give every contender the same data and first weights. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { elementCount, type Tensor } from "../../lib/core/tensor.ts";
import { fileSource } from "../../lib/formats/byte_source.ts";
import { statOf } from "../../lib/formats/files.ts";
import { readIdx } from "../../lib/formats/tensors/idx.ts";
import { readOnnx } from "../../lib/formats/onnx/read.ts";
import { writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { type CoveyRun, runCovey, type Simulation } from "../harness/covey.ts";
import type { Options } from "../harness/options.ts";
import { ROOT, SCRATCH } from "../harness/paths.ts";

export const JOB = join(ROOT, "jobs", "fashion-mnist");
const IDX_FOLDER = Deno.env.get("FASHION_MNIST") ?? "/usr/share/datasets/fashion-mnist";

/** Beside `model` and `clients`, these are the job's variables. peers/training.py reads them too. */
export interface Training {
  model: "lenet" | "mlp";
  clients: number;
  clients_per_round: number;
  rounds: number;
  batch_size: number;
  lr: number;
  momentum: number;
  weight_decay: number;
  /** An uncompressed `.npz` file. */
  data: string;
}

export function trainingSamples({ quick }: Options): number {
  return quick ? 400 : 60_000;
}

export async function readFashion(name: string, count: number): Promise<Tensor> {
  const path = join(IDX_FOLDER, `${name}-ubyte.gz`);
  if (!statOf(path)) {
    throw new Error(
      `${path} is missing. Run "apt install dataset-fashion-mnist", or set FASHION_MNIST to a ` +
        "folder with the four .gz files.",
    );
  }
  const { dtype, shape: whole, data } = await readIdx(fileSource(path, Infinity), path);
  const shape = whole.with(0, count);
  return { dtype, shape, data: data.subarray(0, elementCount(shape)) };
}

async function dataFile(options: Options): Promise<string> {
  const path = join(SCRATCH, "fashion-mnist.npz");
  if (statOf(path)) return path;
  const [train, test] = [trainingSamples(options), options.quick ? 400 : 10_000];
  await writeWeights(path, {
    x_train: await readFashion("train-images-idx3", train),
    y_train: await readFashion("train-labels-idx1", train),
    x_test: await readFashion("t10k-images-idx3", test),
    y_test: await readFashion("t10k-labels-idx1", test),
  });
  return path;
}

/** The path of the weights in the job's ONNX file, under PyTorch's names. */
export async function weightsFile({ model }: Training): Promise<string> {
  const path = join(SCRATCH, `${model}.npz`);
  const { initializers } = readOnnx(join(JOB, "app", `${model}.onnx`)).graph;
  const weights = [...initializers].filter(([name]) => /\.(weight|bias)$/.test(name));
  await writeWeights(path, Object.fromEntries(weights));
  return path;
}

const SIZES = {
  mlp: { clients: 1000, clients_per_round: 100, rounds: 20, batch_size: 10, lr: 0.05 },
  lenet: { clients: 10, clients_per_round: 10, rounds: 5, batch_size: 64, lr: 0.01 },
};
/** Each client takes one step on all its data, so neither partition nor order affects the model. */
const QUICK = { clients: 2, clients_per_round: 2, rounds: 2, batch_size: 200, lr: 0.3 };

export async function trainingOf(model: Training["model"], options: Options): Promise<Training> {
  const size = options.quick ? QUICK : SIZES[model];
  return { model, ...size, momentum: 0.9, weight_decay: 1e-5, data: await dataFile(options) };
}

export async function trainCovey(
  { model, clients, ...variables }: Training,
  { set, ...simulation }: Partial<Simulation> = {},
): Promise<CoveyRun> {
  const run = await runCovey({
    job: JOB,
    clients,
    threads: 2,
    set: { model: join(JOB, "app", `${model}.onnx`), epochs: 1, ...variables, ...set },
    ...simulation,
  });
  const updates = variables.rounds * variables.clients_per_round;
  assert.equal(run.updates, updates, "Covey did not count every update.");
  return run;
}

/** Two personal algorithms on PFLlib's split of Fashion-MNIST, in which a client has two classes. */
import { join } from "node:path";
import { createRandom, type Random, shuffle } from "../../lib/core/random.ts";
import { fromNumbers, type Tensor, tensor, zeros } from "../../lib/core/tensor.ts";
import type { Node } from "../../lib/formats/onnx/model.ts";
import { encodeOnnx } from "../../lib/formats/onnx/write.ts";
import { writeWeights } from "../../lib/formats/tensors/weights_file.ts";
import { runCovey } from "../harness/covey.ts";
import { CACHE } from "../harness/paths.ts";
import { percent, type Workload } from "../harness/rows.ts";
import { JOB, readFashion } from "./fashion.ts";

/** The best weighted test accuracy of 2,000 rounds, in percent. */
const PUBLISHED = { fedper: 99.47, ditto: 99.44 };
const [CLIENTS, CLASSES, PIXELS] = [20, 10, 28 * 28];
/** How many clients share a pair of classes. */
const GROUP = 4;
const TRAINING_SHARE = 0.75;

/** PFLlib's CNN with PyTorch's default initialisation. It scales bytes to [−1, 1]. */
function network(random: Random): Uint8Array {
  const initializers = new Map([["half", tensor(127.5)], ["one", tensor(1)]]);
  const nodes: Node[] = [];
  const add = (op: string, others: string[] = [], attributes: Node["attributes"] = {}): void => {
    const [input, name] = [nodes.at(-1)?.name ?? "images", `${op}_${nodes.length}`];
    nodes.push({ op, name, inputs: [input, ...others], outputs: [name], attributes });
  };
  const layer = (name: string, shape: number[]): string[] => {
    const bound = 1 / Math.sqrt(shape.slice(1).reduce((a, b) => a * b));
    return Object.entries({ weight: shape, bias: [shape[0]] }).map(([kind, shape]) => {
      const values = zeros("float32", shape);
      for (const i of values.data.keys()) values.data[i] = bound * (2 * random() - 1);
      initializers.set(`${name}.${kind}`, values);
      return `${name}.${kind}`;
    });
  };
  add("Div", ["half"]);
  add("Sub", ["one"]);
  for (const [name, shape] of Object.entries({ conv1: [32, 1, 5, 5], conv2: [64, 32, 5, 5] })) {
    add("Conv", layer(name, shape), { kernel_shape: [5, 5] });
    add("Relu");
    add("MaxPool", [], { kernel_shape: [2, 2], strides: [2, 2] });
  }
  add("Flatten");
  add("Gemm", layer("fc1", [512, 1024]), { transB: 1 });
  add("Relu");
  add("Gemm", layer("fc", [CLASSES, 512]), { transB: 1 });
  const inputs = [{ name: "images", dtype: "float32" as const, shape: ["batch", 1, 28, 28] }];
  const outputs = [{ ...inputs[0], name: nodes.at(-1)!.name, shape: ["batch", CLASSES] }];
  const graph = { name: "cnn", nodes, initializers, inputs, outputs };
  return encodeOnnx({ irVersion: 8, opsets: new Map([["", 18]]), graph });
}

/**
 * Each client's rows. Four clients share the classes 0 and 1, the next four 2 and 3, and so on.
 * Three of them get between a tenth of an even share and all of it, and the fourth gets the rest.
 */
function split(labels: number[], random: Random): number[][] {
  const clients = Array.from({ length: CLIENTS }, (): number[] => []);
  for (let label = 0; label < CLASSES; label++) {
    const rows = [...labels.keys()].filter((row) => labels[row] === label);
    const even = rows.length / GROUP;
    for (let member = 0; member < GROUP; member++) {
      const count = member < GROUP - 1 ? Math.floor(even * (0.1 + 0.9 * random())) : Infinity;
      clients[GROUP * (label >> 1) + member].push(...rows.splice(0, count));
    }
  }
  return clients.map((rows) => shuffle(rows, random));
}

/** Writes a folder for each site, from the training and the test images together. */
async function writeSites(folder: string, counts: number[], random: Random): Promise<void> {
  const both = (kind: string): Promise<Uint8Array[]> =>
    Array.fromAsync(
      ["train", "t10k"],
      async (part, i) => (await readFashion(`${part}-${kind}`, counts[i])).data as Uint8Array,
    );
  const images = new Uint8Array(
    await new Blob(await both("images-idx3") as BlobPart[]).arrayBuffer(),
  );
  const labels = (await both("labels-idx1")).flatMap((part) => [...part]);
  for (const [client, all] of split(labels, random).entries()) {
    const cut = Math.floor(TRAINING_SHARE * all.length);
    for (const [name, rows] of Object.entries({ train: all.slice(0, cut), test: all.slice(cut) })) {
      const data = new Uint8Array(rows.length * PIXELS);
      rows.forEach((row, i) =>
        data.set(images.subarray(row * PIXELS).subarray(0, PIXELS), i * PIXELS)
      );
      const x: Tensor = { dtype: "uint8", shape: [rows.length, 1, 28, 28], data };
      const y = fromNumbers(rows.map((row) => labels[row]), "int32", [rows.length]);
      await writeWeights(join(folder, `site-${client + 1}`, `${name}.npz`), { x, y });
    }
  }
}

export const pfllib: Workload = {
  name: "pfllib",
  about: "FedPer and Ditto against PFLlib's accuracies; long, so it takes --resume and --rounds",
  long: true,
  async *run({ quick, resume, rounds = quick ? 1 : 20 }) {
    const folder = join(CACHE, quick ? "pfllib-quick" : "pfllib");
    const [model, data] = [join(folder, "cnn.onnx"), join(folder, "sites")];
    await writeSites(data, quick ? [1600, 400] : [60_000, 10_000], createRandom(1, "split"));
    Deno.writeFileSync(model, network(createRandom(1, "weights")));
    const training = { epochs: 1, batch_size: 10, lr: 0.005, momentum: 0, weight_decay: 0 };

    for (const [algorithm, published] of Object.entries(PUBLISHED)) {
      const run = await runCovey({
        job: JOB,
        clients: CLIENTS,
        threads: 2,
        set: { model, data, algorithm, rounds, ...training },
        flags: resume ? ["--resume"] : [],
        workspace: join(folder, algorithm),
      });
      const best = Math.max(...run.clientAccuracy);
      yield {
        workload: `PFLlib, two classes each, ${algorithm}: best accuracy of personal models`,
        covey: `${percent(best)} in ${rounds} rounds`,
        peer: `Published: ${published} % in 2,000 rounds`,
        target: "within 1 point",
        met: Math.abs(100 * best - published) <= 1,
        data: run,
      };
    }
  },
};

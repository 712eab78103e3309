/** What it costs to load a data set and to share it out. Times are CPU time. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { createRandom, normal, type Random } from "../../lib/core/random.ts";
import { zeros } from "../../lib/core/tensor.ts";
import { writeAtomic } from "../../lib/formats/files.ts";
import { encodeNpz } from "../../lib/formats/tensors/npz.ts";
import type { Options } from "../harness/options.ts";
import { DENO, inBench, inScratch } from "../harness/paths.ts";
import { outputOf } from "../harness/process.ts";
import { medianOf, race } from "../harness/race.ts";
import { atMost, figure, megabytes, type Row, type Workload } from "../harness/rows.ts";
import type { Loading, Request } from "../probes/loading.ts";

const LEAST_CSV_SPEED = 40e6;
const MOST_MEMORY = 1.5;
/** A table repeats a block of this many rows. */
const BLOCK_ROWS = 2000;

interface DataSet {
  name: string;
  file: string;
  samples: number;
  request: Omit<Request, "path">;
  content(): Iterable<Uint8Array>;
}

function table(
  name: string,
  samples: number,
  [columns, features]: number[],
  cell: (random: Random, column: number) => string | number,
  settings?: Partial<Request>,
): DataSet {
  const line = (cellAt: (column: number) => unknown, label: unknown): string =>
    `${Array.from({ length: columns }, (_, column) => cellAt(column))},${label}\n`;
  function* content(): Iterable<Uint8Array> {
    const [encoder, random] = [new TextEncoder(), createRandom(0)];
    yield encoder.encode(line((column) => `x${column}`, "label"));
    const rows = Array.from(
      { length: BLOCK_ROWS },
      (_, i) => line((it) => cell(random, it), i % 10),
    );
    const block = encoder.encode(rows.join(""));
    for (let row = 0; row < samples; row += BLOCK_ROWS) yield block;
  }
  const request = { input: [features], classes: 10, clients: 100, ...settings };
  return { name: `CSV of ${name}`, file: "data.csv", samples, request, content };
}

function archive(name: string, samples: number, request: DataSet["request"]): DataSet {
  const content = (): Iterable<Uint8Array> => {
    const [x, y] = [zeros("uint8", [samples, ...request.input]), zeros("int32", [samples])];
    (x.data as Uint8Array).fill(1);
    for (let i = 0; i < samples; i++) y.data[i] = i % request.classes;
    return encodeNpz({ x, y });
  };
  return { name, file: "data.npz", samples, request, content };
}

function measure({ name, file, samples, request, content }: DataSet, options: Options) {
  return inScratch(async (folder) => {
    const path = join(folder, file);
    writeAtomic(path, content());
    const command = [
      ...DENO,
      inBench("probes", "loading.ts"),
      JSON.stringify({ ...request, path }),
    ];
    const run = async (): Promise<Loading> => {
      const loading: Loading = JSON.parse(await outputOf(command));
      assert.equal(loading.samples, samples, `${name}: not every sample was loaded.`);
      return loading;
    };
    const [entry] = await race([{ name, runs: 3, run }], options);
    const seconds = medianOf(entry, (it) => it.cpuSeconds);
    return { entry, seconds, fileBytes: Deno.statSync(path).size };
  });
}

async function* loadingRows(set: DataSet, options: Options): AsyncIterable<Row> {
  const { entry, seconds, fileBytes } = await measure(set, options);
  const workload = `Loading: ${set.name}, ${megabytes(fileBytes)}`;
  if (set.file.endsWith(".csv")) {
    yield {
      workload,
      covey: `${megabytes(fileBytes / seconds)} a CPU second`,
      target: `≥ ${megabytes(LEAST_CSV_SPEED)}`,
      met: fileBytes / seconds >= LEAST_CSV_SPEED,
    };
  }
  const peak = medianOf(entry, (it) => it.peakBytes);
  const size = Math.max(fileBytes, entry.runs[0].featureBytes);
  yield {
    workload,
    covey: `peaks at ${megabytes(peak)}`,
    ...atMost(MOST_MEMORY, peak / size, "the data"),
    data: entry,
  };
}

export const loading: Workload = {
  name: "loading",
  about: "the speed and memory of loading tables and arrays, and partitions of many classes",
  async *run(options) {
    const count = (samples: number): number => options.quick ? BLOCK_ROWS : samples;
    const pick = (random: Random, most: number): number => Math.floor(random() * most);
    const sets = [
      table("pixels", count(60_000), [784, 784], (it) => it() < 0.8 ? 0 : pick(it, 256)),
      table("6 decimals", count(400_000), [30, 30], (it) => normal(it).toFixed(6)),
      table("17 digits", count(200_000), [30, 30], normal),
      table(
        "raw records",
        count(600_000),
        [16, 28],
        (it, i) => i < 4 ? `category ${pick(it, 4)}` : it() < 0.02 ? "?" : pick(it, 1e7) / 100,
        { categories: "onehot", missing: "mean", scale: "standard" },
      ),
      archive(".npz of images", count(640_000), { input: [28, 28], classes: 10, clients: 100 }),
    ];
    for (const set of sets) yield* loadingRows(set, options);

    const size = options.quick ? 100 : 10_000;
    const [skewed, even] = ["dirichlet:0.5", "iid"].map((partition) =>
      archive(partition, count(200_000), { input: [4], classes: size, clients: size, partition })
    );
    const [own, other] = [await measure(skewed, options), await measure(even, options)];
    yield {
      workload: `Loading: dirichlet over ${figure(size)} clients and as many classes`,
      covey: `${figure(own.seconds)} CPU s`,
      peer: `iid: ${figure(other.seconds)} CPU s`,
      ...atMost(3, own.seconds / other.seconds, "time"),
    };
  },
};

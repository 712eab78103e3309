/** Loads a data set once, checks it against the model, and shares it among the clients. */
import { basename } from "node:path";
import { InputError } from "../core/errors.ts";
import { createRandom, type Random } from "../core/random.ts";
import { bytesOf, elementCount, numbersOf, type Tensor } from "../core/tensor.ts";
import { fitFeatures } from "./features.ts";
import { fitLabels } from "./labels.ts";
import { type Layout, locate, siteOf } from "./locate.ts";
import { readNpzSamples } from "./npz_source.ts";
import { parseScheme, partitionSamples, permutation, rowsByClass } from "./partition.ts";
import type { Population, Scheme } from "./partition.ts";
import { type FederatedData, type Samples, samplesOf, sharedZeros } from "./samples.ts";
import { type Chunk, logChoice, type Reader, type ReadOptions } from "./source.ts";

export interface DataOptions extends ReadOptions {
  /** An `.npz` file, a table, or a folder of these or of IDX files. */
  path: string;
  /** `iid`, `dirichlet:ALPHA`, `labels:K`, `column:NAME` or `files`. */
  partition: string;
  clients: readonly string[];
  seed: number;
  /** How to get the data, for the error when `path` is missing or holds none. */
  missingHint?: string;
  /** Told of an option that has no effect on this data. */
  unused?(option: "label" | "encoding" | "partition", reason: string): void;
}

/** The share of the samples that is set aside when there is no test split. */
const HELD_OUT = 0.2;
const NPZ = /\.npz$/i;

/** The chunks of all files, training files first. Readers are loaded only when they are needed. */
async function readChunks(layout: Layout, options: ReadOptions, column?: string): Promise<Chunk[]> {
  if (layout.kind === "idx") {
    const { readIdxSamples }: typeof import("./idx_source.ts") = await import(
      import.meta.resolve("./idx_source.ts")
    );
    return readIdxSamples(layout.folder, layout.names);
  }
  const chunks: Chunk[] = [];
  let readTable: Reader | undefined;
  for (const role of ["train", "test"] as const) {
    for (const path of layout[role]) {
      if (NPZ.test(path)) {
        chunks.push(...readNpzSamples(path, role, column));
        continue;
      }
      const { tableReader }: typeof import("./table_source.ts") = await import(
        import.meta.resolve("./table_source.ts")
      );
      readTable ??= tableReader(options, column);
      chunks.push(...readTable(path, role));
    }
  }
  return chunks;
}

function countOf({ x, y }: Chunk): number {
  const [samples, labels] = [x, y].map(({ values }) => values.shape.at(0));
  if (samples !== undefined && samples === labels) return samples;
  throw new InputError(
    `${x.name} has ${samples ?? "no"} samples, but ${y.name} has ${labels ?? "no"} labels. ` +
      `The first dimension of both must count the samples.`,
  );
}

/** Consecutive samples of one chunk: `start` to `end - 1`. */
interface Span {
  chunk: number;
  start: number;
  end: number;
}

/** The samples of `spans`, one after another, in shared memory. */
function collect(tensors: Tensor[], spans: Span[]): Tensor {
  const [{ dtype, shape, data }] = tensors;
  const count = spans.reduce((sum, { start, end }) => sum + end - start, 0);
  const joined = sharedZeros(dtype, shape.with(0, count));
  const width = elementCount(shape.slice(1)) * data.BYTES_PER_ELEMENT;
  const target = bytesOf(joined.data);
  let at = 0;
  for (const { chunk, start, end } of spans) {
    target.set(bytesOf(tensors[chunk].data).subarray(start * width, end * width), at);
    at += (end - start) * width;
  }
  return joined;
}

/** Splits off the test samples: evenly from each class, if there are `labels`. */
function holdOut(spans: Span[], labels: Tensor[] | undefined, random: Random): [Span[], Span[]] {
  const rows = spans.flatMap(({ chunk, end }) =>
    Array.from({ length: end }, (_, row) => ({ chunk, start: row, end: row + 1 }))
  );
  const order = labels
    ? rowsByClass(numbersOf(collect(labels, spans)), random).flat()
    : permutation(rows.length, random);
  const count = Math.max(1, Math.round(HELD_OUT * rows.length));
  const held = new Uint8Array(rows.length);
  for (let i = 0; i < count; i++) held[order[Math.floor((i + 0.5) * rows.length / count)]] = 1;
  return [rows.filter((_, row) => !held[row]), rows.filter((_, row) => held[row])];
}

function groupsOf(layout: Layout, chunks: Chunk[], train: Span[]): Population["groups"] {
  if (layout.kind === "sites") {
    const sites = chunks.map(({ path }) => siteOf(path));
    const ofSample = train.flatMap(({ chunk, start, end }) =>
      Array<string>(end - start).fill(sites[chunk])
    );
    return { names: layout.train.map(siteOf), ofSample };
  }
  const groups = chunks[train[0].chunk].groups;
  if (!groups) return undefined;
  const ofSample = train.flatMap(({ start, end }) => groups.slice(start, end));
  return { names: [...new Set(groups)], ofSample };
}

function summary(data: FederatedData, clients: number): string {
  const sizes = new Uint32Array(clients).map((_, client) => samplesOf(data, client).length).sort();
  const empty = sizes.lastIndexOf(0) + 1;
  return `${data.train.count} training and ${data.test.count} test samples. A client holds ` +
    `${sizes[0]} to ${sizes[clients - 1]}${empty > 0 ? `; ${empty} of ${clients} have none` : ""}.`;
}

function declareUnused(
  { path, clients, unused }: DataOptions,
  layout: Layout,
  scheme: Scheme,
): void {
  const files = layout.kind === "idx" ? [] : [...layout.train, ...layout.test];
  if (files.every((file) => NPZ.test(file))) {
    const reason = `it is for tables, and ${basename(path)} holds arrays`;
    unused?.("label", reason);
    unused?.("encoding", reason);
  }
  if (clients.length === 1 && scheme.kind === "dirichlet") {
    unused?.("partition", "the only client holds every sample");
  }
}

/** Anything wrong with the files, or that does not fit the model, is an `InputError`. */
export async function loadFederatedData(options: DataOptions): Promise<FederatedData> {
  const { path, clients, seed, model, log } = options;
  const scheme = parseScheme(options.partition);
  const layout = locate(options, scheme);
  declareUnused(options, layout, scheme);
  const column = scheme.kind === "column" ? scheme.name : undefined;
  const chunks = (await readChunks(layout, options, column)).filter((chunk) => countOf(chunk) > 0);
  let [trainSpans, testSpans] = ["train", "test"].map((role) =>
    chunks.flatMap((it, chunk) => it.role === role ? { chunk, start: 0, end: countOf(it) } : [])
  );
  if (trainSpans.length === 0) throw new InputError(`${path}: has no training samples. Add some.`);

  const features = fitFeatures(chunks.map(({ x }) => x), model);
  const { tensors: labels, classes } = fitLabels(chunks.map(({ y }) => y), options);
  const heldOut = testSpans.length === 0;
  if (heldOut) {
    [trainSpans, testSpans] = holdOut(trainSpans, classes && labels, createRandom(seed, "holdout"));
    if (trainSpans.length === 0) {
      throw new InputError(`${path}: has one sample, too few to train and to test. Add more.`);
    }
    logChoice(
      log,
      `${path}: has no test split, so ${100 * HELD_OUT} % of the samples are held out.`,
    );
  }
  const [train, test] = [trainSpans, testSpans].map((spans): Samples => {
    const [x, y] = [collect(features, spans), collect(labels, spans)];
    return { count: x.shape[0], x, y, inputDtype: model.input.dtype };
  });

  if (layout.kind === "sites" && scheme.kind === "iid") {
    logChoice(
      log,
      `${path}: its files have the clients' names, so each client holds its own file.`,
    );
  }
  const population = {
    count: train.count,
    labels: classes && numbersOf(train.y),
    groups: groupsOf(layout, chunks, trainSpans),
  };
  const random = createRandom(seed, "partition");
  const partition = partitionSamples(scheme, population, clients, random, log);
  const data = { train, test, heldOut, classes, partition };
  log.info(`${path}: ${summary(data, clients.length)}`);
  return data;
}

/** Loads a data set once, checks it against the model, and shares it among the clients. */
import { basename } from "node:path";
import { InputError } from "../core/errors.ts";
import { createRandom, type Random } from "../core/random.ts";
import { numbersOf, type Tensor } from "../core/tensor.ts";
import { holdOutOnClients } from "./client_tests.ts";
import { checkAlike } from "./features.ts";
import { fitInputs } from "./inputs.ts";
import { fitLabels } from "./labels.ts";
import { type Layout, locate } from "./locate.ts";
import { dropMissing } from "./missing.ts";
import { parseScheme, partitionGroups, partitionSamples } from "./partition.ts";
import { permutation, rowsByClass, type Scheme } from "./partition.ts";
import { preprocess, type Preprocessing, type PreprocessingOptions } from "./preprocessing.ts";
import { countOf, readChunks } from "./readers.ts";
import type { FederatedData, Samples } from "./samples.ts";
import { type Chunk, logChoice } from "./source.ts";
import { Destinations, storeFeatures, storeTensors } from "./store.ts";
import { summaryOf } from "./summary.ts";

export interface DataOptions extends PreprocessingOptions {
  /** A file of samples, or a folder. */
  path: string;
  /** One of the schemes of `partition.ts`, such as `dirichlet:0.5`. */
  partition: string;
  clients: readonly string[];
  seed: number;
  /** The share of its samples that a client holds out, unless it has test samples of its own. */
  clientTest?: number;
  /** How to get the data, for the error when `path` is missing or holds none. */
  missingHint?: string;
}

/** What a job says of its data. */
export type DataSettings = Omit<
  DataOptions,
  "path" | "clients" | "seed" | "model" | "loss" | "log" | "unused" | "missingHint"
>;

export interface LoadedData extends FederatedData {
  /** How raw samples become the model's input, unless they are that already. */
  preprocessing?: Preprocessing;
}

/** The share of the samples that is set aside when there is no test split. */
const HELD_OUT = 0.2;
const NO_TEST_SPLIT = {
  test: "has no test split",
  validation: "has no validation split",
  none: "no split is tested on",
};

/** Marks the test samples in `isTest`: evenly from each class, if there are `labels`. */
function holdOut(isTest: Uint8Array, labels: Tensor[] | undefined, random: Random): void {
  const total = isTest.length;
  const [joined] = labels ? storeTensors(labels, new Destinations(isTest)) : [];
  const order = joined ? rowsByClass(numbersOf(joined), random).sorted : permutation(total, random);
  const count = Math.max(1, Math.round(HELD_OUT * total));
  for (let i = 0; i < count; i++) isTest[order[Math.floor((i + 0.5) * total / count)]] = 1;
}

/** 1 for each sample of a test chunk, and 0 for the others. */
function markTests(chunks: Chunk[]): Uint8Array {
  const isTest = new Uint8Array(chunks.reduce((sum, chunk) => sum + countOf(chunk), 0));
  let at = 0;
  for (const chunk of chunks) isTest.fill(Number(chunk.role === "test"), at, at += countOf(chunk));
  return isTest;
}

/** Whether the clients are to hold the groups that the files name: users, or a column's values. */
function usesGroups(chunks: Chunk[], { kind }: Scheme, { path, log }: DataOptions): boolean {
  const train = chunks.filter(({ role }) => role === "train");
  const grouped = train.every(({ groups }) => groups);
  if (kind === "users" && !grouped) {
    throw new InputError(
      `${path}: partition=users is for LEAF's JSON. For a column of users, use ` +
        `--set partition=column:NAME.`,
    );
  }
  if (!grouped || ["auto", "users", "files", "column"].includes(kind)) return grouped;
  logChoice(log, `${path}: its users are pooled, and shared out anew. partition=users keeps them.`);
  return false;
}

function shareOut(
  data: Omit<FederatedData, "partition">,
  chunks: Chunk[],
  { sites }: Layout,
  destinations: Destinations,
  scheme: Scheme,
  options: DataOptions,
): Pick<FederatedData, "partition" | "ownTests"> {
  const { clients, seed, log } = options;
  if (!sites && !usesGroups(chunks, scheme, options)) {
    const population = { count: data.train.count, labels: data.classes && numbersOf(data.train.y) };
    const random = createRandom(seed, "partition");
    return { partition: partitionSamples(scheme, population, clients, random, log) };
  }
  const groupsOf = (chunk: Chunk): (string | undefined)[] =>
    (!sites && chunk.groups) || Array(countOf(chunk)).fill(sites && chunk.source.site);
  const names = sites ??
    [...new Set(chunks.flatMap(({ role, groups }) => role === "train" ? groups! : []))];
  const parts = destinations.divide(chunks.flatMap(groupsOf));
  const [partition, tests] = partitionGroups(names, parts, clients, log);
  return data.heldOut || tests.indices.length === 0
    ? { partition }
    : { partition, ownTests: tests };
}

function declareUnused(options: DataOptions, { sources }: Layout, scheme: Scheme): void {
  const { path, clients, unused } = options;
  const has = (...formats: string[]): boolean => sources.some((it) => formats.includes(it.format));
  const holds = `${basename(path)} holds ${has("images") ? "images" : "arrays"}`;
  if (!has("csv", "xlsx", "parquet")) {
    const settings = ["encoding", "header", "sheet", "drop", "categories"];
    if (!has("cifar")) settings.unshift("label");
    for (const setting of settings) unused?.(setting, `it is for tables, and ${holds}`);
  } else {
    if (!has("csv")) unused?.("encoding", "it is for CSV files");
    if (!has("xlsx")) unused?.("sheet", "it is for workbooks");
    if (!has("csv", "xlsx")) unused?.("header", "a Parquet file names its columns");
  }
  if (clients.length === 1 && ["dirichlet", "quantity", "shards"].includes(scheme.kind)) {
    unused?.("partition", "the only client holds every sample");
  }
}

/** Anything wrong with the files, or that does not fit the model, is an `InputError`. */
export async function loadFederatedData(options: DataOptions): Promise<LoadedData> {
  const { path, clients, seed, model, log, clientTest, missing } = options;
  const scheme = parseScheme(options.partition);
  const layout = locate(options, scheme);
  declareUnused(options, layout, scheme);
  const column = scheme.kind === "column" ? scheme.name : undefined;
  const read = await readChunks(layout.sources, options, column);
  const { chunks, dropped } = missing
    ? await dropMissing(read, options)
    : { chunks: read, dropped: 0 };
  const isTest = markTests(chunks);
  if (!isTest.includes(0)) throw new InputError(`${path}: has no training samples. Add some.`);

  const features = chunks.map(({ inputs }) => fitInputs(inputs, model));
  checkAlike(features, features);
  const { tensors: labels, classes } = fitLabels(chunks.map(({ y }) => y), options);
  const heldOut = !isTest.includes(1);
  if (heldOut) {
    if (isTest.length === 1) {
      throw new InputError(`${path}: has one sample, too few to train and to test. Add more.`);
    }
    holdOut(isTest, classes && labels, createRandom(seed, "holdout"));
    logChoice(
      log,
      `${path}: ${NO_TEST_SPLIT[options.testSplit ?? "test"]}, so ${
        100 * HELD_OUT
      } % of the samples are held out.`,
    );
  }
  const destinations = new Destinations(isTest);
  const inputDtype = model.input.dtype;
  const stored = await storeFeatures(features, inputDtype, destinations, missing === "mean");
  const [train, test] = storeTensors(labels, destinations)
    .map((y, part): Samples => ({ count: y.shape[0], x: stored[part], y, inputDtype }));

  const { classNames } = chunks[0];
  const named = {
    train,
    test,
    heldOut,
    classes: classes?.map((it, i) => classNames?.[i] ?? it),
  };
  const data = { ...named, ...shareOut(named, chunks, layout, destinations, scheme, options) };
  if (clientTest) Object.assign(data, holdOutOnClients(data, clientTest, clients, seed));
  for (const line of summaryOf(data, path, clients)) log.info(line);
  return { ...data, preprocessing: preprocess(data, features[0], dropped, options) };
}

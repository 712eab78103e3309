import { dirname, extname, join, parse } from "node:path";
import { isDeepStrictEqual } from "node:util";
import type { Trained } from "../../aggregation/trainable.ts";
import type { ModelStructure } from "../../algorithms/halves/model_info.ts";
import { ServerHalf, type TrainingSource } from "../../algorithms/halves/server_half.ts";
import { structureOf } from "../../algorithms/halves/structure.ts";
import { WITHOUT_DATA } from "../../core/client.ts";
import type { Engine, Persistor, PrepareEngine, ServerEvent } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";
import { batches } from "../../data/batches.ts";
import {
  type DataOptions,
  type DataSettings,
  type LoadedData,
  loadFederatedData,
} from "../../data/federated.ts";
import { labelCounts, type Samples, samplesOf } from "../../data/samples.ts";
import type { SharedTraining } from "../executors/onnx_trainer.ts";
import { removeResult, writeAtomic } from "../../formats/files.ts";
import { lossKind, type LossSettings, withLossSettings } from "../../training/loss_settings.ts";
import type { Scores } from "../../training/metrics.ts";
import type { Model } from "../../training/import/model.ts";
import type { StateDict } from "../../training/import/state_dict.ts";
import type { RuntimeChoice } from "../../training/runtime/runtime.ts";
import { type Evaluation, type Evaluator, openEvaluator } from "../../training/evaluator.ts";
import type { DataHolder } from "../workflows/model.ts";
import { ClientTests, recordScores, savePersonalModels, weightedMeans } from "./client_tests.ts";
import { FilePersistor } from "./file.ts";
import { type ModelSource, openModel } from "./model_source.ts";
import { ModelTests, type TestSettings } from "./model_tests.ts";
import { PacedSaves } from "./paced_saves.ts";
import { chanceNotice, checkTrainers, isOnnxTrainer } from "./training_checks.ts";

interface Args extends LossSettings {
  model: ModelSource;
  data: string;
  dataSettings: DataSettings;
  savesPersonal: boolean;
  tests: TestSettings;
  runtime: RuntimeChoice;
  /** Patterns for the tensors that are neither trained nor sent. */
  freeze?: string[];
  /** Weights to start from, in place of the model's own. */
  checkpoint?: string;
  /** Where the weights are stored, within the server's run folder. */
  path: string;
  /** How to get the data, if it is missing. */
  missingHint?: string;
}

const TEST_BATCH = 256;
const MOST_TEST_THREADS = 8;
/** The label counts go into `result.json` and every checkpoint. */
const MAX_LABEL_CELLS = 200_000;

/**
 * The server's side of training an ONNX model: it loads the model and the data, shares them with
 * the clients, tests the model, and stores it.
 */
export class Training implements Persistor, Trained, DataHolder, TrainingSource {
  #model!: Model;
  #stateDict?: StateDict;
  #data!: LoadedData;
  #file!: FilePersistor;
  #evaluator?: Evaluator;
  #clientTests!: ClientTests;
  #job!: PrepareEngine;
  /** The places of the clients whose share is empty. */
  #empty: number[] = [];
  #labelsPublished = false;
  readonly #tests: ModelTests;
  readonly #saves = new PacedSaves((weights, ctx) => this.#write(weights, ctx));
  /** Those of the last test. */
  #scores: Scores = {};
  #algorithm?: ServerHalf;
  #places?: Map<string, number>;

  constructor(private readonly args: Args) {
    this.#tests = new ModelTests(args.tests, (ctx) => this.#evaluate(ctx));
  }

  get statistics(): readonly string[] {
    return this.#model.statistics;
  }

  get samples(): number {
    return this.#data.partition.indices.length;
  }

  /** The first model. */
  get weights(): Weights {
    return this.#model.weights;
  }

  get structure(): ModelStructure {
    return structureOf(this.#model.program, this.#data.classes);
  }

  samplesOf(site: string): number {
    this.#places ??= new Map(this.#job.clients.map((name, index) => [name, index]));
    if (!this.#places.has(site)) throw new RangeError(`There is no client "${site}"`);
    return samplesOf(this.#data, this.#places.get(site)!).length;
  }

  follow(algorithm: ServerHalf): void {
    this.#algorithm = algorithm;
  }

  clientsWithoutData(task: string): ReadonlySet<string> {
    const { clients, executorsOf } = this.#job;
    // Any other executor may have data of its own.
    const sites = this.#empty.map((index) => clients[index]);
    return new Set(sites.filter((site) => isOnnxTrainer(executorsOf(site, task)[0])));
  }

  /** The clients hold one model and one data set, which are those that were shared last. */
  #warnIfReplaced({ components, log }: PrepareEngine): void {
    const last = [...components.values()].findLast((it) => it instanceof Training) ?? this;
    const keys = ["model", "data", "dataSettings", "loss", "freeze"] as const;
    if (keys.every((key) => isDeepStrictEqual(this.args[key], last.args[key]))) return;
    log.warn(
      "The job has several covey.Training components with different models or data, and clients " +
        "train only with those of the last one. Give each its own job, and pass the model on " +
        "with the checkpoint setting.",
    );
  }

  async prepare(ctx: PrepareEngine): Promise<void> {
    const { clients, seed, log, share } = this.#job = ctx;
    this.#warnIfReplaced(ctx);
    const { data: path, dataSettings, loss, runtime, checkpoint, missingHint } = this.args;
    const options: Omit<DataOptions, "model"> = {
      ...dataSettings,
      path,
      clients,
      seed,
      loss: lossKind(loss),
      log: { info: log.info, warn: log.warn, choice: log.warn },
      missingHint,
      unused: (option, reason) => ctx.unused(this, option, reason),
    };
    const { model, stateDict } = await openModel(
      this.args.model,
      { loss: lossKind(loss), runtime, checkpoint, freeze: this.args.freeze },
      options,
      ctx,
    );
    [this.#model, this.#stateDict] = [model, stateDict];
    this.#file = new FilePersistor({
      path: this.args.path,
      initial: model.weights,
      tied: model.tied,
    });
    this.#data = await loadFederatedData({
      ...options,
      model,
      loss: lossKind(loss, model.outputShape),
    });
    const { test, preprocessing: _, ...data } = this.#data;
    model.program = withLossSettings(model.program, model.outputShape, this.args, [
      data.train.y,
      test.y,
    ]);
    this.#clientTests = new ClientTests(this.#data, clients);
    const isPersonal = ctx.components.values().some((it) =>
      it instanceof ServerHalf && it.isPersonal
    );
    if (!isPersonal) ctx.unused(this, "save_personal", "the algorithm has no personal models");
    // Workers of a cluster are sent what is shared, so they get test samples only if they need them.
    const tested = data.ownTests || (isPersonal && !data.heldTests) ? test : undefined;
    const training: SharedTraining = {
      program: model.program,
      data: { ...data, test: tested },
      runtime,
    };
    await checkTrainers(training, ctx);
    share("training", training);
    this.#empty = [...clients.keys()].filter((index) =>
      samplesOf(data, index).length === 0 && ctx.executorsOf(clients[index]).some(isOnnxTrainer)
    );
    if (this.#empty.length === 0) return;
    share(WITHOUT_DATA, this.#empty);
    log.warn(
      `${this.#empty.length} of the ${clients.length} clients have no samples, so they take no ` +
        "part. Use fewer clients, or a more even partition.",
    );
  }

  load(ctx: Engine): Promise<Weights> {
    return this.#file.load(ctx);
  }

  save(weights: Weights, ctx: Engine): Promise<void> {
    return this.#saves.save(weights, ctx);
  }

  #write(weights: Weights, ctx: Engine): Promise<void> {
    // An export takes too long for every round, so the outdated one goes until the workflow ends.
    removeResult(this.#exportPath(ctx, "onnx"));
    if (this.#stateDict) removeResult(this.#exportPath(ctx, "pt"));
    return this.#file.save(weights, ctx);
  }

  async onEvent(event: ServerEvent, ctx: Engine): Promise<void> {
    await this.#file.onEvent(event, ctx);
    if (!this.#labelsPublished && this.#isDataUsed(ctx)) this.#publishLabels(ctx);
    await this.#tests.onEvent(event, ctx);
    if (event === "END_RUN") this.#review(ctx);
    if (event !== "END_WORKFLOW") return;
    await this.#saves.flush(ctx);
    await this.#export(ctx);
    if (this.args.savesPersonal && this.#algorithm?.isPersonal) {
      const path = join(ctx.runDir, this.args.path);
      const place = { folder: join(dirname(path), "personal"), extension: extname(path) };
      await savePersonalModels(this.#algorithm, place, ctx);
    }
    this.#algorithm = undefined;
  }

  #exportPath(ctx: Engine, extension: string, prefix = ""): string {
    const { dir, name } = parse(this.args.path);
    return join(ctx.runDir, dir, `${prefix}${name}.${extension}`);
  }

  /** Writes the ONNX file and, for a PyTorch model, its state dict. Gives their paths by kind. */
  async #writeExports(weights: Weights, ctx: Engine, prefix = ""): Promise<Record<string, string>> {
    const onnx = this.#exportPath(ctx, "onnx", prefix);
    writeAtomic(onnx, this.#model.export(weights));
    if (!this.#stateDict) return { onnx };
    const { encodeTorchFile }: typeof import("./pytorch_file.ts") = await import(
      import.meta.resolve("./pytorch_file.ts")
    );
    const pytorch = this.#exportPath(ctx, "pt", prefix);
    writeAtomic(pytorch, encodeTorchFile(this.#stateDict.of(weights)));
    return { onnx, pytorch };
  }

  /** Exports the stored weights, which a workflow may have chosen over its last ones. */
  async #export(ctx: Engine): Promise<void> {
    const paths = await this.#writeExports(await this.#file.stored(ctx) ?? ctx.weights, ctx);
    for (const [kind, path] of Object.entries(paths)) ctx.announce(kind, path);
    if (this.#data.preprocessing) {
      const path = join(ctx.runDir, dirname(this.args.path), "preprocessing.json");
      writeAtomic(path, `${JSON.stringify(this.#data.preprocessing, null, 2)}\n`);
      ctx.announce("features", path);
    }
    const best = this.#tests.best(ctx);
    if (!best) return;
    const { weights, ...choice } = best;
    if (this.#algorithm?.traits.noGlobalModel) {
      this.#job.unused(this, "keep_best", `${this.#algorithm.title} has no global model to keep`);
    } else {
      await this.#file.saveBest(weights, ctx);
      await this.#writeExports(weights, ctx, "best_");
    }
    ctx.publish("best", choice);
    ctx.log(
      `The best model is that of round ${choice.round}: ${choice.metric} is ${choice.value}.`,
    );
  }

  #isDataUsed(ctx: Engine): boolean | undefined {
    const { clients, executorsOf } = this.#job;
    return executorsOf(clients[0]).some(isOnnxTrainer) || ctx.wasRead("training");
  }

  /** Says what is wrong with a run that has not failed. */
  #review(ctx: Engine): void {
    if (this.#isDataUsed(ctx) === false) {
      this.#job.unused(this, "partition", "no client took its share of the data", "routine");
      ctx.log.warn(
        "No client took its share of the data, so the partition and the training samples were " +
          "not used. covey.OnnxTrainer trains on them.",
      );
    }
    const notice = chanceNotice(this.#scores, this.#data);
    if (notice) ctx.log.warn(notice);
  }

  #publishLabels(ctx: Engine): void {
    this.#labelsPublished = true;
    const { classes } = this.#data;
    if (!classes || classes.length * ctx.clients.length > MAX_LABEL_CELLS) return;
    ctx.publish("labels", { classes, sites: ctx.clients, counts: labelCounts(this.#data) });
  }

  async #score(ctx: Engine, samples: Samples, rows?: Uint32Array): Promise<Evaluation> {
    if (!this.#evaluator) {
      const evaluator = this.#evaluator = await openEvaluator(this.#model.program, {
        runtime: this.args.runtime,
        // The workers wait meanwhile.
        threads: Math.min(navigator.hardwareConcurrency, MOST_TEST_THREADS),
      });
      ctx.signal.addEventListener("abort", () => evaluator.close(), { once: true });
    }
    return await this.#evaluator.evaluate(
      ctx.weights,
      batches(samples, rows, { batchSize: TEST_BATCH }),
    );
  }

  async #evaluate(ctx: Engine): Promise<void> {
    const personal = this.#algorithm?.isPersonal ? this.#algorithm : undefined;
    const hasGlobal = !personal?.traits.noGlobalModel;
    const own = personal && await this.#clientTests.testPersonal(personal, ctx);
    const global = hasGlobal ? await this.#score(ctx, this.#data.test) : undefined;
    this.#scores = global ?? {};
    // Without a global model, the run's figures are those of the clients' own.
    const { accuracy, loss, ...others } = global ?? weightedMeans(own!);
    for (const [name, value] of Object.entries({ accuracy, loss, ...others })) {
      if (value !== undefined) ctx.metric(`test_${name}`, value);
    }
    if (own) recordScores(own, "test_", ctx);
    if (!hasGlobal) return;
    const scores = await this.#clientTests.testGlobal((...split) => this.#score(ctx, ...split));
    recordScores(scores, own ? "global_test_" : "test_", ctx);
  }
}

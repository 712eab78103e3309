/** Runs an algorithm on the server: it supplies what the algorithm leaves out, and its context. */
import { modelOf } from "../../aggregation/arithmetic.ts";
import type { ScheduledAlgorithm } from "../../aggregation/rules/schedule.ts";
import { settingsReadBy, whyUndeclared } from "../../core/declared_settings.ts";
import { RunError } from "../../core/errors.ts";
import type {
  Aggregate,
  Engine,
  OwnTasks,
  PrepareEngine,
  ServerContext,
  ServerEvent,
} from "../../core/server.ts";
import { suggest } from "../../core/suggest.ts";
import type { PlainData, Task, Update } from "../../core/task.ts";
import { assertWeights, cloneWeights, type Weights } from "../../core/tensor.ts";
import type {
  AlgorithmContext,
  AlgorithmTraits,
  FederatedAlgorithm,
  TaskContent,
} from "../interface.ts";
import { math } from "../../aggregation/math.ts";
import { extendContext } from "./context.ts";
import { checkAlgorithm, checkLoop, type Loop, NEEDS_TRAINER, notFor } from "./checks.ts";
import { modelInfo, type ModelStructure } from "./model_info.ts";
import {
  ALGORITHM_KEY,
  CLIENT_METHODS,
  FIRST_MODEL,
  OWN_TASKS,
  settingRead,
  titleOf,
} from "./protocol.ts";

/** What `covey.Training` knows, once it has been prepared. */
export interface TrainingSource {
  readonly structure: ModelStructure;
  /** The first model. */
  readonly weights: Weights;
  readonly samples: number;
  samplesOf(site: string): number;
}

interface Args {
  algorithm: FederatedAlgorithm;
  /** The names of the settings that the job gives it. */
  given: string[];
  training?: TrainingSource;
  /** Its place among the algorithms that the job's ONNX trainers were given, if there are any. */
  key?: number;
  /** Where the job names it. */
  origin?: string;
}

export type RoundTask = Pick<Task, "weights" | "meta"> & OwnTasks;

/** The methods that only a round loop calls. */
const LOOP_METHODS = ["select", "taskWeights", "taskFor", "personal", "test", "buffer"] as const;

export class ServerHalf implements ScheduledAlgorithm {
  readonly algorithm: FederatedAlgorithm;
  readonly title: string;
  readonly traits: AlgorithmTraits;
  readonly observe?: (update: Update, ctx: ServerContext) => void | Promise<void>;
  /** Whether the ONNX trainer must run a part of it. */
  readonly hasClientHalf: boolean;
  #job!: PrepareEngine;
  #loop?: Loop;
  #context?: AlgorithmContext;
  #readCohortSize = false;
  #sentWeights = false;

  constructor(private readonly args: Args) {
    const algorithm = this.algorithm = args.algorithm;
    this.title = titleOf(algorithm);
    this.traits = algorithm.traits ?? {};
    this.hasClientHalf = CLIENT_METHODS.some((name) => algorithm[name]);
    if (!algorithm.observe) return;
    this.observe = (update, ctx) => algorithm.observe!(update, this.#contextOf(ctx));
  }

  get privacyObjection(): string | undefined {
    if (this.traits.poolsData) return `${this.title}: one client trains on everybody's samples.`;
    if (this.traits.sendsNoWeights) return `${this.title}: its clients send no weights to clip.`;
    if (this.algorithm.answer) {
      return `${this.title}: its clients' answers reach the server without noise.`;
    }
    if (!this.algorithm.select) return undefined;
    return `${this.title}: it selects the clients itself, perhaps by their losses, which get no ` +
      "noise. The accountant needs each client to be drawn by chance alone.";
  }

  prepare(ctx: PrepareEngine): void {
    this.#job = ctx;
    const { algorithm, title, args: { given, training, origin } } = this;
    for (const warning of checkAlgorithm(algorithm, origin)) ctx.log.warn(warning);
    for (const name of given) {
      const reason = whyUndeclared(algorithm, title, name);
      if (reason) ctx.unused(this, `algorithm.${name}`, reason, "notice");
    }
    if (training && this.#shapesTask) ctx.share(FIRST_MODEL, training.weights);
  }

  /** Whether a task may hold other weights than the global model's. */
  get #shapesTask(): boolean {
    return !!(this.algorithm.taskWeights ?? this.algorithm.taskFor);
  }

  /** The clients that have data. */
  get candidates(): readonly string[] {
    return this.#loop!.candidates;
  }

  /** Whether clients have models of their own. */
  get isPersonal(): boolean {
    return !!(this.algorithm.personal ?? this.algorithm.test);
  }

  /** Called by a round loop before the run. */
  join(loop: Loop): void {
    this.#loop = loop;
  }

  /** Throws if the algorithm makes no sense in the loop that it has joined. */
  checkLoop(): void {
    const { algorithm, args: { training, origin } } = this;
    const model = training && modelInfo(() => training.weights, training.structure, algorithm.head);
    checkLoop(algorithm, { ...this.#loop!, model, origin }, this.#job);
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    const { algorithm, title, args: { given, key } } = this;
    if (event !== "END_RUN" || ctx.wasRead("") === undefined) return;
    if (algorithm.select && !this.#readCohortSize) {
      this.#job.unused(this, "clients_per_round", `${title} selects the clients itself`);
    }
    for (
      const part of algorithm.taskWeights && !this.#sentWeights ? this.#job.components.keys() : []
    ) {
      if (part.label !== "DownloadCompression") continue;
      this.#job.unused(part, "method", `${title} sends its clients no weights`);
    }
    if ("settings" in algorithm.constructor) return;
    for (const name of given) {
      if (settingsReadBy(algorithm).has(name) || ctx.wasRead(settingRead(key!, name))) continue;
      this.#job.unused(this, `algorithm.${name}`, `${title} never read it`, "notice");
    }
  }

  /** The round's clients, in the order of `ctx.clients`, unless the algorithm leaves that open. */
  async select(ctx: Engine): Promise<readonly string[] | undefined> {
    if (!this.algorithm.select) return undefined;
    const chosen = await this.algorithm.select(this.#contextOf(ctx));
    return this.#among(chosen, "select must return", ctx);
  }

  taskMeta(ctx: ServerContext): PlainData {
    const { algorithm, args: { key } } = this;
    const stray = !this.#loop && LOOP_METHODS.find((name) => algorithm[name]);
    if (stray) throw notFor(algorithm, `this workflow, which would ignore its ${stray}`);
    if (key === undefined && this.hasClientHalf && !this.traits.anyExecutor) {
      throw notFor(algorithm, `these clients: ${NEEDS_TRAINER}`);
    }
    const meta = algorithm.taskMeta?.(this.#contextOf(ctx)) ?? {};
    if (meta instanceof Promise) {
      throw new RunError(`${this.title}: taskMeta must not be async. Do that work in select.`);
    }
    // The trainer also completes a task that holds only some of the tensors.
    const isNeeded = this.hasClientHalf || this.#shapesTask || this.traits.poolsData;
    return key !== undefined && isNeeded ? { ...meta, [ALGORITHM_KEY]: key } : meta;
  }

  /** What these clients are sent now. */
  taskFor(sites: readonly string[], engine: Engine): RoundTask {
    const { algorithm, title } = this;
    const ctx = this.#contextOf(engine);
    const meta = this.taskMeta(engine);
    const weights = algorithm.taskWeights ? algorithm.taskWeights(ctx) : ctx.weights;
    assertWeights(weights, `What taskWeights of ${title} returned`);
    this.#sentWeights ||= !!algorithm.taskFor || Object.keys(weights).length > 0;
    if (!algorithm.taskFor) return { weights, meta };
    // Tasks are sent while updates arrive, so all are settled before any update can change them.
    const contents = new Map(sites.map((site) => [site, algorithm.taskFor!(site, ctx) ?? {}]));
    const contentFor = (site: string): TaskContent => {
      const { weights: own, meta: added, bytes, neighbors } = contents.get(site)!;
      // Filters work in place.
      return {
        bytes,
        neighbors,
        ...own && { weights: cloneWeights(own) },
        ...added && { meta: structuredClone({ ...meta, ...added }) },
      };
    };
    return { weights, meta, contentFor };
  }

  step(aggregate: Required<Aggregate>, ctx: ServerContext): Weights | Promise<Weights> {
    const { algorithm } = this;
    if (algorithm.step) return algorithm.step(aggregate, this.#contextOf(ctx));
    return modelOf(aggregate, ctx.weights);
  }

  /** Those of the named clients that have data. */
  #among(sites: readonly string[], demand: string, { clients, round }: Engine): string[] {
    const refuse = (problem: string): never => {
      throw new RunError(`Round ${round}: ${this.title}: ${demand} ${problem}`);
    };
    if (!Array.isArray(sites)) refuse("a list of clients' names.");
    const named = new Set(sites);
    if (named.size < sites.length) refuse("each client at most once.");
    const [unknown] = named.difference(new Set(clients));
    if (unknown !== undefined) {
      const hint = suggest(String(unknown), clients.slice(0, 1000));
      refuse(`clients' names, not ${JSON.stringify(unknown)}. ${hint}`);
    }
    return (this.#loop?.candidates ?? clients).filter((site) => named.has(site));
  }

  async #ask(
    sites: readonly string[],
    question: PlainData,
    ctx: Engine,
  ): Promise<Map<string, PlainData>> {
    if (this.args.key === undefined) {
      throw new RunError(`${this.title}: ask needs clients that run covey.OnnxTrainer.`);
    }
    if (this.#loop?.protection === "privacy") {
      throw new RunError(
        `Differential privacy cannot be used with ${this.title}: it asks clients for figures, ` +
          "which reach the server without noise.",
      );
    }
    const targets = this.#among(sites, "ask needs", ctx);
    const { contentFor, ...task } = this.taskFor(targets, ctx);
    const asking = <T extends Partial<Task>>(content: T): T =>
      content.meta ? { ...content, meta: { ...content.meta, question } } : content;
    const answers = new Map<string, PlainData>();
    await ctx.inquire(
      {
        ...asking(task),
        name: OWN_TASKS.ask,
        contentFor: contentFor && ((site) => asking(contentFor(site))),
      },
      targets,
      ({ site, meta }) => void answers.set(site, meta),
    );
    return answers;
  }

  #contextOf(given: ServerContext): AlgorithmContext {
    if (this.#context) return this.#context;
    const [ctx, loop] = [given as Engine, this.#loop];
    const { training } = this.args;
    const cohortSize = (): number => {
      this.#readCohortSize = true;
      return loop?.clientsPerRound ?? ctx.clients.length;
    };
    return this.#context = extendContext(ctx, {
      math,
      model: modelInfo(() => ctx.weights, training?.structure, this.algorithm.head),
      samples: training?.samples,
      candidates: loop?.candidates ?? ctx.clients,
      get clientsPerRound() {
        return cohortSize();
      },
      samplesOf: (site) => {
        if (training && loop?.protection !== "privacy") return training.samplesOf(site);
        throw new RunError(
          training
            ? "Differential privacy cannot be used with samplesOf, whose counts get no noise."
            : "samplesOf needs a job whose persistor is covey.Training.",
        );
      },
      ask: (sites, question = {}) => this.#ask(sites, question, ctx),
    });
  }
}

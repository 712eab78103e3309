/** Refuses, before the run, an algorithm that is malformed or makes no sense in its job. */
import { requireMemory } from "../../aggregation/kernels/memory.ts";
import { InputError } from "../../core/errors.ts";
import type { Part } from "../../core/part.ts";
import type { PrepareEngine } from "../../core/server.ts";
import { nearest, suggest } from "../../core/suggest.ts";
import type { AlgorithmTraits, FederatedAlgorithm, ModelInfo } from "../interface.ts";
import { checkOptimizer, CLIENT_METHODS, ONNX_TRAINER, titleOf } from "./protocol.ts";

/** The round loop that an algorithm runs in. */
export interface Loop {
  task: string;
  numRounds: number;
  /** The clients that have data. */
  candidates: readonly string[];
  clientsPerRound: number;
  /** The argument of `covey.Rounds` by which a round may end without some of its clients. */
  cutOff?: "deadline" | "min_clients";
  /** What the aggregator promises, if anything. */
  protection?: "privacy" | "robustness";
}

const METHODS = [
  ...CLIENT_METHODS,
  ...["select", "taskWeights", "taskMeta", "taskFor", "observe", "step"] as const,
  ...["check", "stateBytes", "prepare", "onEvent"] as const,
] satisfies (keyof FederatedAlgorithm)[];

const TRAITS = [
  "title",
  "needsSgd",
  "plainSteps",
  "needsEveryReply",
  "anyExecutor",
  "sendsNoWeights",
  "noGlobalModel",
  "poolsData",
  "ignoresAggregate",
  "peerToPeer",
  "oneClient",
] satisfies (keyof AlgorithmTraits)[];

/** A checkpoint holds a second copy of every client's state while it is written. */
const STATE_COPIES = 2;

export const NEEDS_TRAINER = "only covey.OnnxTrainer runs an algorithm's client half";

/** The error for an algorithm in the wrong company. `what` may end in a reason. */
export function notFor(algorithm: FederatedAlgorithm, what: string, origin?: string): InputError {
  return new InputError(
    `${origin ? `${origin}: ` : ""}${titleOf(algorithm)} cannot be used with ${what}.`,
  );
}

function methodsOf(instance: object): string[] {
  const names = new Set<string>();
  for (let it = instance; it && it !== Object.prototype; it = Object.getPrototypeOf(it)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(it))) {
      if (typeof value === "function" && name !== "constructor") names.add(name);
    }
  }
  return [...names];
}

/** Throws for what is surely a mistake, and gives a warning for each likely one. */
export function checkAlgorithm(algorithm: FederatedAlgorithm, origin?: string): string[] {
  const title = titleOf(algorithm);
  const refuse = (problem: string): never => {
    throw new InputError(`${origin}: ${title}: ${problem}`);
  };
  const trait = Object.keys(algorithm.traits ?? {}).find((it) =>
    !(TRAITS as string[]).includes(it)
  );
  if (trait) refuse(`there is no trait "${trait}". ${suggest(trait, TRAITS)}`);
  if ("traits" in algorithm.constructor) refuse('write "traits" without "static".');
  const field = METHODS.find((name) => !["function", "undefined"].includes(typeof algorithm[name]));
  if (field) refuse(`"${field}" must be a method. Give the field another name.`);

  const source = String(algorithm.constructor);
  const missing = METHODS.filter((name) => !algorithm[name]);
  const uncalled = methodsOf(algorithm).filter((name) =>
    !(METHODS as string[]).includes(name) && Object.hasOwn(algorithm.constructor.prototype, name) &&
    !source.includes(`.${name}`)
  );
  const isIdle = missing.length === METHODS.length && !algorithm.buffer;
  const warnings = uncalled.flatMap((name) => {
    const meant = nearest(name, missing) ?? missing.find((it) => name.startsWith(it));
    return meant ? `${title}: nothing calls its method ${name}. Did you mean ${meant}?` : [];
  });
  if (!isIdle || warnings.length > 0) return warnings;
  return [`${title} has no method of an algorithm, such as client or step, so the run is FedAvg.`];
}

function declarePlainSteps(trainer: Part, title: string, job: PrepareEngine): void {
  const optimizer = trainer.args.optimizer === "sgd" ? [] : ["optimizer"];
  for (const argument of [...optimizer, "momentum", "weight_decay", "clip_norm"]) {
    job.unused(trainer, argument, `${title} takes plain gradient steps`);
  }
}

/** Attacks and compression that work on weights have nothing to work on. */
function declareFilters(title: string, { task, candidates }: Loop, job: PrepareEngine): void {
  const reason = `${title} sends no weights`;
  for (const filter of new Set(candidates.flatMap((site) => job.resultFiltersOf(site, task)))) {
    if (filter.label === "Compression") job.unused(filter, "method", reason);
    if (filter.label !== "Attack" || filter.name === "LabelFlip") continue;
    job.unused(filter, "attack", reason, "refusal");
  }
}

function compresses({ task, candidates }: Loop, job: PrepareEngine): boolean {
  const filters = candidates.flatMap((site) => job.resultFiltersOf(site, task));
  return [...job.components.keys(), ...filters]
    .some(({ module }) => module === "components/filters/compression.ts");
}

function checkExecutors(
  algorithm: FederatedAlgorithm,
  { task, candidates, origin }: Loop & { origin?: string },
  job: PrepareEngine,
): void {
  const needsTrainer = !algorithm.traits?.anyExecutor &&
    [...CLIENT_METHODS, "taskWeights" as const].some((name) => algorithm[name]);
  if (!needsTrainer && !algorithm.traits?.needsSgd) return;
  const checked = new Set<Part>();
  for (const site of candidates) {
    const [executor] = job.executorsOf(site, task);
    if (checked.has(executor)) continue;
    checked.add(executor);
    if (executor.module === ONNX_TRAINER) {
      checkOptimizer(algorithm, executor.args.optimizer);
      if (algorithm.traits?.plainSteps) declarePlainSteps(executor, titleOf(algorithm), job);
    } else if (needsTrainer) {
      throw notFor(algorithm, `the executor of ${site}: ${NEEDS_TRAINER}`, origin);
    }
  }
}

function checkModel(
  algorithm: FederatedAlgorithm,
  model: ModelInfo,
  { candidates, numRounds, clientsPerRound, origin }: Loop & { origin?: string },
): void {
  if (algorithm.head !== undefined && model.body.length === 0) {
    throw notFor(algorithm, `the head "${algorithm.head}", which is the whole model`, origin);
  }
  algorithm.check?.(model);
  const clients = Math.min(candidates.length, numRounds * clientsPerRound);
  requireMemory(
    STATE_COPIES * clients * (algorithm.stateBytes?.(model) ?? 0),
    `${titleOf(algorithm)} keeps state for each of ${clients} clients, which`,
    "Use fewer clients or a smaller model.",
  );
}

export function checkLoop(
  algorithm: FederatedAlgorithm,
  loop: Loop & { model?: ModelInfo; origin?: string },
  job: PrepareEngine,
): void {
  const { cutOff, model, origin, protection } = loop;
  const { needsEveryReply, sendsNoWeights, poolsData, ignoresAggregate, peerToPeer } =
    algorithm.traits ?? {};
  if (cutOff && needsEveryReply) {
    throw new InputError(
      `${origin}.args.${cutOff}: cannot be used with ${titleOf(algorithm)}: ${needsEveryReply}. ` +
        "Choose another algorithm.",
    );
  }
  const hasOneUpdate = poolsData || algorithm.traits?.oneClient;
  if (protection === "robustness" && (sendsNoWeights || hasOneUpdate)) {
    const reason = hasOneUpdate ? "a round has one update" : "its clients send no weights";
    throw notFor(algorithm, `a robust rule, since ${reason}. Use the mean`, origin);
  }
  if (protection === "robustness" && ignoresAggregate) {
    throw notFor(
      algorithm,
      "a robust rule, since it combines the updates itself. Use the mean",
      origin,
    );
  }
  if (peerToPeer && compresses(loop, job)) {
    const reason =
      "there is no download, and a neighbour lacks the model that a change starts from";
    throw notFor(algorithm, `compression: ${reason}`, origin);
  }
  if (sendsNoWeights) declareFilters(titleOf(algorithm), loop, job);
  checkExecutors(algorithm, loop, job);
  if (model) checkModel(algorithm, model, loop);
}

/** Refuses, before the run, an algorithm that is malformed or makes no sense in its job. */
import { requireMemory } from "../../aggregation/kernels/memory.ts";
import { InputError } from "../../core/errors.ts";
import type { PrepareEngine } from "../../core/server.ts";
import { nearest, suggest } from "../../core/suggest.ts";
import type { AlgorithmTraits, FederatedAlgorithm, ModelInfo } from "../interface.ts";
import { checkOptimizer, CLIENT_METHODS, OWN_TASKS, titleOf } from "./protocol.ts";

/** The round loop that an algorithm runs in. */
export interface Loop {
  task: string;
  numRounds: number;
  /** The clients that have data. */
  candidates: readonly string[];
  clientsPerRound: number;
  /** The argument of `covey.Rounds` by which a round may end without some of its clients. */
  cutOff?: "deadline" | "min_clients";
  isPrivate: boolean;
}

const METHODS = [
  ...CLIENT_METHODS,
  ...["select", "taskWeights", "taskMeta", "taskFor", "observe", "step"] as const,
  ...["check", "stateBytes", "prepare", "onEvent"] as const,
] satisfies (keyof FederatedAlgorithm)[];

const TRAITS = [
  "title",
  "needsSgd",
  "needsEveryReply",
  "anyExecutor",
  "sendsNoWeights",
  "noGlobalModel",
  "poolsData",
] satisfies (keyof AlgorithmTraits)[];

/** A checkpoint holds a second copy of every client's state while it is written. */
const STATE_COPIES = 2;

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

export function checkLoop(
  algorithm: FederatedAlgorithm,
  loop: Loop & { model?: ModelInfo; origin?: string },
  job: PrepareEngine,
): void {
  const { task, candidates, cutOff, model, origin } = loop;
  const [title, traits] = [titleOf(algorithm), algorithm.traits ?? {}];
  if (cutOff && traits.needsEveryReply) {
    throw new InputError(
      `${origin}.args.${cutOff}: cannot be used with ${title}: ${traits.needsEveryReply}. ` +
        "Choose another algorithm.",
    );
  }
  const needsTrainer = !traits.anyExecutor &&
    [...CLIENT_METHODS, "taskWeights" as const].some((name) => algorithm[name]);
  const checked = new Set<unknown>();
  for (const site of needsTrainer || traits.needsSgd ? candidates : []) {
    const [executor] = job.executorsOf(site, task);
    if (checked.has(executor)) continue;
    checked.add(executor);
    if (executor === job.executorsOf(site, OWN_TASKS.test)[0] && executor.args.algorithms) {
      checkOptimizer(algorithm, executor.args.optimizer);
    } else if (needsTrainer) {
      const what =
        `the executor of ${site}: only covey.OnnxTrainer runs an algorithm's client half`;
      throw notFor(algorithm, what, origin);
    }
  }
  if (!model) return;
  if (algorithm.head !== undefined && model.body.length === 0) {
    throw notFor(algorithm, `the head "${algorithm.head}", which is the whole model`, origin);
  }
  algorithm.check?.(model);
  const clients = Math.min(candidates.length, loop.numRounds * loop.clientsPerRound);
  requireMemory(
    STATE_COPIES * clients * (algorithm.stateBytes?.(model) ?? 0),
    `${title} keeps state for each of ${clients} clients, which`,
    "Use fewer clients or a smaller model.",
  );
}

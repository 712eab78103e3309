/** Runs both halves of an algorithm on a toy problem, for tests. It needs no permission. */
import { math } from "../aggregation/math.ts";
import { ClientHalf } from "../algorithms/halves/client_half.ts";
import { modelInfo } from "../algorithms/halves/model_info.ts";
import { type RoundTask, ServerHalf } from "../algorithms/halves/server_half.ts";
import type { AlgorithmClass, FederatedAlgorithm } from "../algorithms/interface.ts";
import { toUpdate } from "../core/checks.ts";
import { buildWithSettings, whyUndeclared } from "../core/declared_settings.ts";
import { InputError } from "../core/errors.ts";
import { createLog, LEVELS } from "../core/log.ts";
import { createRandom } from "../core/random.ts";
import type { Engine, Metric, WeightedMean } from "../core/server.ts";
import type { PlainData, WeightsKind } from "../core/task.ts";
import { assertWeights, mapWeights, type Weights } from "../core/tensor.ts";
import { decodePlain, encodePlain } from "../formats/plain.ts";
import { quadraticClient, structureByNames } from "./quadratic_client.ts";

/** The federation for `runAlgorithm`. */
export interface AlgorithmTrial {
  /** `site-1`, `site-2` and so on. A client's loss is ½·‖w − optimum‖². `samples` defaults to 1. */
  clients: { optimum: Weights; samples?: number }[];
  /** The algorithm's settings. */
  settings?: Record<string, unknown>;
  /** The first model. Default: zeros. */
  weights?: Weights;
  /** Default: 1. */
  rounds?: number;
  /** The steps of SGD that `train` takes unless it is told otherwise. Default: 1. */
  steps?: number;
  /** Default: 0.5. */
  lr?: number;
  /** Default: 0. */
  seed?: number;
}

/** Where an algorithm has got to. */
export interface AlgorithmOutcome {
  /** The global model. */
  weights: Weights;
  /** The server's `state`. */
  state: PlainData;
  /** Each client's `state`, and the model that it would use. */
  clients: { state: PlainData; personal: Weights }[];
  /** Every recorded value. */
  metrics: Metric[];
  /** The messages that went to the log. */
  logs: string[];
}

/** What is sent or stored must be plain data, as in a run. */
function copy(data: PlainData, name: string): PlainData {
  return decodePlain(encodePlain(data, name));
}

function createMean(): WeightedMean {
  let [sums, totals]: [Weights, Record<string, number>] = [{}, {}];
  return {
    add(_, weights, weight, scale = weight) {
      sums = math.add({ ...math.zerosLike(weights), ...sums }, weights, scale);
      for (const name in weights) totals[name] = (totals[name] ?? 0) + weight;
    },
    finish() {
      const mean = mapWeights(sums, (sum, name) => math.map({ sum }, (x) => x / totals[name]).sum);
      [sums, totals] = [{}, {}];
      return Promise.resolve(mean);
    },
  };
}

class Trial {
  readonly metrics: Metric[] = [];
  readonly logs: string[] = [];
  readonly states: PlainData[];
  readonly half: ServerHalf;
  readonly ctx: Engine;
  readonly #first: Weights;

  constructor(private readonly type: AlgorithmClass, private readonly trial: AlgorithmTrial) {
    const { clients, rounds: numRounds = 1, seed = 0 } = trial;
    const sites = clients.map((_, i) => `site-${i + 1}`);
    const samples = clients.map(({ samples = 1 }) => samples);
    const weights = this.#first = trial.weights ?? math.zerosLike(clients[0].optimum);
    this.states = clients.map(() => ({}));
    const training = {
      weights,
      structure: structureByNames(weights),
      samples: samples.reduce((sum, count) => sum + count),
      samplesOf: (site: string) => samples[sites.indexOf(site)],
    };
    this.half = new ServerHalf({ algorithm: this.#build(), given: [], training, key: 0 });
    this.half.join({ task: "train", numRounds, candidates: sites, clientsPerRound: sites.length });
    const ctx: Partial<Omit<Engine, "createMean">> = {
      ...{ site: "server", seed, clients: sites, numRounds, round: 0, now: 0, createMean },
      weights: math.clone(weights),
      state: {},
      random: createRandom(seed, "server"),
      log: createLog(LEVELS.DEBUG, (_, message) => this.logs.push(message)),
      metric: (name, value) => this.#record("server", name, value),
      inquire: async (task, targets, onUpdate) => {
        for (const site of targets) {
          const meta = await this.client(site, task).answer(task.meta.question);
          await onUpdate(toUpdate({ meta: copy(meta, "the answer") }, site));
        }
      },
    };
    this.ctx = ctx as Engine;
  }

  #build(): FederatedAlgorithm {
    const { settings = {} } = this.trial;
    const algorithm = buildWithSettings(this.type, settings, "The setting ");
    for (const name in settings) {
      const reason = whyUndeclared(algorithm, this.type.name, name);
      if (reason) throw new InputError(`The setting ${name} has no effect: ${reason}.`);
    }
    return algorithm;
  }

  #record(site: string, name: string, value: number): void {
    this.metrics.push({ round: this.ctx.round, site, name, value });
  }

  /** A client with an instance of its own, and its state as it would come back from storage. */
  client(site: string, { contentFor, ...common }: RoundTask): ClientHalf {
    const { round, numRounds, seed, log, clients } = this.ctx;
    const index = clients.indexOf(site);
    const { lr = 0.5, steps = 1, clients: { [index]: { optimum, samples = 1 } } } = this.trial;
    const { weights, meta } = copy({ ...common, ...contentFor?.(site) }, "the task");
    const whole = { ...this.#first, ...weights };
    const algorithm = this.#build();
    const defaults = {
      ...{ lr, steps, epochs: 1, batchSize: samples, momentum: 0, weightDecay: 0 },
      optimizer: "sgd" as const,
      mu: meta.fedprox_mu,
    };
    return new ClientHalf(algorithm, quadraticClient(optimum, whole, defaults), whole, {
      ...{ site, samples, defaults, log },
      task: { name: "train", round, numRounds, weights, meta },
      state: this.states[index] = copy(this.states[index], "the client's state"),
      random: createRandom(seed, site, round),
      metric: (name, value) => this.#record(site, name, value),
      model: modelInfo(() => whole, structureByNames(whole), algorithm.head),
    });
  }

  async round(round: number): Promise<void> {
    const { ctx, half } = this;
    Object.assign(ctx, { round });
    const sites = await half.select(ctx) ?? ctx.clients;
    const [task, mean] = [half.taskFor(sites, ctx), createMean()];
    let kind: WeightsKind = "WEIGHTS";
    for (const site of sites) {
      const update = toUpdate(await this.client(site, task).train(), site);
      for (const name in update.metrics) this.#record(site, name, update.metrics[name]);
      mean.add(site, update.weights, update.steps);
      kind = update.kind;
      await half.observe?.({ ...update, meta: copy(update.meta, "the result's meta") }, ctx);
    }
    const next = await half.step({ weights: await mean.finish(), kind }, ctx);
    assertWeights(next, "The model that the algorithm made");
    ctx.weights = { ...ctx.weights, ...next };
    ctx.state = copy(ctx.state, "the server's state");
  }
}

/**
 * Runs some rounds with clients whose gradient is w − optimum, so that the result can be worked out
 * by hand. An error in the algorithm comes through as it was thrown.
 */
export async function runAlgorithm(
  algorithm: AlgorithmClass,
  trial: AlgorithmTrial,
): Promise<AlgorithmOutcome> {
  if (!trial?.clients?.length) throw new InputError("runAlgorithm needs a list of clients.");
  for (const { optimum } of trial.clients) assertWeights(optimum, "A client's optimum");
  const run = new Trial(algorithm, trial);
  const { ctx, half, states, metrics, logs } = run;
  if (half.algorithm.buffer) throw new InputError("An algorithm with a buffer needs simulate.");
  for (let round = 0; round < ctx.numRounds; round++) await run.round(round);
  const task = half.taskFor(ctx.clients, ctx);
  const clients: AlgorithmOutcome["clients"] = [];
  for (const [index, site] of ctx.clients.entries()) {
    const personal = await run.client(site, task).personalModel();
    clients.push({ state: states[index], personal });
  }
  return { weights: ctx.weights, state: ctx.state, clients, metrics, logs };
}

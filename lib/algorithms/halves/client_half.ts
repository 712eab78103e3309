/** Runs an algorithm on a client, for one task. */
import { RunError } from "../../core/errors.ts";
import type { PlainData, TaskResult } from "../../core/task.ts";
import { assertWeights, type Weights } from "../../core/tensor.ts";
import { trainModel } from "../fed_avg.ts";
import type { FederatedAlgorithm, LocalEngine, LocalRound } from "../interface.ts";
import { math } from "../../aggregation/math.ts";
import { titleOf } from "./protocol.ts";

type Setup = Omit<LocalRound, keyof LocalEngine | "math" | "lr">;

export class ClientHalf {
  readonly #algorithm: FederatedAlgorithm;
  readonly #local: LocalRound;
  /** The task's weights, with every tensor. */
  readonly #whole: Weights;
  /** What the last call of `train` gave. */
  #trained?: Weights;
  /** The mean loss of the steps so far. */
  readonly #loss = { mean: 0, steps: 0 };

  constructor(algorithm: FederatedAlgorithm, engine: LocalEngine, whole: Weights, setup: Setup) {
    this.#algorithm = algorithm;
    this.#whole = whole;
    const { task, site, state, random, log, metric, samples, defaults, model } = setup;
    const filled = <Options extends { weights?: Weights }>(options?: Options) =>
      options?.weights ? { ...options, weights: this.#complete(options.weights) } : options;
    // Inference would copy weights in shared memory for each batch. Reading these copies them once.
    const useOwnWeights = (): Weights => task.weights;
    this.#local = {
      task,
      site,
      state,
      random,
      log,
      metric,
      samples,
      defaults,
      model,
      math,
      lr: defaults.lr,
      train: async (options) => {
        const result = await engine.train(filled(options));
        this.#count(result.loss, result.steps);
        this.#trained = result.weights;
        return result;
      },
      gradient: async (options) => {
        const result = await engine.gradient(filled(options));
        this.#count(result.loss, 1);
        return result;
      },
      evaluate: (options) => (useOwnWeights(), engine.evaluate(filled(options))),
      activations: (options) => (useOwnWeights(), engine.activations(filled(options))),
      labelCounts: () => {
        const counts = engine.labelCounts();
        return Array.from(
          { length: model.classes ?? counts.length },
          (_, i) => counts[i] ?? 0,
        );
      },
    };
  }

  #complete(weights: Weights): Weights {
    assertWeights(weights, `The weights that ${titleOf(this.#algorithm)} gave`);
    return { ...this.#whole, ...weights };
  }

  #count(loss: number, steps: number): void {
    if (steps === 0) return;
    this.#loss.steps += steps;
    this.#loss.mean += (loss - this.#loss.mean) * (steps / this.#loss.steps);
  }

  #requireObject<T>(result: T, method: string, example: string): T {
    if (typeof result === "object" && result !== null) return result;
    throw new RunError(
      `${
        titleOf(this.#algorithm)
      }: ${method} returned ${result}. Return an object such as ${example}.`,
    );
  }

  async train(): Promise<TaskResult> {
    const [algorithm, local] = [this.#algorithm, this.#local];
    const returned = await (algorithm.client ? algorithm.client(local) : trainModel(local));
    const result = this.#requireObject(returned, "client", "{ weights }");
    if ("loss" in result) {
      throw new RunError(
        `${titleOf(algorithm)}: client returned all that train gave. Return only { weights }.`,
      );
    }
    const { mean, steps } = this.#loss;
    const metrics = Object.assign(steps > 0 ? { train_loss: mean } : {}, result.metrics);
    return Object.assign({}, result, { steps: result.steps ?? local.samples, metrics });
  }

  async answer(question: PlainData): Promise<PlainData> {
    const [algorithm, local] = [this.#algorithm, this.#local];
    if (!algorithm.answer) return await local.evaluate({ split: "train" });
    return this.#requireObject(await algorithm.answer(local, question), "answer", "{ loss }");
  }

  /** The model that the client would use. */
  async personalModel(): Promise<Weights> {
    return this.#complete(await this.#algorithm.personal?.(this.#local) ?? {});
  }

  /** A copy of the model that the client is left with, once it has returned `result`. */
  async modelAfter({ weights = {}, kind }: TaskResult): Promise<Weights> {
    const trained = this.#trained ?? math.modelOf({ weights, kind }, this.#whole);
    return math.clone({
      ...this.#complete(trained),
      ...await this.#algorithm.personal?.(this.#local),
    });
  }

  /** The metrics of the personal model. */
  async test(): Promise<Record<string, number>> {
    const [algorithm, local, weights] = [this.#algorithm, this.#local, await this.personalModel()];
    if (!algorithm.test) return await local.evaluate({ weights });
    return this.#requireObject(await algorithm.test(local, weights), "test", "{ accuracy }");
  }
}

import type { WeightedMean } from "../../core/server.ts";
import type { PlainData, TaskResult, Update } from "../../core/task.ts";
import { cloneTensor, mapWeights, type Weights } from "../../core/tensor.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "../interface.ts";

/** Another first model with values of the same distribution: each tensor's, moved along. */
function rotated(weights: Weights, places: number): Weights {
  return mapWeights(weights, (tensor) => {
    const [copy, { length }] = [cloneTensor(tensor), tensor.data];
    for (let i = 0; i < length; i++) copy.data[(i + places) % length] = tensor.data[i];
    return copy;
  });
}

/**
 * Ghosh et al., "An Efficient Framework for Clustered Federated Learning" (2020), with model
 * averaging. The server sends k models. A client trains the one with the least loss on its samples,
 * and each model becomes the mean of its clients'. The largest cluster's is stored as the result.
 */
export default class IFCA implements FederatedAlgorithm {
  static settings = { clusters: { default: 2, type: "integer", min: 2, max: 100 } } as const;
  readonly traits = { noGlobalModel: true };
  readonly #means: WeightedMean[] = [];
  #samples: number[] = [];

  constructor(private readonly args: { clusters: number }) {}

  #models({ state, weights }: AlgorithmContext): Weights[] {
    const length = this.args.clusters;
    return state.clusters ??= Array.from({ length }, (_, j) => rotated(weights, j));
  }

  taskWeights(ctx: AlgorithmContext): Weights {
    return this.#models(ctx)[0];
  }

  taskMeta(ctx: AlgorithmContext): PlainData {
    return { others: this.#models(ctx).slice(1) };
  }

  async #choose({ task, evaluate }: LocalRound): Promise<{ cluster: number; weights: Weights }> {
    const models: Weights[] = [task.weights, ...task.meta.others];
    const losses: number[] = [];
    for (const weights of models) losses.push((await evaluate({ weights, split: "train" })).loss);
    const cluster = losses.reduce((best, loss, j) => loss < losses[best] ? j : best, 0);
    return { cluster, weights: models[cluster] };
  }

  async client(local: LocalRound): Promise<TaskResult> {
    const { cluster, weights: start } = await this.#choose(local);
    const { weights } = await local.train({ weights: start });
    // Filters would measure a whole model's change from the first cluster's.
    const change = local.math.subtract(weights, start);
    return { weights: change, kind: "WEIGHT_DIFF", meta: { cluster }, metrics: { cluster } };
  }

  async observe(update: Update, ctx: AlgorithmContext): Promise<void> {
    const { site, weights, steps, meta: { cluster } } = update;
    const mean = this.#means[cluster] ??= ctx.createMean(() => ctx.weights);
    await mean.add(site, weights, steps);
    this.#samples[cluster] = (this.#samples[cluster] ?? 0) + steps;
  }

  async step(_: unknown, ctx: AlgorithmContext): Promise<Weights> {
    const models = this.#models(ctx);
    const samples = models.map((_, j) => this.#samples[j] ?? 0);
    this.#samples = [];
    for (const j of models.keys()) {
      if (samples[j] > 0) models[j] = ctx.math.add(models[j], await this.#means[j].finish());
    }
    return models[samples.indexOf(Math.max(...samples))];
  }

  async personal(local: LocalRound): Promise<Weights> {
    return (await this.#choose(local)).weights;
  }
}

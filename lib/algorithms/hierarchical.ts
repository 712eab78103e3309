import { InputError } from "../core/errors.ts";
import type { PrepareContext, ServerContext, ServerEvent, WeightedMean } from "../core/server.ts";
import type { Update } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import { readGroups } from "./client_pairs.ts";
import { consensusOf, firstModel, trainedModel } from "./consensus.ts";
import type { AlgorithmContext, FederatedAlgorithm, ModelInfo, TaskContent } from "./interface.ts";
import { namesFile } from "./table.ts";

/** Stored in `ctx.state.hierarchy`. */
interface Hierarchy {
  /** Each group's model. */
  models: Weights[];
  /** The samples that each group has trained on since the cloud last averaged. */
  samples: number[];
  /** How many periods had ended by then. */
  periods: number;
}

/**
 * HierFAVG, from Liu, Zhang, Song and Letaief, "Client-Edge-Cloud Hierarchical Federated Learning"
 * (2020). In each round, every group averages its own clients. After every `period` rounds, the cloud
 * averages the groups. Both means are weighted by samples. In between, the server's model is the mean
 * that the cloud would make, which no client sees.
 */
export default class Hierarchical implements FederatedAlgorithm {
  static settings = {
    groups: "2",
    period: { default: 2, type: "integer", min: 1 },
  } as const;
  readonly traits = { title: "Hierarchical averaging", ignoresAggregate: true };
  readonly #groupOf = new Map<string, number>();
  readonly #means = new Map<number, WeightedMean>();
  readonly #heard = new Set<number>();
  #count = 0;

  constructor(private readonly args: { groups: string; period: number }) {}

  prepare({ clients }: PrepareContext): void {
    const numbers = new Map<unknown, number>();
    for (const [index, group] of this.#groupsOf(clients).entries()) {
      if (!numbers.has(group)) numbers.set(group, numbers.size);
      this.#groupOf.set(clients[index], numbers.get(group)!);
    }
    this.#count = numbers.size;
  }

  #groupsOf(clients: readonly string[]): unknown[] {
    const { groups } = this.args;
    if (namesFile(groups)) return readGroups(groups, clients);
    const count = Number(groups);
    if (Number.isInteger(count) && count >= 1 && count <= clients.length) {
      return clients.map((_, index) => Math.floor(index * count / clients.length));
    }
    throw new InputError(
      `algorithm.groups cannot be ${
        JSON.stringify(groups.slice(0, 60))
      }. Write a number from 1 to ` +
        `${clients.length}, or the name of a file of clients and their groups, such as groups.csv.`,
    );
  }

  /** A group has a model, and a sum of twice that size. */
  stateBytes(model: ModelInfo): number {
    return 2 * model.bytes() * this.#count / this.#groupOf.size;
  }

  onEvent(event: ServerEvent, { state }: ServerContext): void {
    if (event === "START_WORKFLOW") delete state.hierarchy;
  }

  #hierarchy(ctx: AlgorithmContext): Hierarchy {
    return ctx.state.hierarchy ??= {
      models: Array(this.#count).fill(firstModel(ctx)),
      samples: Array(this.#count).fill(0),
      periods: 0,
    };
  }

  taskFor(site: string, ctx: AlgorithmContext): TaskContent {
    return { weights: this.#hierarchy(ctx).models[this.#groupOf.get(site)!] };
  }

  async observe(update: Update, ctx: AlgorithmContext): Promise<void> {
    const [{ models, samples }, { site, steps }] = [this.#hierarchy(ctx), update];
    const group = this.#groupOf.get(site)!;
    if (steps === 0) return;
    if (!this.#means.has(group)) this.#means.set(group, ctx.createMean(() => ctx.weights));
    await this.#means.get(group)!.add(site, trainedModel(update, models[group]), steps);
    samples[group] += steps;
    this.#heard.add(group);
  }

  async step(_: unknown, ctx: AlgorithmContext): Promise<Weights> {
    const hierarchy = this.#hierarchy(ctx);
    const { models, samples } = hierarchy;
    for (const group of this.#heard) models[group] = await this.#means.get(group)!.finish();
    this.#heard.clear();
    const total = samples.reduce((sum, it) => sum + it);
    const mean = consensusOf(models, samples.map((it) => it / total), ctx);

    const periods = Math.floor((ctx.round + 1) / this.args.period);
    const isDue = periods > hierarchy.periods;
    const transfers = isDue ? samples.filter(Boolean).length + models.length : 0;
    ctx.metric("cloud_bytes", transfers * ctx.model.bytes());
    if (isDue) {
      models.fill(mean);
      samples.fill(0);
      hierarchy.periods = periods;
    }
    return mean;
  }
}

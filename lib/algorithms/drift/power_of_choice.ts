import { RunError } from "../../core/errors.ts";
import type { TaskResult } from "../../core/task.ts";
import type { AlgorithmContext, FederatedAlgorithm, LocalRound } from "../interface.ts";

/** The `count` items with the highest scores. Of equal ones, the earlier come first. */
function highest<T>(items: Iterable<T>, count: number, score: (item: T) => number): T[] {
  return Array.from(items, (item) => ({ item, score: score(item) }))
    .sort((a, b) => b.score - a.score).slice(0, count).map(({ item }) => item);
}

/**
 * Cho, Wang and Joshi, "Client Selection in Federated Learning: Convergence Analysis and
 * Power-of-Choice Selection Strategies" (2020). The server draws d clients by their share of the
 * samples, asks each for its loss, and has those with the highest train. Their models count equally.
 */
export default class PowerOfChoice implements FederatedAlgorithm {
  static settings = { d: { type: "integer", min: 1 } } as const;
  readonly traits = { title: "Power-of-choice" };

  constructor(private readonly args: { d?: number }) {}

  async select(ctx: AlgorithmContext): Promise<string[]> {
    const { candidates, clientsPerRound, random, samplesOf } = ctx;
    const { d = 2 * clientsPerRound } = this.args;
    if (d < clientsPerRound) {
      throw new RunError(
        `Power-of-choice cannot pick ${clientsPerRound} clients from ${d}. Raise algorithm.d, or ` +
          "lower clients_per_round.",
      );
    }
    if (clientsPerRound >= candidates.length && ctx.round === 0) {
      ctx.log.warn(
        "Power-of-choice has no choice, since every client trains. Set clients_per_round.",
      );
    }
    // The d highest u^(1/n) are a draw by n without replacement (Efraimidis and Spirakis, 2006).
    const drawn = highest(candidates, d, (site) => Math.log(1 - random()) / samplesOf(site));
    const answers = await ctx.ask(drawn);
    const replied = drawn.filter((site) => answers.has(site));
    return highest(replied, clientsPerRound, (site) => answers.get(site)!.loss);
  }

  async client({ train }: LocalRound): Promise<TaskResult> {
    return { weights: (await train()).weights, steps: 1 };
  }
}

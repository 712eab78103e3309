/** The server's tests of the global model: when they are due, and what follows from them. */
import { RunError } from "../../core/errors.ts";
import { isFalling } from "../../core/metric_direction.ts";
import type { Engine, ServerEvent } from "../../core/server.ts";
import { listNames } from "../../core/suggest.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";
import { isDue } from "../workflows/model.ts";

export interface TestSettings {
  /** The rounds from one test to the next. The last round is always tested. */
  every: number;
  /** How many tests in a row may fail to beat the best one, before the rounds end. */
  patience?: number;
  keepsBest: boolean;
  /** A metric of the server. By default, `test_accuracy` or else `test_loss`. */
  bestMetric?: string;
}

/** A model that no earlier one has beaten. */
export interface Best {
  round: number;
  metric: string;
  value: number;
  weights?: Weights;
}

/** It is kept in `ctx.state.modelTests`. */
interface History {
  best?: Best;
  /** The tests since the best one. */
  since: number;
  /**
   * A last round that beat `best` although its test was not due. It is kept apart, so that a run
   * that is given more rounds goes on as if it had had them from the start.
   */
  last?: Best;
}

export class ModelTests {
  /** What the server has recorded in this round. */
  readonly #recorded = new Map<string, number>();

  /** `test` records the metrics of `ctx.weights`. */
  constructor(
    private readonly settings: TestSettings,
    private readonly test: (ctx: Engine) => Promise<void>,
  ) {}

  /** The best model so far, if it is kept. */
  best(ctx: Engine): Required<Best> | undefined {
    const { last, best } = ctx.state.modelTests ?? {};
    return this.settings.keepsBest ? last ?? best : undefined;
  }

  async onEvent(event: ServerEvent, ctx: Engine): Promise<void> {
    const { every, patience, keepsBest } = this.settings;
    const judges = keepsBest || !!patience;
    if (event === "START_RUN" && judges) {
      ctx.onMetric(({ site, name, value }) => site === "server" && this.#recorded.set(name, value));
    } else if (event === "ROUND_STARTED") this.#recorded.clear();
    else if (event === "ROUND_DONE" && (isDue(ctx.round, every) || ctx.isLastRound)) {
      await this.test(ctx);
      if (judges) this.#judge(ctx);
    }
  }

  #metric(): string {
    const { bestMetric } = this.settings;
    const wanted = bestMetric ? [bestMetric, `test_${bestMetric}`] : ["test_accuracy", "test_loss"];
    const found = wanted.find((name) => this.#recorded.has(name));
    if (found) return found;
    const names = listNames(this.#recorded.keys(), 40);
    throw new RunError(
      `The best model is chosen by ${wanted[0]}, which the server has not recorded. ` +
        (names ? `Set best_metric to one of ${names}.` : "Leave out patience and keep_best."),
    );
  }

  #judge(ctx: Engine): void {
    const { every, patience, keepsBest } = this.settings;
    const history: History = ctx.state.modelTests ??= { since: 0 };
    const [metric, { best }] = [this.#metric(), history];
    const value = this.#recorded.get(metric)!;
    const sign = isFalling(metric) ? -1 : 1;
    const better = sign * value > (best ? sign * best.value : -Infinity)
      ? { round: ctx.round, metric, value, ...keepsBest && { weights: cloneWeights(ctx.weights) } }
      : undefined;
    if (!isDue(ctx.round, every)) return void (history.last = better);
    const since = better ? 0 : history.since + 1;
    ctx.state.modelTests = { best: better ?? best, since } satisfies History;
    if (since !== patience) return;
    const [early, ends] = [!ctx.isLastRound, ctx.endRounds()];
    if (!early) return;
    const reason = `${metric} has not improved since round ${best?.round ?? 0}`;
    ctx.log.warn(
      ends
        ? `Stopping early after round ${ctx.round}: ${reason}.`
        : `Round ${ctx.round}: ${reason}, but patience cannot stop this workflow's own loop.`,
    );
  }
}

import { isFalling } from "../../core/metric_direction.ts";
import { weightOf } from "../../aggregation/kernels/group_sums.ts";
import type {
  EngineListener,
  PrepareContext,
  ServerContext,
  ServerEvent,
} from "../../core/server.ts";
import { listNames } from "../../core/suggest.ts";
import type { Update } from "../../core/task.ts";

interface Args {
  metric: string;
  /** An entry of an update's `meta` that is read first: the value itself, or metrics by name. */
  metaKey: string;
  lowerIsBetter: boolean;
  weighBySteps: boolean;
  siteWeights?: Record<string, number>;
}

/** Which model is the best so far, and why. It is kept in `ctx.state.bestSelection`. */
export interface Selection extends Pick<Args, "metric" | "metaKey" | "lowerIsBetter"> {
  round: number;
  value: number;
}

/**
 * Fires GLOBAL_BEST_MODEL_AVAILABLE whenever the clients' mean metric is the best so far. They are
 * taken to have measured the model that they received, which is still `ctx.weights` at that moment.
 * Round 0 is not rated, since its model is untrained.
 */
export class ModelSelector implements EngineListener {
  readonly hearsContributions = true;
  #sum = 0;
  #weight = 0;
  #warned = false;

  constructor(private readonly args: Args) {}

  prepare({ log }: PrepareContext): void {
    const { metric, lowerIsBetter } = this.args;
    if (lowerIsBetter || !isFalling(metric)) return;
    log.warn(
      `The best model will be the one with the highest "${metric}". If lower is better, set ` +
        'negate_key_metric, or key_metric_mode="min" in a recipe.',
    );
  }

  async onEvent(event: ServerEvent, ctx: ServerContext, update?: Update): Promise<void> {
    if (event === "BEFORE_CONTRIBUTION_ACCEPT" && update && ctx.round > 0) this.#add(update, ctx);
    else if (event === "BEFORE_AGGREGATION") await this.#judge(ctx);
    else if (event === "END_RUN" && !ctx.state.bestScores) {
      ctx.log(
        `No best model was chosen: no average after round 0 came with "${this.args.metric}".`,
      );
    }
  }

  #add(update: Update, ctx: ServerContext): void {
    const { metric, metaKey, weighBySteps, siteWeights } = this.args;
    const reported = update.meta[metaKey] ?? update.metrics;
    const value = typeof reported === "number" ? reported : reported[metric];
    if (typeof value === "number" && !Number.isFinite(value)) {
      ctx.log.warn(
        `Round ${ctx.round}: ${update.site}'s "${metric}" is ${value}, and is left out.`,
      );
    } else if (typeof value === "number") {
      const weight = weightOf(weighBySteps ? update : { ...update, steps: 1 }, siteWeights);
      this.#sum += weight * value;
      this.#weight += weight;
    } else if (!this.#warned) {
      this.#warned = true;
      ctx.log.warn(
        `Choosing the best model needs the metric "${metric}" (key_metric), and ${update.site} ` +
          `reported ${listNames(Object.keys(reported)) || "none"}.`,
      );
    }
  }

  async #judge(ctx: ServerContext): Promise<void> {
    const { metric, metaKey, lowerIsBetter } = this.args;
    const mean = this.#sum / this.#weight;
    this.#sum = this.#weight = 0;
    const score = lowerIsBetter ? -mean : mean;
    if (!(score > (ctx.state.bestScores?.get(metric) ?? -Infinity))) return;
    (ctx.state.bestScores ??= new Map()).set(metric, score);
    const selection: Selection = { metric, metaKey, lowerIsBetter, round: ctx.round, value: mean };
    ctx.state.bestSelection = selection;
    ctx.log(`The model sent in round ${ctx.round} is the best so far: ${metric} is ${mean}.`);
    await ctx.fire("GLOBAL_BEST_MODEL_AVAILABLE");
  }
}

import { weightOf } from "../../aggregation/kernels/group_sums.ts";
import type { ServerContext } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { cloneWeights, type Weights } from "../../core/tensor.ts";

/** Stop once `metric comparison target` holds, or after `patience` rounds with no improvement. */
export interface StoppingRule {
  metric: string;
  /** One of `>=`, `<=`, `>`, `<` and `=`. It also says which of two values is the better. */
  comparison: string;
  target: number;
  patience?: number;
}

interface Best {
  value: number;
  weights: Weights;
  roundsSince: number;
}

/** Early stopping on the weighted mean of a metric that clients report, as NVFlare's FedAvg has it. */
export class EarlyStopping {
  #sum = 0;
  #weight = 0;

  constructor(
    private readonly rule: StoppingRule,
    private readonly siteWeights?: Record<string, number>,
  ) {}

  observe(update: Update): void {
    if (!Object.hasOwn(update.metrics, this.rule.metric)) return;
    const weight = weightOf(update, this.siteWeights);
    this.#sum += weight * update.metrics[this.rule.metric];
    this.#weight += weight;
  }

  best(ctx: ServerContext): Best | undefined {
    return ctx.state.earlyStopping;
  }

  #holds(a: number, b: number): boolean {
    return this.rule.comparison.includes(a === b ? "=" : a > b ? ">" : "<");
  }

  /** Judges the round whose updates were observed. */
  judge(ctx: ServerContext): { improved: boolean; stop: boolean } {
    const { metric, target, patience } = this.rule;
    const reported = this.#weight > 0;
    // Multiply by the reciprocal, as NVFlare does, so that a mean that is exactly on the target
    // compares the same way.
    const value = this.#sum * (1 / this.#weight);
    this.#sum = this.#weight = 0;
    if (Number.isNaN(value)) {
      const fault = reported ? "is NaN" : "no client reported";
      ctx.log.warn(`Round ${ctx.round}: stop_cond needs the metric "${metric}", which ${fault}.`);
      return { improved: false, stop: false };
    }
    const best = this.best(ctx);
    const improved = !best ||
      (this.#holds(value, best.value) && !(patience && value === best.value));
    if (improved) {
      ctx.state.earlyStopping = { value, weights: cloneWeights(ctx.weights), roundsSince: 0 };
    } else best.roundsSince++;
    const stop = this.#holds(value, target) ||
      (!!patience && this.best(ctx)!.roundsSince >= patience);
    if (stop) ctx.log(`Stopping early after round ${ctx.round}: ${metric} is ${value}.`);
    return { improved, stop };
  }
}

/** Works out whether an aggregate is a model or a change, when its aggregator does not say. */
import type { ScheduledAggregator } from "../../aggregation/rules/schedule.ts";
import { RunError } from "../../core/errors.ts";
import type { Aggregate, ServerContext } from "../../core/server.ts";
import type { Update, WeightsKind } from "../../core/task.ts";
import { assertWeights, numbersOf, type Weights } from "../../core/tensor.ts";

/** The dot product with the model, over the tensors that both have. */
function dot(weights: Weights, model: Weights): number {
  let sum = 0;
  for (const name in weights) {
    if (model[name]?.data.length !== weights[name].data.length) continue;
    const [a, b] = [numbersOf(weights[name]), numbersOf(model[name])];
    for (let i = 0; i < a.length; i++) sum += a[i] * b[i];
  }
  return sum;
}

/**
 * An aggregate of models is a model. An aggregate of changes is usually a change, but an aggregator
 * may have added it to the model x. So it is taken for whichever is nearer: the mean change Δ, or
 * x + Δ. That needs only one number from each update, its dot product with x.
 */
export class AggregateKind {
  readonly #kinds = new Set<WeightsKind>();
  #dots: number[] = [];
  #warned?: WeightsKind;

  constructor(private readonly aggregator: ScheduledAggregator) {}

  /** Called before the aggregator gets the update, which it may overwrite. */
  observe({ weights, kind }: Update, { weights: model }: ServerContext): void {
    if (this.aggregator.statesKind) return;
    this.#kinds.add(kind);
    if (kind === "WEIGHT_DIFF") this.#dots.push(dot(weights, model));
  }

  /** The round's aggregate, with its kind. */
  complete(aggregate: Aggregate, ctx: ServerContext): Aggregate {
    const [mixed, dots] = [this.#kinds.size > 1, this.#dots];
    this.#kinds.clear();
    this.#dots = [];
    if (aggregate?.kind || dots.length === 0) return aggregate;
    assertWeights(aggregate?.weights, "The weights in the aggregator's { weights, kind }");
    const { weights } = aggregate;
    if (Object.keys(weights).length === 0) return aggregate;
    if (mixed) {
      throw new RunError(
        `Round ${ctx.round}: the updates were both WEIGHTS and WEIGHT_DIFF, and the aggregator ` +
          "does not say which its result is. Return { weights, kind }.",
      );
    }
    const model = Object.fromEntries(Object.entries(ctx.weights).filter(([it]) => it in weights));
    const offset = dot(weights, model) - dots.reduce((sum, it) => sum + it) / dots.length;
    const squares = dot(model, model);
    // While the model is 0, the two kinds give the same next model.
    if (squares === 0) return aggregate;
    const kind = offset < squares / 2 ? "WEIGHT_DIFF" : "WEIGHTS";
    if (this.#warned !== kind) {
      ctx.log.warn(
        `Round ${ctx.round}: the aggregator was given changes, and returned no kind. By its ` +
          `values, the result is taken as ${kind}. Return { weights, kind } to say so.`,
      );
    }
    this.#warned = kind;
    return { weights, kind };
  }
}

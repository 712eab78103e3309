import { InputError } from "../../core/errors.ts";
import { GivenSettings } from "../../core/given_settings.ts";
import type { Aggregator, Engine, PrepareEngine, ServerEvent } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import { type AggregationRule, ChangeRule } from "./change_rule.ts";
import type { RuleArgs } from "./robust.ts";
import type { Schedule, ScheduledAggregator } from "./schedule.ts";

interface Args extends RuleArgs {
  rule: Partial<AggregationRule & Aggregator>;
  title: string;
  /** The names of the settings that the job gives it. */
  given: string[];
}

/** The class that `aggregator=FILE.ts` names: a rule, or a whole `Aggregator`. */
export class UsersRule implements ScheduledAggregator {
  readonly statesKind: boolean;
  readonly #settings: GivenSettings;
  readonly #robust?: ChangeRule;
  readonly #aggregator: Aggregator;

  constructor({ rule, title, given, before = [] }: Args) {
    this.#settings = new GivenSettings(rule, title, given);
    this.statesKind = typeof rule.combine === "function";
    if (this.statesKind) {
      this.#robust = new ChangeRule({ rule: rule as AggregationRule, title, before });
    } else if (!rule.accept || !rule.aggregate || before.length > 0) {
      throw new InputError(
        `The aggregator ${title} needs a method combine({ changes }) that returns the model's change.`,
      );
    }
    this.#aggregator = this.#robust ?? rule as Aggregator;
  }

  prepare(ctx: PrepareEngine): void {
    this.#settings.prepare(ctx, this, "rule");
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    this.#robust?.onEvent(event);
    this.#settings.onEvent(event, ctx);
  }

  adoptSchedule(schedule: Schedule): void {
    this.#robust?.adoptSchedule(schedule);
  }

  checkMemory(model: Weights, updates: number): void {
    this.#robust?.checkMemory(model, updates);
  }

  accept(update: Update, ctx: Engine): ReturnType<Aggregator["accept"]> {
    return this.#aggregator.accept(update, ctx);
  }

  aggregate(ctx: Engine): ReturnType<Aggregator["aggregate"]> {
    return this.#aggregator.aggregate(ctx);
  }
}

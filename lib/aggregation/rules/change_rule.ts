/** Rules that are written as one function of a round's changes, as users' rules are. */
import { applyChange, changeOf } from "../arithmetic.ts";
import { only } from "../kernels/vectors.ts";
import { math, type WeightsMath } from "../math.ts";
import { trainableIn, type Trained } from "../trainable.ts";
import type { Engine } from "../../core/server.ts";
import type { PlainData } from "../../core/task.ts";
import { assertWeights, type Weights } from "../../core/tensor.ts";
import { type Candidate, RobustRule, type RuleArgs } from "./robust.ts";
import type { Schedule } from "./schedule.ts";
import { coordinateMedian } from "./trimmed_mean.ts";

/** What an aggregation rule is given in each round. */
export interface RuleRound {
  /** Each client's change to the trained tensors, or each bucket's. They all have the same form. */
  changes: Weights[];
  /** Who sent each change. A bucket has its clients' names, joined by `+`. */
  sites: string[];
  /** Counts from 0. */
  round: number;
  /** The rule's memory, `{}` at first. It lasts across rounds and resumes. */
  state: PlainData;
  /** Uniform in [0, 1), from the seed and the round. */
  random(): number;
  /** Arithmetic on whole models. */
  math: WeightsMath;
  /** Aborted when the run stops. */
  signal: AbortSignal;
}

/** The default export of the file that `--set aggregator=FILE.ts` names. */
export interface AggregationRule {
  /** The change that the model makes in this round. Tensors left out stay as they are. */
  combine(round: RuleRound): Weights | Promise<Weights>;
}

/** Runs an `AggregationRule`. Batch norm's statistics, which it is not given, take the median. */
export class ChangeRule extends RobustRule {
  protected readonly title: string;
  #model?: Trained;

  constructor(private readonly args: RuleArgs & { rule: AggregationRule; title: string }) {
    super(args);
    this.title = args.title;
  }

  override adoptSchedule(schedule: Schedule): void {
    super.adoptSchedule(schedule);
    this.#model = schedule.model;
  }

  protected async combine(candidates: Candidate[], _: number, ctx: Engine): Promise<Weights> {
    const form = candidates[0].weights;
    const trained = trainableIn(form, this.#model);
    const weights: Weights = {};
    for (const name of Object.keys(form).filter((name) => !trained.includes(name))) {
      weights[name] = await coordinateMedian(candidates.map((it) => it.weights[name]), ctx.signal);
    }
    // Before the first model, an update is its change from 0.
    const model = Object.keys(ctx.weights).length > 0
      ? only(ctx.weights, trained)
      : math.zerosLike(only(form, trained));
    const sites = candidates.map(({ site }) => site);
    const changes: Weights[] = [];
    // Each model is let go as its change is made, so that a round is not held twice.
    for (let next; (next = candidates.shift());) {
      changes.push(changeOf({ weights: only(next.weights, trained) }, model));
    }
    const change = await this.args.rule.combine({
      changes,
      sites,
      math,
      round: ctx.round,
      state: (ctx.state.ruleStates ??= {})[this.title] ??= {},
      random: ctx.roundStream("rule"),
      signal: ctx.signal,
    });
    assertWeights(change, `Round ${ctx.round}: ${this.title}'s result`);
    return { ...weights, ...applyChange(model, change) };
  }
}

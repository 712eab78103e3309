/** An update as its change from the task's model, for filters that work on that. */
import { counterpart } from "../../aggregation/arithmetic.ts";
import { trainableIn } from "../../aggregation/trainable.ts";
import type { ClientEngine } from "../../core/client.ts";
import type { Task, Update } from "../../core/task.ts";
import {
  assertWeights,
  firstNonFinite,
  type NumberArray,
  numbersOf,
  sameShape,
  type Tensor,
  type Weights,
  zeros,
} from "../../core/tensor.ts";
import type { SharedTraining } from "../executors/onnx_trainer.ts";

/** One tensor of an update. Its change is `values[i] - (base?.[i] ?? 0)`. */
export interface Change {
  name: string;
  tensor: Tensor;
  /** The tensor's own array. */
  values: NumberArray;
  /** Absent if the values are a change already, or the task had no such tensor. */
  base?: NumberArray;
  /**
   * Whether the values are whole weights and not a change, because the task had no such tensor to
   * subtract.
   */
  whole: boolean;
}

/**
 * The trained tensors of `weights`, taken whole. Integers and batch norm's statistics are left out,
 * and so is a tensor with NaN or an infinity, which must reach the server to be refused.
 */
export function trainedIn(weights: Weights, statistics?: readonly string[]): Change[] {
  return trainableIn(weights, statistics && { statistics, samples: 0 })
    .filter((name) => firstNonFinite(weights[name]) < 0)
    .map((name) => (
      { name, tensor: weights[name], values: numbersOf(weights[name]), whole: true }
    ));
}

/** The trained tensors of an update, as changes from the weights that its client was sent. */
export function changesFrom(
  { weights, kind }: Update,
  start: Weights,
  statistics?: readonly string[],
): Change[] {
  return trainedIn(weights, statistics).map((change) => {
    if (kind === "WEIGHT_DIFF") return { ...change, whole: false };
    const sent = Object.hasOwn(start, change.name) && start[change.name];
    if (!sent || !sameShape(sent.shape, change.tensor.shape)) return change;
    return { ...change, base: numbersOf(sent), whole: false };
  });
}

/** The same on a client. Looking up the model's statistics is no use of the shared data. */
export function changesIn(update: Update, task: Task, ctx: ClientEngine): Change[] {
  const training = ctx.peek<SharedTraining>("training");
  return changesFrom(update, task.weights, training?.program.statistics);
}

/** The changes, in tensors of their own. */
export function wholeChange(changes: Change[]): Weights {
  return Object.fromEntries(changes.map(({ name, tensor, values, base }) => {
    const change = zeros(tensor.dtype, tensor.shape);
    const numbers = numbersOf(change);
    for (let i = 0; i < values.length; i++) numbers[i] = values[i] - (base?.[i] ?? 0);
    return [name, change];
  }));
}

/** Writes another change into an update. `source` says in errors where that came from. */
export function replaceChange(changes: Change[], next: Weights, source: string): void {
  assertWeights(next, source);
  const form = Object.fromEntries(changes.map(({ name, tensor }) => [name, tensor]));
  for (const name in next) counterpart(form, name, next[name]);
  for (const { name, values, base } of changes.filter(({ name }) => Object.hasOwn(next, name))) {
    const numbers = numbersOf(next[name]);
    for (let i = 0; i < values.length; i++) values[i] = (base?.[i] ?? 0) + numbers[i];
  }
}

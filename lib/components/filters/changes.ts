/** An update as its change from the task's model, for filters that work on that. */
import { trainableIn } from "../../aggregation/trainable.ts";
import type { ClientContext } from "../../core/client.ts";
import type { Task, Update } from "../../core/task.ts";
import {
  firstNonFinite,
  type NumberArray,
  numbersOf,
  sameShape,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";
import type { SharedTraining } from "../executors/onnx_trainer.ts";

/** One tensor on its way. Its change is `values[i] - (base?.[i] ?? 0)`. */
export interface Change {
  name: string;
  tensor: Tensor;
  /** The tensor's own array. */
  values: NumberArray;
  /** Absent if the values are a change already, or the task had no such tensor. */
  base?: NumberArray;
  /** Whether the values are whole, for want of a tensor to take them from. */
  whole: boolean;
}

/** The model's statistics, if the job has `covey.Training`. */
function statisticsOf(ctx: ClientContext): string[] | undefined {
  try {
    return ctx.shared<SharedTraining>("training").program.statistics;
  } catch {
    return undefined;
  }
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

/** The trained tensors of an update, as changes from the task's. */
export function changesIn({ weights, kind }: Update, task: Task, ctx: ClientContext): Change[] {
  return trainedIn(weights, statisticsOf(ctx)).map((change) => {
    if (kind === "WEIGHT_DIFF") return { ...change, whole: false };
    const sent = Object.hasOwn(task.weights, change.name) && task.weights[change.name];
    if (!sent || !sameShape(sent.shape, change.tensor.shape)) return change;
    return { ...change, base: numbersOf(sent), whole: false };
  });
}

/** The losses, as means over the batch and every position of the output. */
import { fromNumbers } from "../core/tensor.ts";
import { TYPE_CODES, type ValueInfo } from "../formats/onnx/model.ts";
import type { Builder } from "./builder.ts";
import type { Expression } from "./expression.ts";
import { range } from "./graph.ts";
import { type Network, outputShapeOf } from "./network.ts";

export type Loss = "cross_entropy" | "mse";

/** A loss with all that shapes it. */
export interface LossForm {
  loss: Loss;
}

/** The name of the labels or targets in a graph. */
export const TARGET = "covey/target";

/** Whether the loss takes int32 classes. If not, it takes float32 targets shaped like the output. */
export function takesClasses(loss: Loss): boolean {
  return loss === "cross_entropy";
}

export function targetInput(loss: Loss): ValueInfo {
  return { name: TARGET, dtype: takesClasses(loss) ? "int32" : "float32", shape: [""] };
}

/** Adds the target in the shape of the output, with classes one-hot. */
export function addTarget(g: Builder, { loss }: LossForm, network: Network): string {
  const shape = [-1, ...outputShapeOf(network)];
  if (!takesClasses(loss)) return g.reshape(TARGET, shape);
  return oneHot(g, g.reshape(TARGET, shape.with(-1, 1)), shape.at(-1)!);
}

/** The loss as an expression. `target` is what `addTarget` gives. */
export function lossOf(
  { loss }: LossForm,
  output: Expression,
  target: Expression,
  _constant: (value: number[]) => Expression,
): Expression {
  if (loss === "mse") return output.sub(target).square().mean();
  return output.logSoftmax().mul(target).sum().div(target.sum()).neg();
}

function oneHot(g: Builder, labels: string, classes: number): string {
  return g.mask("Equal", labels, fromNumbers(range(0, classes), "int32", [classes]));
}

interface LossValues {
  loss: string;
  /** With respect to the output. */
  gradient: string;
  /** The share of labels that have the highest score. */
  accuracy?: string;
}

function mean(g: Builder, values: string): string {
  return g.op("ReduceMean", [values], { keepdims: 0 });
}

function crossEntropy(g: Builder, output: string, classes: number): LossValues {
  const logits = g.reshape(output, [-1, classes]);
  const labels = g.reshape(TARGET, [-1, 1]);
  const picked = g.op("GatherElements", [g.op("LogSoftmax", [logits]), labels], { axis: 1 });
  const error = g.sub(g.op("Softmax", [logits]), oneHot(g, labels, classes));
  const flat = g.div(error, g.float(g.op("Size", [labels])));
  const best = g.op("Cast", [g.op("ArgMax", [logits], { axis: 1 })], { to: TYPE_CODES.int32 });
  return {
    loss: g.op("Neg", [mean(g, picked)]),
    gradient: g.reshape(flat, g.op("Shape", [output])),
    accuracy: mean(g, g.mask("Equal", best, labels)),
  };
}

function meanSquaredError(g: Builder, output: string): LossValues {
  const error = g.sub(output, g.reshape(TARGET, g.op("Shape", [output])));
  return {
    loss: mean(g, g.mul(error, error)),
    gradient: g.mul(error, g.div(2, g.float(g.op("Size", [error])))),
  };
}

/** Adds the loss of `g.base`'s output, which has `outputShape` for each sample. */
export function addLoss(g: Builder, loss: Loss, outputShape: number[]): LossValues {
  const output = g.base.outputs[0].name;
  return loss === "mse"
    ? meanSquaredError(g, output)
    : crossEntropy(g, output, outputShape.at(-1)!);
}

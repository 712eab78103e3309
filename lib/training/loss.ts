/** The losses, as means over the batch and every position of the output. */
import { fromNumbers } from "../core/tensor.ts";
import { TYPE_CODES } from "../formats/onnx/model.ts";
import type { Builder } from "./builder.ts";
import { range } from "./graph.ts";

export type Loss = "cross_entropy" | "mse";

/** The name of the labels or targets in a graph. */
export const TARGET = "covey/target";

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
  const oneHot = g.mask("Equal", labels, fromNumbers(range(0, classes), "int32", [classes]));
  const flat = g.div(g.sub(g.op("Softmax", [logits]), oneHot), g.float(g.op("Size", [labels])));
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

/** The losses, as means over the batch and every position of the output. */
import { elementCount, fromNumbers, type Tensor, tensor } from "../core/tensor.ts";
import type { ValueInfo } from "../formats/onnx/model.ts";
import type { Builder } from "./builder.ts";
import type { Expression } from "./expression.ts";
import { range } from "./graph.ts";
import { type Network, outputShapeOf } from "./network.ts";
import type { Shape } from "./shapes.ts";

export type Loss = "cross_entropy" | "mse" | "bce";

/** A loss with all that shapes it. */
export interface LossForm {
  /** It also says what the outputs mean: logits of classes, numbers, or logits of yes and no. */
  loss: Loss;
  /** Whether the Dice loss is added to that loss, or takes its place. */
  dice?: "added" | "alone";
  /** For each class. Under `bce`, for each channel's 1s. */
  classWeights?: number[];
  /** Whether some labels are `IGNORED_LABEL`. */
  ignores?: boolean;
}

/** What MONAI's `DiceLoss` adds above and below the line. */
const DICE_SMOOTHING = 1e-5;

/** Stands in for a divisor of 0, so that a batch of ignored labels has the loss 0. */
const LEAST_WEIGHT = 1e-12;

/** The name of the labels or targets in a graph. */
export const TARGET = "covey/target";

/** Whether the loss takes int32 classes. If not, it takes float32 targets shaped like the output. */
export function takesClasses(loss: Loss): boolean {
  return loss === "cross_entropy";
}

export function targetInput(loss: Loss): ValueInfo {
  return { name: TARGET, dtype: takesClasses(loss) ? "int32" : "float32", shape: [""] };
}

/** Whether `addLoss` covers the form. Any other is built by `lossOf`, and differentiated. */
export function isPlain({ loss, dice, classWeights, ignores }: LossForm): boolean {
  return loss !== "bce" && !dice && !classWeights && !ignores;
}

/**
 * The axis of a sample's output that counts its labels under `bce`. A matrix is one mask, and has
 * none. An image's channels are at the end away from its two equal sides, or else at the shorter.
 */
export function channelAxisOf(output: Shape): number | undefined {
  if (output.length < 3) return output.length === 1 ? 0 : undefined;
  const [first, second] = output.map((length) => length ?? Infinity);
  const [beforeLast, last] = output.slice(-2).map((length) => length ?? Infinity);
  return beforeLast === last || (first !== second && first <= last) ? 0 : output.length - 1;
}

/** Under `bce`: a sample's labels, and how many elements of one follow each other in memory. */
export function channelsOf(output: number[]): { count: number; run: number } {
  const axis = channelAxisOf(output);
  if (axis === undefined) return { count: 1, run: elementCount(output) };
  return { count: output[axis], run: elementCount(output.slice(axis + 1)) };
}

/** The labels in the shape of the output. */
export interface Targets<T = Expression> {
  /** Classes are one-hot, and an ignored label is 0. */
  target: T;
  /** Where labels may be ignored: 0 for those, and 1 for the rest. */
  known?: T;
}

export function addTargets(g: Builder, form: LossForm, network: Network): Targets<string> {
  const shape = [-1, ...outputShapeOf(network)];
  const classes = takesClasses(form.loss);
  const labels = g.reshape(TARGET, classes ? shape.with(-1, 1) : shape);
  const target = classes ? oneHot(g, labels, shape.at(-1)!) : labels;
  if (!form.ignores) return { target };
  const known = g.mask("GreaterOrEqual", g.float(labels), 0);
  return { target: g.mul(target, known), known: g.op("Expand", [known, g.op("Shape", [target])]) };
}

/** Makes an expression of numbers. */
type Constant = (value: Tensor) => Expression;

function weightedCrossEntropy(
  { classWeights }: LossForm,
  output: Expression,
  { target }: Targets,
  constant: Constant,
): Expression {
  const weighted = classWeights ? target.mul(constant(tensor(classWeights))) : target;
  return output.logSoftmax().mul(weighted).sum().div(weighted.sum().maximum(LEAST_WEIGHT)).neg();
}

/** PyTorch's `BCEWithLogitsLoss`, whose `pos_weight` the class weights are. */
function binaryCrossEntropy(
  { classWeights }: LossForm,
  output: Expression,
  { target, known }: Targets,
  constant: Constant,
): Expression {
  const sample = output.shape.slice(1);
  const shape = sample.map((length, axis) => axis === channelAxisOf(sample) ? length! : 1);
  const ones = classWeights ? target.mul(constant({ ...tensor(classWeights), shape })) : target;
  const each = output.neg().softplus().mul(ones).sub(output.softplus().mul(target.sub(1)));
  return known ? each.mul(known).sum().div(known.sum().maximum(LEAST_WEIGHT)) : each.mean();
}

/** 1 − 2 Σpt / (Σp + Σt) for each sample and class or channel, and then the mean. */
function diceLoss({ loss }: LossForm, output: Expression, { target, known }: Targets): Expression {
  const sample = output.shape.slice(1);
  const [chances, channel] = takesClasses(loss)
    ? [output.softmax(), sample.length - 1]
    : [output.sigmoid(), sample.length > 1 ? channelAxisOf(sample) : undefined];
  const places = range(0, sample.length).filter((axis) => axis !== channel).map((axis) => axis + 1);
  const predicted = known ? chances.mul(known) : chances;
  const overlap = predicted.mul(target).sum(places).mul(2).add(DICE_SMOOTHING);
  return overlap.div(predicted.add(target).sum(places).add(DICE_SMOOTHING)).mean().neg().add(1);
}

/** The loss as an expression. */
export function lossOf(
  form: LossForm,
  output: Expression,
  targets: Targets,
  constant: Constant,
): Expression {
  if (form.loss === "mse") return output.sub(targets.target).square().mean();
  if (form.dice === "alone") return diceLoss(form, output, targets);
  const entropy = form.loss === "bce" ? binaryCrossEntropy : weightedCrossEntropy;
  const value = entropy(form, output, targets, constant);
  return form.dice ? value.add(diceLoss(form, output, targets)) : value;
}

function oneHot(g: Builder, labels: string, classes: number): string {
  return g.mask("Equal", labels, fromNumbers(range(0, classes), "int32", [classes]));
}

interface LossValues {
  loss: string;
  /** With respect to the output. */
  gradient: string;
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
  return {
    loss: g.op("Neg", [mean(g, picked)]),
    gradient: g.reshape(flat, g.op("Shape", [output])),
  };
}

function meanSquaredError(g: Builder, output: string): LossValues {
  const error = g.sub(output, g.reshape(TARGET, g.op("Shape", [output])));
  return {
    loss: mean(g, g.mul(error, error)),
    gradient: g.mul(error, g.div(2, g.float(g.op("Size", [error])))),
  };
}

/**
 * Adds the plain loss of `g.base`'s output, which has `outputShape` for each sample. Squared error
 * stands in for `bce`, which is enough to see whether a model can be differentiated.
 */
export function addLoss(g: Builder, loss: Loss, outputShape: number[]): LossValues {
  const output = g.base.outputs[0].name;
  return takesClasses(loss)
    ? crossEntropy(g, output, outputShape.at(-1)!)
    : meanSquaredError(g, output);
}

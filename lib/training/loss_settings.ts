/** From a job's settings of the loss and the metrics, and from its labels, to a program. */
import { InputError } from "../core/errors.ts";
import { elementCount, formatShape, numbersOf, type Tensor } from "../core/tensor.ts";
import { hasClassesFirst, IGNORED_LABEL } from "../data/labels.ts";
import { channelAxisOf, channelsOf, type Loss, takesClasses } from "./loss.ts";
import { type Metric, METRICS } from "./metric_names.ts";
import type { Program } from "./program.ts";
import type { Shape } from "./shapes.ts";

export interface LossSettings {
  loss: Loss | "dice" | "bce+dice" | "cross_entropy+dice";
  classWeights?: number[] | "balanced";
  /** By default, those that are usual for the labels. */
  metrics?: Metric[] | "all";
}

/** The scores that an AUC may keep: one for each class or label of each test sample. */
const MOST_SCORES = 2 ** 27;

/**
 * What the outputs mean under a setting of `loss`. `dice` takes an image of several channels as
 * the logits of classes. Until the output's shape is known, it takes any output as `bce` does.
 */
export function lossKind(setting: LossSettings["loss"], output: Shape = []): Loss {
  if (setting !== "dice") return setting.replace("+dice", "") as Loss;
  return output.length > 2 && output[channelAxisOf(output)!] !== 1 ? "cross_entropy" : "bce";
}

/** scikit-learn's `balanced` for classes, and for each channel of `bce` its 0s over its 1s. */
function balancedWeights(labels: Tensor, count: number, classes: boolean): number[] {
  const [ones, all] = [new Float64Array(count), new Float64Array(count)];
  const { run } = channelsOf(labels.shape.slice(1));
  numbersOf(labels).forEach((label, i) => {
    if (label === IGNORED_LABEL) return;
    const column = classes ? label : Math.floor(i / run) % count;
    all[column]++;
    ones[column] += label;
  });
  if (!classes) return Array.from(all, (n, i) => ones[i] % n ? (n - ones[i]) / ones[i] : 1);
  const share = all.reduce((a, b) => a + b) / all.filter(Boolean).length;
  return Array.from(all, (n) => n ? share / n : 1);
}

function classWeightsOf(
  { classWeights }: LossSettings,
  labels: Tensor,
  count: number,
  classes: boolean,
): number[] | undefined {
  if (classWeights === "balanced") return balancedWeights(labels, count, classes);
  if (!classWeights || classWeights.length === count) return classWeights;
  throw new InputError(
    `class_weights has ${classWeights.length} numbers, but needs ${count}: ` +
      (classes
        ? "one for each of the model's classes."
        : "under bce, each is the weight of a label's 1s against its 0s, as PyTorch's pos_weight."),
  );
}

/** The metrics that papers report for labels of this kind. */
function usualMetrics(
  { loss, classWeights, dice }: Program,
  labels: Tensor,
  count: number,
): Metric[] {
  const twoSided: Metric[] = ["accuracy", "auc", "f1", "balanced_accuracy"];
  if (loss === "bce") {
    return labels.shape.length > 2 || dice ? ["accuracy", "dice", "auc", "f1"] : twoSided;
  }
  if (elementCount(labels.shape.slice(1)) === 1) {
    return count === 2 ? twoSided : classWeights ? twoSided.toSpliced(1, 1) : ["accuracy"];
  }
  return ["accuracy", dice || labels.shape.length > 2 ? "dice" : "perplexity"];
}

function metricsOf(
  program: Program,
  { metrics }: LossSettings,
  test: Tensor,
  count: number,
): Metric[] {
  const classes = takesClasses(program.loss);
  const places = test.shape.length > (classes ? 1 : 2);
  const objection = (metric: Metric): string | undefined => {
    if (metric === "perplexity" && !classes) return "it needs the loss cross_entropy";
    if (metric === "auc" && test.data.length * (classes && count > 2 ? count : 1) > MOST_SCORES) {
      return `it would sort more than ${MOST_SCORES} scores`;
    }
  };
  if (!Array.isArray(metrics)) {
    const all = METRICS.filter((metric) => metric !== "dice" || places);
    return (metrics ? all : usualMetrics(program, test, count)).filter((it) => !objection(it));
  }
  const refused = metrics.find(objection);
  if (!refused) {
    return METRICS.filter((metric) => metric === "accuracy" || metrics.includes(metric));
  }
  throw new InputError(`Leave ${refused} out of metrics: ${objection(refused)}.`);
}

/**
 * The program with the form of its loss and its metrics. `output` is the model's for a sample, and
 * `labels` are those of the training samples and then of the test samples.
 */
export function withLossSettings(
  base: Program,
  output: Shape,
  settings: LossSettings,
  labels: [train: Tensor, test: Tensor],
): Program {
  const loss = lossKind(settings.loss, output);
  if (loss === "mse") return base;
  const [train, test] = labels;
  const [classes, labelShape] = [takesClasses(loss), train.shape.slice(1)];
  const dice = settings.loss === "dice" ? "alone" : settings.loss === loss ? undefined : "added";
  if (dice && elementCount(labelShape) === 1) {
    throw new InputError(
      `The loss ${settings.loss} compares masks, but a label has the shape ` +
        `${formatShape(labelShape)}. Use the loss ${loss}.`,
    );
  }
  const classesFirst = classes && hasClassesFirst(labelShape, output);
  const count = classes ? output.at(classesFirst ? 0 : -1) : channelsOf(labelShape).count;
  if (!count && settings.classWeights) {
    throw new InputError("class_weights needs a model whose number of classes is fixed.");
  }
  const form = {
    loss,
    dice,
    classesFirst,
    classWeights: dice === "alone"
      ? undefined
      : classWeightsOf(settings, train, count ?? 0, classes),
    ignores: labels.some((tensor) => numbersOf(tensor).includes(IGNORED_LABEL)),
  } as const;
  const program = { ...base, ...form, id: `${base.id} ${JSON.stringify(form)}` };
  return { ...program, metrics: metricsOf(program, settings, test, count ?? 0) };
}

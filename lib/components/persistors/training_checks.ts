/** What the model and the data, once they are loaded, mean for the clients' training. */
import { InputError } from "../../core/errors.ts";
import type { Part } from "../../core/part.ts";
import type { PrepareEngine } from "../../core/server.ts";
import { elementCount, numbersOf } from "../../core/tensor.ts";
import { IGNORED_LABEL } from "../../data/labels.ts";
import { type FederatedData, type Samples, samplesOf } from "../../data/samples.ts";
import type { Scores } from "../../training/metrics.ts";
import { type Program, unpack } from "../../training/program.ts";
import type { SharedTraining } from "../executors/onnx_trainer.ts";

/** An accuracy within two standard errors of guessing counts as guessing, up to this margin. */
const MOST_MARGIN = 0.03;

/** An AUC or a balanced accuracy above this is not guessing. */
const LEARNT = 0.6;

export function isOnnxTrainer(executor: Part | undefined): executor is Part {
  return executor?.module === "components/executors/onnx_trainer.ts";
}

/** Whether a batch norm has one value of each channel in a sample, as after a linear layer. */
async function normalizesSingleValues(
  { program, data, runtime }: SharedTraining,
): Promise<boolean> {
  const shape = data.train.x.shape.slice(1);
  const { network: { graph, shapes } } = await unpack(program, runtime, shape);
  return graph.nodes.some(({ op, outputs: [y] }) =>
    op === "BatchNormalization" && shapes.has(y) && elementCount(shapes.get(y)![0].slice(2)) === 1
  );
}

function singleValueProblem({ name }: Program): string {
  return `${name} has a batch norm that gets one value for each channel from a batch of one ` +
    "sample, so its output does not depend on the sample";
}

/** Refuses, warns of or declares unused what a trainer's arguments cannot do with this data. */
export async function checkTrainers(training: SharedTraining, ctx: PrepareEngine): Promise<void> {
  const sizes = new Map<Part, number[]>();
  for (const [index, site] of ctx.clients.entries()) {
    for (const trainer of ctx.executorsOf(site).filter(isOnnxTrainer)) {
      if (!sizes.has(trainer)) sizes.set(trainer, []);
      sizes.get(trainer)!.push(samplesOf(training.data, index).length);
    }
  }
  let oneStep = sizes.size > 0;
  for (const [trainer, counts] of sizes) {
    const { batchSize, epochs, steps } = trainer.args as Record<string, number>;
    const most = counts.reduce((a, b) => Math.max(a, b));
    const single = counts.filter((count) => Math.min(count, batchSize) === 1).length;
    if (single > 0 && await normalizesSingleValues(training)) {
      const problem = singleValueProblem(training.program);
      if (Math.min(most, batchSize) === 1) {
        const remedy = batchSize === 1 ? "Raise batch_size" : "Use fewer clients";
        throw new InputError(`${problem}. ${remedy}, or use layer norm or group norm.`);
      }
      ctx.log.warn(`${problem}. ${single} of the clients have one sample, and learn little.`);
    }
    if (steps ? steps > 1 : epochs > 1 || most > batchSize) oneStep = false;
    else ctx.unused(trainer, "momentum", "each client takes one step, and starts afresh");
  }
  if (!oneStep) return;
  for (const part of ctx.components.keys()) {
    if (part.module !== "algorithms/fed_prox.ts") continue;
    ctx.unused(part, "mu", "each client takes one step, from the global model itself");
  }
}

/** How many labels count, and the share of them that the most frequent class has. */
function majority({ y }: Samples): { count: number; share: number } {
  const counts = new Map<number, number>();
  for (const label of numbersOf(y)) counts.set(label, (counts.get(label) ?? 0) + 1);
  counts.delete(IGNORED_LABEL);
  const count = counts.values().reduce((a, b) => a + b, 0);
  return { count, share: counts.values().reduce((a, b) => Math.max(a, b), 0) / count };
}

/** A notice for a classifier that is no better than always naming one class. */
export function chanceNotice(scores: Scores, { test }: FederatedData): string | undefined {
  const { accuracy, auc = 0, balanced_accuracy: balanced = 0, dice } = scores;
  // Where one class is rare, a model may have learnt much and still be right less often.
  if (accuracy === undefined || dice !== undefined || Math.max(auc, balanced) > LEARNT) return;
  const { count, share } = majority(test);
  const error = Math.sqrt(share * (1 - share) / count);
  if (accuracy > share + Math.min(2 * error, MOST_MARGIN)) return undefined;
  return `The test accuracy, ${accuracy.toFixed(3)}, is no better than always guessing one class ` +
    `(${share.toFixed(3)}). Likely causes: lr is too high or too low, the features are not ` +
    "scaled, the label is the wrong column, the rounds are too few, or noise or attackers " +
    "outweigh the updates.";
}

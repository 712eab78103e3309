/** Running a loaded model in inference mode: no dropout, and batch norm's running statistics. */
import { RunError } from "../core/errors.ts";
import {
  bytesOf,
  elementCount,
  numbersOf,
  type Tensor,
  type Weights,
  zeros,
} from "../core/tensor.ts";
import { IGNORED_LABEL } from "../data/labels.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { inferenceGraph } from "./autodiff/modes.ts";
import { Builder } from "./builder.ts";
import { addLoss, isPlain, type LossForm, takesClasses, TARGET, targetInput } from "./loss.ts";
import { type Scores, Tally } from "./metrics.ts";
import { type Network, outputShapeOf } from "./network.ts";
import {
  feedInputs,
  type LossFunction,
  type Objective,
  trace,
  withObjective,
} from "./objective.ts";
import type { Program, Unpacked } from "./program.ts";
import { loadRuntime, openSession, type RuntimeChoice, type Session } from "./runtime/runtime.ts";
import { allOf, Sessions } from "./runtime/sessions.ts";
import { PROBE_SIZES } from "./shapes.ts";
import { type Batch, BatchCheck, vetWeights } from "./vet.ts";

/** The loss and the program's metrics, over all samples. */
export type Evaluation = { loss: number } & Scores;

/** A value of the model for each sample, and the samples' labels. */
export interface Activations {
  /** Its first axis counts the samples. */
  values: Tensor;
  /** Classes as int32, or targets as float32. */
  labels: Tensor;
}

export interface Evaluator {
  evaluate(weights: Weights, batches: Iterable<Batch>): Promise<Evaluation>;
  /** `of` builds a value whose first axis is the batch. `head` is as for a loss. */
  activations(
    weights: Weights,
    batches: Iterable<Batch>,
    of: LossFunction,
    head?: string,
  ): Promise<Activations>;
  /** Frees the sessions. */
  close(): Promise<void>;
}

/** A session, and the names of its outputs. */
interface Reader {
  session: Session;
  outputs: string[];
  close(): Promise<void>;
}

/** Tensors that differ only in their first length, end to end. */
function concatenate(parts: Tensor[]): Tensor {
  const count = parts.reduce((sum, { shape }) => sum + shape[0], 0);
  const whole = zeros(parts[0].dtype, parts[0].shape.with(0, count));
  let offset = 0;
  for (const { data } of parts) {
    bytesOf(whole.data).set(bytesOf(data), offset);
    offset += data.byteLength;
  }
  return whole;
}

/** A value of the graph may have this many elements. A larger batch runs in parts. */
const MOST_ELEMENTS = 2 ** 25;

/** The batches, checked, in parts that are small enough. */
function* inParts(program: Program, network: Network, batches: Iterable<Batch>): Generator<Batch> {
  const perSample = network.shapes.values()
    .reduce((most, [a, b]) => Math.max(most, elementCount(b) - elementCount(a)), 1);
  const size = Math.max(1, Math.floor(MOST_ELEMENTS / perSample));
  const check = new BatchCheck(program, network);
  for (const batch of batches) {
    check.vet(batch);
    const [count] = batch.x.shape;
    for (let start = 0; start < count; start += size) {
      const end = Math.min(start + size, count);
      const [x, y] = [batch.x, batch.y].map(({ dtype, shape, data }): Tensor => {
        const width = data.length / count;
        return {
          dtype,
          shape: shape.with(0, end - start),
          data: data.subarray(start * width, end * width),
        };
      });
      yield { x, y };
    }
  }
}

/** A builder that holds the model in inference mode, followed by the objective if there is one. */
function forwardPass(network: Network, objective: Objective | undefined): Builder {
  const shapes = new Map(network.shapes);
  const graph = objective
    ? withObjective(network, shapes, objective, inferenceGraph)
    : inferenceGraph(network.graph);
  const g = new Builder("score", batchLast(graph, shapes));
  for (const node of g.base.nodes) g.push(node);
  return g;
}

/** What a batch's loss was divided by, so that the mean over batches does not depend on their size. */
function weightOf({ loss, dice, classWeights, ignores }: LossForm, labels: Tensor): number {
  const weights = takesClasses(loss) ? classWeights : undefined;
  if (dice || (!ignores && !weights)) return labels.data.length;
  let sum = 0;
  for (const label of numbersOf(labels)) if (label !== IGNORED_LABEL) sum += weights?.[label] ?? 1;
  return sum;
}

/** `threads` applies to the native runtime only. */
export async function openEvaluator(
  program: Program,
  { runtime, threads = 1 }: { runtime?: RuntimeChoice; threads?: number } = {},
): Promise<Evaluator> {
  await loadRuntime(runtime);
  const sessions = new Sessions<Reader>(program, runtime);

  /** Opens a session for these values of the graph that `g` has written. */
  async function open(
    { engine }: Unpacked,
    g: Builder,
    outputs: string[],
    objective: Objective | undefined,
  ): Promise<Reader> {
    const graph = g.finish({
      inputs: [...g.base.inputs, targetInput(program.loss), ...feedInputs(objective)],
      outputs: outputs.map((name) => ({ name })),
    });
    const session = await openSession(await engine(), graph, { intraOpNumThreads: threads });
    return { session, outputs, close: session.close };
  }

  /** The reader's outputs for each batch, with its labels. */
  async function* read(
    { network }: Unpacked,
    { session, outputs }: Reader,
    weights: Weights,
    batches: Iterable<Batch>,
    objective: Objective | undefined,
  ): AsyncGenerator<[values: Tensor[], labels: Tensor]> {
    const inputs = { ...vetWeights(program.name, network.graph, weights), ...objective?.feeds };
    for (const { x, y } of inParts(program, network, batches)) {
      inputs[network.graph.inputs[0].name] = x;
      inputs[TARGET] = { ...y, shape: [y.data.length] };
      const results = await session.run(inputs);
      yield [outputs.map((name) => results[name]), y];
    }
  }

  function orRefuse<T>(result: T | undefined): T {
    if (result) return result;
    throw new RunError(`There are no samples to evaluate ${program.name} on.`);
  }

  return {
    evaluate: (weights, batches) =>
      sessions.use(batches, async (unpacked, first, rest) => {
        const { network } = unpacked;
        const objective = isPlain(program) ? undefined : trace(program, network, (it) => it.loss);
        const tally = new Tally(program, outputShapeOf(network));
        const reader = await unpacked.session("", () => {
          const g = forwardPass(network, objective);
          const loss = objective
            ? g.base.outputs[0].name
            : addLoss(g, program.loss, outputShapeOf(network)).loss;
          const outputs = [loss, ...tally.addOutputs(g, network.graph.outputs[0].name)];
          return open(unpacked, g, outputs, objective);
        });
        const total = { loss: 0, weight: 0 };
        const results = read(unpacked, reader, weights, allOf(first, rest), objective);
        for await (const [[loss, ...outputs], labels] of results) {
          const weight = weightOf(program, labels);
          total.loss += Number(loss.data[0]) * weight;
          total.weight += weight;
          tally.add(outputs, labels);
        }
        return { loss: total.loss / total.weight, ...tally.scores() };
      }).then(orRefuse),

    activations: (weights, batches, of, head) =>
      sessions.use(batches, async (unpacked, first, rest) => {
        const objective = trace(program, unpacked.network, of, head);
        const [{ name }] = objective.graph.outputs;
        if (objective.shapes.get(name)!.some(([length], i) => length !== PROBE_SIZES[i])) {
          throw new RunError("Activations must have the batch as their first axis.");
        }
        const reader = await unpacked.session(objective.key, () => {
          const g = forwardPass(unpacked.network, objective);
          return open(unpacked, g, [g.op("Identity", [name])], objective);
        });
        const [values, labels]: Tensor[][] = [[], []];
        const results = read(unpacked, reader, weights, allOf(first, rest), objective);
        for await (const [[value], y] of results) {
          values.push(value);
          labels.push({ ...y, data: y.data.slice() });
        }
        return { values: concatenate(values), labels: concatenate(labels) };
      }).then(orRefuse),

    close: () => sessions.close(),
  };
}

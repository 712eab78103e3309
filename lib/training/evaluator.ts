/** Running a loaded model in inference mode: no dropout, and batch norm's running statistics. */
import { RunError } from "../core/errors.ts";
import { bytesOf, type Tensor, type Weights, zeros } from "../core/tensor.ts";
import type { ValueInfo } from "../formats/onnx/model.ts";
import { batchLast } from "./autodiff/batch_last.ts";
import { inferenceGraph } from "./autodiff/modes.ts";
import { Builder } from "./builder.ts";
import { addLoss, TARGET, targetInput } from "./loss.ts";
import { outputShapeOf } from "./network.ts";
import { feedInputs, type LossFunction, trace, withObjective } from "./objective.ts";
import type { Program } from "./program.ts";
import { loadRuntime, openSession, type RuntimeChoice, type Session } from "./runtime/runtime.ts";
import { Sessions, type Unpacked } from "./runtime/sessions.ts";
import { PROBE_SIZES } from "./shapes.ts";
import { type Batch, vetBatch, vetWeights } from "./vet.ts";

/** Means over all samples. Only cross-entropy has an accuracy, from 0 to 1. */
export interface Evaluation {
  loss: number;
  accuracy?: number;
}

/** A value of the model for each sample, and the samples' labels. */
export interface Activations {
  values: Tensor;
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

/** `threads` applies to the native runtime only. */
export async function openEvaluator(
  program: Program,
  { runtime, threads = 1 }: { runtime?: RuntimeChoice; threads?: number } = {},
): Promise<Evaluator> {
  const sessions = new Sessions<Reader>(program, await loadRuntime(runtime));

  /** Opens a session for these values of the graph that `g` has written. */
  async function open(
    { engine }: Unpacked<Reader>,
    g: Builder,
    outputs: string[],
    more: ValueInfo[] = [],
  ): Promise<Reader> {
    const graph = g.finish({
      inputs: [...g.base.inputs, targetInput(program.loss), ...more],
      outputs: outputs.map((name) => ({ name })),
    });
    return { session: await openSession(engine, graph, { intraOpNumThreads: threads }), outputs };
  }

  /** The reader's outputs for each batch, with its labels. */
  async function* read(
    { network }: Unpacked<Reader>,
    { session, outputs }: Reader,
    weights: Weights,
    batches: Iterable<Batch>,
    feeds: Record<string, Tensor> = {},
  ): AsyncGenerator<[values: Tensor[], labels: Tensor]> {
    const inputs = { ...vetWeights(program.name, network.graph, weights), ...feeds };
    for (const { x, y } of batches) {
      vetBatch(program, network, { x, y });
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
      sessions.use(batches, async (unpacked, all) => {
        const { network } = unpacked;
        const reader = await unpacked.session("", () => {
          const forward = batchLast(inferenceGraph(network.graph), new Map(network.shapes));
          const g = new Builder("score", forward);
          for (const node of forward.nodes) g.push(node);
          const { loss, accuracy } = addLoss(g, program.loss, outputShapeOf(network));
          return open(unpacked, g, accuracy ? [loss, accuracy] : [loss]);
        });
        const total = { loss: 0, right: 0, count: 0 };
        for await (const [values, { data: { length } }] of read(unpacked, reader, weights, all)) {
          const [loss, right = 0] = values.map(({ data }) => Number(data[0]) * length);
          total.loss += loss;
          total.right += Math.round(right);
          total.count += length;
        }
        const loss = total.loss / total.count;
        return reader.outputs.length > 1 ? { loss, accuracy: total.right / total.count } : { loss };
      }).then(orRefuse),

    activations: (weights, batches, of, head) =>
      sessions.use(batches, async (unpacked, all) => {
        const objective = trace(program, unpacked.network, of, head);
        const [{ name }] = objective.graph.outputs;
        if (objective.shapes.get(name)!.some(([length], i) => length !== PROBE_SIZES[i])) {
          throw new RunError("Activations must have the batch as their first axis.");
        }
        const reader = await unpacked.session(objective.key, () => {
          const shapes = new Map(unpacked.network.shapes);
          const joined = withObjective(unpacked.network, shapes, objective, inferenceGraph);
          const g = new Builder("read", batchLast(joined, shapes));
          for (const node of g.base.nodes) g.push(node);
          return open(unpacked, g, [g.op("Identity", [name])], feedInputs(objective));
        });
        const [values, labels]: Tensor[][] = [[], []];
        for await (const [[value], y] of read(unpacked, reader, weights, all, objective.feeds)) {
          values.push(value);
          labels.push({ ...y, data: y.data.slice() });
        }
        return { values: concatenate(values), labels: concatenate(labels) };
      }).then(orRefuse),

    close: () => sessions.close(),
  };
}

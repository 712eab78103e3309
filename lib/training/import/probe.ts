/** Learns about a graph by running it on made-up samples. */
import { createRandom } from "../../core/random.ts";
import {
  bytesOf,
  elementCount,
  fromNumbers,
  numbersOf,
  type Tensor,
  tensor,
  type Weights,
  zeros,
} from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { prune } from "../graph.ts";
import type { Loss } from "../loss.ts";
import { inferenceGraph } from "../autodiff/modes.ts";
import { type Engine, runOnce } from "../runtime/runtime.ts";

/** What trial runs of a model are made with. */
export interface Trial {
  engine: Engine;
  loss: Loss;
  sampleShape: number[];
  weights: Weights;
}

/** Samples are overlapping runs of one list, which keeps a large batch quick to make. */
const DISTINCT_SAMPLES = 1021;

/**
 * A batch of the made-up samples with these numbers. Elements lie in [0, 2), so that as indices
 * they fit any embedding. The first of several is 1, so that no sample is all padding.
 */
export function samples(
  graph: Graph,
  { sampleShape }: Pick<Trial, "sampleShape">,
  ids: number[],
): Tensor {
  const { dtype = "float32" } = graph.inputs[0];
  const [size, random] = [elementCount(sampleShape), createRandom(0, "probe")];
  const draw = () => dtype.startsWith("float") ? 2 * random() : Math.floor(2 * random());
  const values = new Float32Array(size + DISTINCT_SAMPLES).map(draw);
  const { data: list } = fromNumbers(values, dtype, [values.length]);
  const [batch, one] = [zeros(dtype, [ids.length, ...sampleShape]), tensor(1, dtype).data[0]];
  ids.forEach((id, row) => {
    const start = id % DISTINCT_SAMPLES;
    const sample = batch.data.subarray(row * size, (row + 1) * size);
    bytesOf(sample).set(bytesOf(list.subarray(start, start + size)));
    if (size > 1) sample[0] = one;
  });
  return batch;
}

/** Whether a constant is too large to copy for each trial run. */
export function isLarge({ data }: Tensor): boolean {
  return data.length > 2 ** 14;
}

/** Runs the part of a graph that its outputs need on each set of inputs. */
export function runTrial(engine: Engine, source: Graph, feeds: Weights[]): Promise<Weights[]> {
  const graph = prune(source);
  const large = [...graph.initializers].filter(([, constant]) => isLarge(constant));
  for (const [name] of large) graph.initializers.delete(name);
  const inputs = [
    ...graph.inputs,
    ...large.map(([name, { dtype, shape }]) => ({ name, dtype, shape })),
  ];
  const constants = Object.fromEntries(large);
  return runOnce(engine, { ...graph, inputs }, feeds.map((feed) => ({ ...constants, ...feed })));
}

export interface Findings {
  shapes: Map<string, number[]>;
  values: Map<string, Tensor>;
}

/** Runs the graph in inference mode on each batch, for the shapes and values of these names. */
export async function probe(
  graph: Graph,
  trial: Trial,
  batches: Tensor[],
  { shapes = [], values = [] }: { shapes?: string[]; values?: string[] },
): Promise<Findings[]> {
  const wanted = [...shapes, ...values].map((name) => ({ name }));
  const g = new Builder("probe", inferenceGraph({ ...graph, outputs: wanted }));
  for (const node of g.base.nodes) g.push(node);
  const measures = shapes.map((name) => g.op("Shape", [name]));
  const copies = values.map((name) => g.op("Identity", [name]));
  const [input, ...weights] = graph.inputs;
  const probing = g.finish({
    // Nothing is declared of the batch's shape, so that the runtime infers nothing from it.
    inputs: [{ ...input, shape: batches[0].shape.map(() => "") }, ...weights],
    outputs: [...measures, ...copies].map((name) => ({ name })),
  });
  const inputs = batches.map((batch) => ({ ...trial.weights, [input.name]: batch }));
  return (await runTrial(trial.engine, probing, inputs)).map((outputs) => ({
    shapes: new Map(shapes.map((name, i) => [name, [...numbersOf(outputs[measures[i]])]])),
    values: new Map(values.map((name, i) => [name, outputs[copies[i]]])),
  }));
}

/** Whether two results agree but for rounding. `scale` is the size of their larger elements. */
export function near(a: number, b: number, scale: number): boolean {
  return Object.is(a, b) || Math.abs(a - b) <= 1e-4 * scale;
}

export function scaleOf(values: Iterable<number>): number {
  let largest = 0;
  for (const value of values) {
    if (Number.isFinite(value)) largest = Math.max(largest, Math.abs(value));
  }
  return largest;
}

/** Fits a graph to samples of one shape, in batches of any size. */
import { InputError } from "../../core/errors.ts";
import { formatShape, numbersOf } from "../../core/tensor.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { range } from "../graph.ts";
import { takesClasses } from "../loss.ts";
import type { Network } from "../network.ts";
import { Refusal } from "../runtime/runtime.ts";
import { PROBE_SIZES } from "../shapes.ts";
import { forAnyBatch } from "./any_batch.ts";
import { withoutLastSoftmax } from "./last_activation.ts";
import { forOneSample } from "./one_sample.ts";
import { near, probe, samples, scaleOf, type Trial } from "./probe.ts";
import { simplify } from "./simplify.ts";

/** The outputs for each batch of made-up samples, joined. */
async function outputsFor(graph: Graph, trial: Trial, batches: number[][]): Promise<number[]> {
  const { name } = graph.outputs[0];
  const inputs = batches.map((ids) => samples(graph, trial, ids));
  const findings = await probe(graph, trial, inputs, { values: [name] });
  return findings.flatMap(({ values }) => [...numbersOf(values.get(name)!)]);
}

/** Checks that `free` gives each sample what `fixed` gives it, in batches of other sizes. */
async function verify(fixed: Graph, free: Graph, trial: Trial, batchSize: number): Promise<void> {
  const rounds = Math.ceil(4 / batchSize);
  const whole = range(0, rounds).map((i) => range(i * batchSize, (i + 1) * batchSize));
  const expected = await outputsFor(fixed, trial, whole);
  const actual = await outputsFor(free, trial, [[0], range(1, rounds * batchSize)]);
  const scale = scaleOf(expected);
  if (actual.length !== expected.length || !actual.every((v, i) => near(v, expected[i], scale))) {
    throw new InputError("its outputs change with the other samples in the batch");
  }
}

/** Rewrites a graph that has its batch size written into it. */
async function freeBatch(graph: Graph, trial: Trial, batchSize: number): Promise<Network> {
  const fixed = await simplify(graph, trial, [batchSize, batchSize], "fixed");
  const [output] = fixed.shapes.get(fixed.graph.outputs[0].name)!;
  if (batchSize > 1) checkBatchFirst(output, batchSize);
  try {
    const single = batchSize === 1
      ? fixed
      : await simplify(await forOneSample(fixed, trial, batchSize), trial, [1, 1], "single");
    // A batch of one may have been squeezed away.
    const lifted = forAnyBatch(single, output[0] === batchSize ? output.slice(1) : output);
    const free = await simplify(lifted, trial, PROBE_SIZES, "free");
    await verify(fixed.graph, free.graph, trial, batchSize);
    return free;
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof InputError)) throw error;
    throw new InputError(
      `it was exported for batches of exactly ${batchSize}, and cannot be rewritten for others ` +
        `(${error.message}). Export it with a dynamic batch size, as docs/onnx.md shows`,
    );
  }
}

function checkBatchFirst(output: number[], batchSize: number): void {
  if (output[0] === batchSize) return;
  throw new InputError(
    `its output is ${formatShape(output)} for a batch of ${batchSize}. ` +
      "Export a model whose output has the batch as its first axis",
  );
}

/** Tracing can write its example's batch size into a graph that declares none. These are usual. */
const EXAMPLE_SIZES = [1, 2, 3, 4, 8, 10, 16, 32, 64];

/** The network, and a batch size that `graph` itself takes. */
async function anyBatch(graph: Graph, trial: Trial): Promise<[Network, number]> {
  const [declared] = graph.inputs[0].shape!;
  if (typeof declared === "number" && declared > 0) {
    return [await freeBatch(graph, trial, declared), declared];
  }
  try {
    const network = await simplify(graph, trial, PROBE_SIZES, "free");
    network.shapes.get(network.graph.outputs[0].name)!
      .forEach((output, i) => checkBatchFirst(output, PROBE_SIZES[i]));
    return [network, PROBE_SIZES[1]];
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof InputError)) throw error;
    for (const size of EXAMPLE_SIZES) {
      const network = await freeBatch(graph, trial, size).catch(() => undefined);
      if (network) return [network, size];
    }
    throw error;
  }
}

/**
 * Throws an `InputError` or a `Refusal` whose message does not name the file yet. `check` sees the
 * network while it still computes what `graph` does, with a batch size that both take.
 */
export async function fitToSamples(
  graph: Graph,
  trial: Trial,
  check?: (network: Network, batchSize: number) => Promise<void>,
): Promise<Network> {
  const [free, batchSize] = await anyBatch(graph, trial);
  await check?.(free, batchSize);
  const { graph: fitted, shapes } = takesClasses(trial.loss) ? withoutLastSoftmax(free) : free;
  const inputs = fitted.inputs.with(0, { ...fitted.inputs[0], shape: ["N", ...trial.sampleShape] });
  return { graph: { ...fitted, inputs }, shapes };
}

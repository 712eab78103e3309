import type { Weights } from "../core/tensor.ts";
import { decodeOnnx } from "../formats/onnx/read.ts";
import { fitToSamples } from "./import/fit.ts";
import type { LossForm } from "./loss.ts";
import type { Metric } from "./metric_names.ts";
import type { Network } from "./network.ts";
import { withLogits } from "./logits.ts";
import { type Engine, loadRuntime, type RuntimeChoice } from "./runtime/runtime.ts";

/** All that a worker needs to train or evaluate a model, as plain data. */
export interface Program extends LossForm {
  /** Equal for equal programs. */
  id: string;
  /** The model's file, for messages. */
  name: string;
  /** Whether the output has its classes right after the batch, and not last. */
  classesFirst?: boolean;
  /** What an evaluation gives besides the loss. By default, a classifier's accuracy. */
  metrics?: Metric[];
  /** The forward graph. Its inputs are the samples and then the weights. */
  onnx: Uint8Array;
  /** The weights that are not trained by gradient. */
  statistics: string[];
  /**
   * The graph's shapes. If samples have free dimensions, only a worker that has seen some can
   * measure them, and it gets weights to do that with.
   */
  measured: { shapes: [string, [number[], number[]]][] } | { trialWeights: Weights };
}

/** A program as it runs on samples of one shape. */
export interface Unpacked {
  network: Network;
  /** Loads ONNX Runtime, which a thread that only takes compiled steps never needs. */
  engine(): Promise<Engine>;
}

/** Unpacks a program for samples of `sampleShape`, unless it was made for a shape of its own. */
export async function unpack(
  { onnx, name, loss, classesFirst, measured }: Program,
  runtime: RuntimeChoice | undefined,
  sampleShape: number[],
): Promise<Unpacked> {
  const { graph, opsets } = decodeOnnx(onnx, name);
  const engine = async () => ({ runtime: await loadRuntime(runtime), opsets });
  const network = "shapes" in measured
    ? { graph, shapes: new Map(measured.shapes) }
    : await fitToSamples(graph, {
      engine: await engine(),
      loss,
      sampleShape,
      weights: measured.trialWeights,
    });
  return { network: withLogits(network, loss, classesFirst), engine };
}

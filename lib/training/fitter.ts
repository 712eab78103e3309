/** What takes a client's steps: a session of ONNX Runtime, or the compiled step. */
import type { Random } from "../core/random.ts";
import type { Tensor, Weights } from "../core/tensor.ts";
import type { Slot } from "./step.ts";
import { type Batch, vetTensor } from "./vet.ts";

/** All that a fit reads, besides the batches. */
export interface FitInputs {
  weights: Weights;
  /** What `mu` pulls towards. */
  anchor: Weights;
  correction: Weights;
  /** The graph's other inputs: factors, and what the objective is fed. */
  feeds: Record<string, Tensor>;
  /** For Adam, whose rates differ from step to step. */
  lr: number;
  /** The source of dropout masks and other noise. */
  random: Random;
  /** How many cores the compiled step may use. */
  cores: number;
  /** Makes a tensor of the result from one that the fitter will use again. */
  copy(tensor: Tensor): Tensor;
}

export interface FitResult {
  /** New tensors, which belong to the caller. */
  weights: Weights;
  steps: number;
  /** The mean over all samples, each measured before the step that it was in. */
  loss: number;
}

export interface Fitter {
  /** The batches are `first` and then `rest`, and none is empty. Gives only the weights that steps change. */
  fit(inputs: FitInputs, first: Batch, rest: Iterator<Batch>): FitResult | Promise<FitResult>;
  close(): void | Promise<void>;
}

/** What a slot that does not start at zero holds as a fit begins. `file` is for errors. */
export function startOf(file: string, slot: Slot, shape: number[], inputs: FitInputs): Tensor {
  const { weight: name, initial } = slot;
  if (initial === "weight") return vetTensor(file, { name, shape }, inputs.weights, "weights");
  return initial === "anchor"
    ? vetTensor(file, { name, shape }, inputs.anchor, "anchor's weights")
    : vetTensor(file, { name, shape }, inputs.correction, "corrections");
}

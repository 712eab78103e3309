/** Checks of what a caller hands to a trainer or an evaluator, before the runtime sees it. */
import { CoveyError, RunError } from "../core/errors.ts";
import { elementCount, formatShape, type Tensor, type Weights } from "../core/tensor.ts";
import { IGNORED_LABEL } from "../data/labels.ts";
import type { Graph, ValueInfo } from "../formats/onnx/model.ts";
import { takesClasses } from "./loss.ts";
import { type Network, outputShapeOf } from "./network.ts";
import type { Program } from "./program.ts";
import { Refusal } from "./runtime/runtime.ts";

function fits(shape: number[], declared: (number | string)[]): boolean {
  return shape.length === declared.length &&
    declared.every((length, axis) => typeof length === "string" || length === shape[axis]);
}

export interface Batch {
  /** `[N, ...]`, in the model's input type. */
  x: Tensor;
  /** int32 classes, shaped like the output without its last axis, or float32 targets. */
  y: Tensor;
}

/** The tensor of `given` that a graph takes as this input. `file` and `what` are for errors. */
export function vetTensor(
  file: string,
  { name, shape = [] }: ValueInfo,
  given: Weights,
  what: string,
): Tensor {
  const tensor = Object.hasOwn(given, name) ? given[name] : undefined;
  if (tensor?.dtype === "float32" && fits(tensor.shape, shape)) return tensor;
  throw new RunError(
    `${file} needs "${name}" as float32 ${formatShape(shape)}, but the ${what} ` +
      `${tensor ? `hold ${tensor.dtype} ${formatShape(tensor.shape)}` : "lack it"}.`,
  );
}

/** The tensors of `given` that a forward graph takes. */
export function vetWeights(
  file: string,
  { inputs }: Pick<Graph, "inputs">,
  given: Weights,
  what = "weights",
): Weights {
  return Object.fromEntries(
    inputs.slice(1).map((input) => [input.name, vetTensor(file, input, given, what)]),
  );
}

/** Checks batches against a model. */
export class BatchCheck {
  readonly #input: ValueInfo;
  readonly #output: number[];
  /** The shape of a sample's labels. */
  readonly #positions: number[];

  constructor(private readonly program: Program, network: Network) {
    this.#input = network.graph.inputs[0];
    this.#output = outputShapeOf(network);
    this.#positions = takesClasses(program.loss) ? this.#output.slice(0, -1) : this.#output;
  }

  vet({ x, y }: Batch): void {
    const { name, loss, ignores } = this.program;
    const { dtype, shape = [] } = this.#input;
    if (x.dtype !== dtype || !fits(x.shape, shape)) {
      throw new RunError(
        `${name} takes ${dtype} ${formatShape(shape)}, but a batch is ` +
          `${x.dtype} ${formatShape(x.shape)}.`,
      );
    }
    const size = x.shape[0];
    const type = takesClasses(loss) ? "int32" : "float32";
    const count = size * elementCount(this.#positions);
    if (y.dtype !== type || y.shape[0] !== size || y.data.length !== count) {
      throw new RunError(
        `${name} gives ${formatShape([size, ...this.#output])}, so ${loss} needs labels of ` +
          `${type} ${formatShape([size, ...this.#positions])}, but a batch has ` +
          `${y.dtype} ${formatShape(y.shape)}.`,
      );
    }
    if (!(y.data instanceof Int32Array)) return;
    const classes = this.#output.at(-1)!;
    for (let i = 0; i < count; i++) {
      const label = y.data[i];
      if (label >= 0 ? label < classes : ignores && label === IGNORED_LABEL) continue;
      throw new RunError(`${name} has the classes 0 to ${classes - 1}, but a label is ${label}.`);
    }
  }
}

/** What to throw when work on a program fails with `error` during a run. */
export function failure({ name }: Program, error: unknown): unknown {
  if (error instanceof RunError) return error;
  if (error instanceof CoveyError) {
    return new RunError(
      error.message.startsWith(name) ? error.message : `${name}: ${error.message}.`,
    );
  }
  if (!(error instanceof Refusal)) return error;
  return new RunError(`${name} cannot run on this data: ${error.message}.`);
}

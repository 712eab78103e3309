/**
 * A model's inputs. Batches hold one tensor of samples, so several inputs arrive joined: each is
 * flattened, and they follow each other in the file's order. The graph takes them apart again.
 */
import { InputError } from "../../core/errors.ts";
import { type DType, elementCount, formatShape, tensor } from "../../core/tensor.ts";
import { type Graph, TYPE_CODES, type ValueInfo } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { consumersOf } from "../graph.ts";
import { isFixed, type Shape } from "../shapes.ts";

/** One sample of an input. `null` is a free dimension. */
export interface Input {
  name: string;
  dtype: DType;
  shape: Shape;
}

/** Elements of a declared input, since trial runs hold several such batches. */
const MOST_INPUT = 2 ** 26;

/** The longest free dimension of several inputs. */
const MOST_FREE_LENGTH = 2 ** 16;

function lengthOf(declared: number | string): number | null {
  return typeof declared === "number" && declared > 0 ? declared : null;
}

export function perSample({ shape = [] }: ValueInfo): Shape {
  return shape.slice(1).map(lengthOf);
}

export function vetInputs(inputs: ValueInfo[]): Input[] {
  if (inputs.length === 0) throw new InputError("it has no input");
  return inputs.map((input) => {
    const { name, dtype, shape } = input;
    if (!dtype || !shape?.length) {
      throw new InputError(`its input "${name}" must be a tensor whose first axis is the batch`);
    }
    if (elementCount(shape.map((length) => lengthOf(length) ?? 1)) > MOST_INPUT) {
      throw new InputError(
        `its input is ${formatShape(shape)}, over the limit of ${MOST_INPUT} elements. ` +
          "Export it with a smaller example",
      );
    }
    if (lengthOf(shape[0]) !== lengthOf(inputs[0].shape![0])) {
      throw new InputError(
        `its inputs "${inputs[0].name}" and "${name}" are ${formatShape(inputs[0].shape!)} and ` +
          `${formatShape(shape)}, but each must have the batch as its first axis. Export it ` +
          "with export_params=True, and with the same first axis in all inputs",
      );
    }
    return { name, dtype, shape: perSample(input) };
  });
}

/** The shape of a sample as batches hold it, if free dimensions have this length. */
export function sampleShapeOf(inputs: Input[], freeLength: number): number[] {
  const shapes = inputs.map(({ shape }) => shape.map((length) => length ?? freeLength));
  return shapes.length === 1 ? shapes[0] : [shapes.reduce((sum, it) => sum + elementCount(it), 0)];
}

/** The graph with one input in place of its first ones, which are `inputs`. */
export function withJoinedInputs(graph: Graph, inputs: Input[]): Graph {
  if (inputs.length === 1) return graph;
  const g = new Builder("inputs", graph);
  const x = g.fresh();
  const dtype = inputs.every((it) => it.dtype === inputs[0].dtype) ? inputs[0].dtype : "float32";
  const countOf = ({ shape }: Input, free: string) =>
    shape.reduce<string>(
      (count, n) => g.op("Mul", [count, n === null ? free : [n]]),
      g.nameOf([1]),
    );

  // All free dimensions have one length: the one that makes the inputs add up to the sample.
  const fixed = inputs.every(({ shape }) => isFixed(shape));
  const tried = g.op("Range", [1, MOST_FREE_LENGTH + 1, 1].map((n) => tensor(n, "int64")));
  const totals = inputs.map((input) => countOf(input, tried)).reduce((a, b) => g.add(a, b));
  const fits = g.mask("Equal", totals, g.op("Shape", [x], { start: 1 }));
  const free = g.add(g.op("ArgMax", [fits]), [1]);

  let start = g.nameOf([0]);
  for (const input of inputs) {
    const end = g.add(start, countOf(input, free));
    const part = g.op("Cast", [g.op("Slice", [x, start, end, [1]])], {
      to: TYPE_CODES[input.dtype],
    });
    const lengths = input.shape.map((length) => length === null ? free : [length]);
    g.assign([input.name], "Reshape", [part, g.op("Concat", [[-1], ...lengths], { axis: 0 })]);
    start = end;
  }
  for (const node of graph.nodes) g.push(node);
  const shape = [graph.inputs[0].shape![0], fixed ? sampleShapeOf(inputs, 0)[0] : ""];
  return g.finish({ inputs: [{ name: x, dtype, shape }, ...graph.inputs.slice(inputs.length)] });
}

/** Whether all that reads the first input, past changes of type and layout, rescales it. */
export function scalesInput({ nodes, inputs }: Graph): boolean {
  const consumers = consumersOf(nodes);
  const scales = (name: string): boolean =>
    (consumers.get(name) ?? []).every(({ op, outputs }) =>
      /^(Cast|Identity|Reshape|Flatten|Squeeze|Unsqueeze|Transpose)$/.test(op)
        ? scales(outputs[0])
        : /^(Shape|Div|Mul|Sub|Scaler|Normalizer|\w+Normalization)$/.test(op)
    );
  return scales(inputs[0].name);
}

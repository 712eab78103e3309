/** Turns a graph that was exported for a batch of several samples into one for a single sample. */
import { InputError } from "../../core/errors.ts";
import { elementCount, numbersOf, type Tensor } from "../../core/tensor.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { Builder } from "../builder.ts";
import { describe, HINTS, range, RECURRENT_OPS } from "../graph.ts";
import type { Network } from "../network.ts";
import { BROADCASTING, perSampleValues } from "./any_batch.ts";
import { near, probe, samples, scaleOf, type Trial } from "./probe.ts";

/** Where the batch is in a value: on `axis`, each sample with `run` entries in a row. */
interface Place {
  axis: number;
  run: number;
}

/** Finds the batch in a value by how the value moves when the samples are rotated by one. */
function locate(plain: Tensor, rotated: Tensor, batchSize: number): Place | undefined {
  const [before, after] = [numbersOf(plain), numbersOf(rotated)];
  const scale = scaleOf(before);
  for (const [axis, length] of plain.shape.entries()) {
    for (let run = Math.floor(length / batchSize); run >= 1; run--) {
      if (length % (run * batchSize) !== 0) continue;
      const stride = run * elementCount(plain.shape.slice(axis + 1));
      const moved = after.every((value, i) => {
        const last = Math.floor(i / stride) % batchSize === batchSize - 1;
        return near(value, before[i + (last ? 1 - batchSize : 1) * stride], scale);
      });
      if (moved) return { axis, run };
    }
  }
}

/** The inputs that hold a shape, which a fixed batch size is written into. */
const SHAPE_SLOTS = new Map([["Reshape", 1], ["Expand", 1], ["Resize", 3]]);

export async function forOneSample(
  { graph, shapes }: Network,
  trial: Trial,
  batchSize: number,
): Promise<Graph> {
  const shapeOf = (name: string) => shapes.get(name)![0];
  const { batched, noise } = perSampleValues(graph, shapeOf, batchSize);
  /** Constants and weights that were broadcast to the whole batch, such as a class token. */
  const mayBeCopies = ({ op, inputs }: Node) =>
    BROADCASTING.test(op) || /^(Concat|GatherElements|GatherND|Scatter.*)$/.test(op)
      ? inputs.filter((name) =>
        !batched.has(name) && shapeOf(name).some((n) => n % batchSize === 0)
      )
      : [];
  const affected = graph.nodes.filter((node) =>
    batched.has(node.outputs[0]) &&
    (node.inputs[SHAPE_SLOTS.get(node.op) ?? -1] || mayBeCopies(node).length > 0)
  );
  const ids = range(0, batchSize);
  const batches = [ids, [...ids.slice(1), 0]].map((order) => samples(graph, trial, order));
  const values = [graph.outputs[0].name, ...affected.map(({ outputs }) => outputs[0])];
  const [plain, rotated] = await probe(graph, trial, batches, { values });

  const g = new Builder("one_sample", graph);
  const firstCopy = (name: string, { axis, run }: Place): string => {
    const shape = shapeOf(name);
    const copies = g.reshape(name, shape.toSpliced(axis, 1, -1, batchSize, run));
    const tied = { [HINTS.copies]: Number(Object.hasOwn(trial.weights, name)) };
    const first = g.op("Slice", [copies, [0], [1], [axis + 1]], tied);
    return g.reshape(first, shape.with(axis, shape[axis] / batchSize));
  };
  for (const node of graph.nodes) {
    const [y] = node.outputs;
    if (noise.includes(node)) {
      g.push({ ...node, inputs: [firstCopy(node.inputs[0], { axis: 0, run: 1 })] });
    } else if (RECURRENT_OPS.includes(node.op) && batched.has(y)) {
      // Lengths have the batch as their only axis, and first states as their second.
      const inputs = node.inputs.map((name, slot) => {
        if (slot < 4 || slot > 6 || !name || batched.has(name)) return name;
        const axis = slot === 4 ? 0 : 1;
        return firstCopy(name, { axis, run: shapeOf(name)[axis] / batchSize });
      });
      g.push({ ...node, inputs });
    } else if (affected.includes(node)) {
      const place = locate(plain.values.get(y)!, rotated.values.get(y)!, batchSize);
      if (!place) throw new InputError(`samples are mixed with each other by ${describe(node)}`);
      const shape = shapeOf(y);
      const inputs = node.inputs.map((name, slot) => {
        if (slot === SHAPE_SLOTS.get(node.op)) {
          return g.nameOf(shape.with(place.axis, shape[place.axis] / batchSize));
        }
        if (!mayBeCopies(node).includes(name)) return name;
        // Coordinates have the result's first axes, and other operands its last ones.
        const leading = node.op === "GatherND" && slot === 1;
        const axis = place.axis - (leading ? 0 : shape.length - shapeOf(name).length);
        const summed = node.op === "MatMul" && axis === shapeOf(name).length - 2 + (1 - slot);
        const coordinate = leading && axis === shapeOf(name).length - 1;
        const copied = shapeOf(name)[axis] === shape[place.axis] && !summed && !coordinate;
        return copied ? firstCopy(name, { axis, run: place.run }) : name;
      });
      const { axes: _, ...attributes } = node.attributes;
      g.push({ ...node, inputs, attributes });
    } else g.push(node);
  }
  return g.finish();
}

/** Operators that pick or add elements by index. */
import { elementCount } from "../../../core/tensor.ts";
import { invert, toFront } from "../../autodiff/rules/rule.ts";
import { describe, fromFront, range } from "../../graph.ts";
import { Refusal } from "../../runtime/runtime.ts";
import { constant, type Value, valueOf } from "../emitter.ts";
import type { Lookup } from "../instructions.ts";
import { allocate, slice } from "../view.ts";
import { sliceOf } from "./layout.ts";
import type { Call, Operator, Operators } from "./operator.ts";

/** Gives a function that checks an index into `count` entries, and counts it from the front. */
function indexer({ node, refuse }: Call, count: number): (index: number) => number {
  if (count > 2 ** 24) refuse("on more entries than float32 can count");
  return (index) => {
    if (index >= -count && index < count) return fromFront(index, count);
    throw new Refusal(`${describe(node)}: the index ${index} is outside 0 to ${count - 1}`);
  };
}

/** Gives a function that reads a tuple of indices into these axes, and counts it in row-major order. */
function rowFinder(call: Call, axes: number[]): (memory: Float32Array, at: number) => number {
  const indexers = axes.map((length) => indexer(call, length));
  return (memory, at) => {
    let row = 0;
    for (let k = 0; k < axes.length; k++) row = row * axes[k] + indexers[k](memory[at + k]);
    return row;
  };
}

/** The entries of `table` at each tuple along the last axis of `tuples`. */
function gatherTuples(call: Call, table: Value, tuples: Value): Value {
  const [{ e }, depth] = [call, tuples.shape.at(-1)!];
  const [outer, inner] = [tuples.shape.slice(0, -1), table.shape.slice(depth)];
  const [count, width] = [outer, inner].map(elementCount);
  const [rowOf, target] = [
    rowFinder(call, table.shape.slice(0, depth)),
    allocate([...outer, ...inner]),
  ];
  const run: Lookup["run"] = (memory, [to, from, at]) => {
    for (let i = 0; i < count; i++) {
      const row = from + rowOf(memory, at + i * depth) * width;
      for (let k = 0; k < width; k++) memory[to++] = memory[row + k];
    }
  };
  e.instructions.push({
    kind: "lookup",
    target,
    sources: [e.arranged(table), e.arranged(tuples)],
    run,
  });
  return valueOf(target, table.whole);
}

/** The distance from each row to the next, if there are any and it is always the same. */
function evenStep(rows: number[]): number | undefined {
  const step = rows.length > 1 ? rows[1] - rows[0] : 1;
  return rows.length > 0 && rows.every((row, i) => row === rows[0] + i * step) ? step : undefined;
}

/** The rows of `table`, in the shape of the indices. Evenly spaced ones are a slice. */
function gatherRows(call: Call, table: Value, indices: Value): Value {
  const { e } = call;
  const [rows, ...rest] = table.shape;
  const [shape, width] = [[...indices.shape, ...rest], elementCount(rest)];
  const chosen = [...e.known(indices) ?? []].map(indexer(call, rows));
  const step = evenStep(chosen);
  if (step !== undefined) {
    return e.reshape(sliceOf(e, table, 0, chosen[0], chosen.length, step), shape);
  }
  const known = chosen.length > 0 && table.whole && e.known(table);
  if (!known) return gatherTuples(call, table, e.reshape(indices, [...indices.shape, 1]));
  return constant(
    chosen.flatMap((row) => [...known.subarray(row * width, (row + 1) * width)]),
    shape,
    true,
  );
}

const Gather: Operator = (call) => {
  const { e, x, inputs: [, indices], axis } = call;
  const rows = gatherRows(call, e.transpose(x, toFront(x.shape.length, axis(0))), indices);
  return e.transpose(rows, invert(toFront(rows.shape.length, axis(0), indices.shape.length)));
};

const GatherElements: Operator = (call) => {
  const { e, x, inputs: [, indices], axis, refuse } = call;
  const [along, rank] = [axis(0), x.shape.length];
  if (x.shape.some((n, i) => i !== along && n !== indices.shape[i])) refuse("on part of a tensor");
  const order = [...range(0, rank).toSpliced(along, 1), along];
  const [width, picks] = [x.shape[along], indices.shape[along]];
  const [columnOf, target] = [indexer(call, width), allocate(indices.shape, order)];
  e.instructions.push({
    kind: "lookup",
    target,
    sources: [e.arranged(x, order), e.arranged(indices, order)],
    run(memory, [to, from, at]) {
      for (let i = 0; i < target.block.size; i++) {
        memory[to + i] = memory[from + Math.floor(i / picks) * width + columnOf(memory[at + i])];
      }
    },
  });
  return valueOf(target, x.whole);
};

const GatherND: Operator = (call) => {
  const { x, inputs: [, tuples], int, refuse } = call;
  return int("batch_dims", 0) ? refuse("with batch_dims") : gatherTuples(call, x, tuples);
};

const ScatterND: Operator = (call) => {
  const { e, node, x, inputs: [, tuples, updates], refuse } = call;
  const { reduction = "none" } = node.attributes;
  const adds = reduction === "add";
  if (adds ? x.whole : reduction !== "none") refuse(`with the reduction ${reduction}`);
  const depth = tuples.shape.at(-1)!;
  const [rowOf, target] = [rowFinder(call, x.shape.slice(0, depth)), allocate(x.shape)];
  const [width, count] = [x.shape.slice(depth), tuples.shape.slice(0, -1)].map(elementCount);
  const run: Lookup["run"] = (memory, [to, from, at]) => {
    for (let i = 0; i < count; i++) {
      const row = to + rowOf(memory, at + i * depth) * width;
      for (let k = row; k < row + width; k++) memory[k] = (adds ? memory[k] : 0) + memory[from++];
    }
  };
  e.store(target, x);
  const chosen = depth === 1 ? [...e.known(tuples) ?? []].map(indexer(call, x.shape[0])) : [];
  const step = evenStep(chosen);
  if (step) {
    const rows = slice(target, 0, chosen[0], count, step);
    e.loop(rows, e.formula(e.reshape(updates, rows.shape)), adds ? "add" : undefined);
    return valueOf(target, x.whole);
  }
  e.instructions.push({
    kind: "lookup",
    target,
    sources: [e.arranged(updates), e.arranged(tuples)],
    run,
  });
  return valueOf(target, x.whole);
};

export const INDEXING: Operators = { Gather, GatherElements, GatherND, ScatterND };

/** Operators that pick or add elements by index. */
import { elementCount } from "../../../core/tensor.ts";
import { invert, toFront } from "../../autodiff/rules/rule.ts";
import { describe, fromFront, range } from "../../graph.ts";
import { Refusal } from "../../runtime/runtime.ts";
import { constant, type Value, valueOf } from "../emitter.ts";
import { allocate } from "../view.ts";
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

/** The rows of `table`, in the shape of the indices. */
function gatherRows(call: Call, table: Value, indices: Value): Value {
  const { e } = call;
  const [rows, ...rest] = table.shape;
  const [rowOf, width, count] = [indexer(call, rows), ...[rest, indices.shape].map(elementCount)];
  const shape = [...indices.shape, ...rest];
  const chosen = e.known(indices)?.map(rowOf);
  const step = chosen && count > 1 ? chosen[1] - chosen[0] : 1;
  if (count > 0 && chosen?.every((row, i) => row === chosen[0] + i * step)) {
    return e.reshape(sliceOf(e, table, 0, chosen[0], count, step), shape);
  }
  const known = chosen && table.whole && e.known(table);
  if (known) {
    const picked = [...chosen].flatMap((
      row,
    ) => [...known.subarray(row * width, (row + 1) * width)]);
    return constant(picked, shape, true);
  }
  const target = allocate(shape);
  e.instructions.push({
    kind: "lookup",
    target,
    sources: [e.arranged(table), e.arranged(indices)],
    run(memory, [to, from, at]) {
      for (let i = 0; i < count; i++) {
        const row = from + rowOf(memory[at + i]) * width;
        for (let k = 0; k < width; k++) memory[to++] = memory[row + k];
      }
    },
  });
  return valueOf(target, table.whole);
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

/** Only the form that an embedding's gradient has, which adds whole rows. */
const ScatterND: Operator = (call) => {
  const { e, node, x, inputs: [, indices, updates], refuse } = call;
  if (x.whole || node.attributes.reduction !== "add" || indices.shape.at(-1) !== 1) {
    refuse("that does not add rows");
  }
  const [rowOf, target] = [indexer(call, x.shape[0]), allocate(x.shape)];
  const [width, count] = [x.shape.slice(1), indices.shape].map(elementCount);
  e.store(target, x);
  e.instructions.push({
    kind: "lookup",
    target,
    sources: [e.arranged(updates), e.arranged(indices)],
    run(memory, [to, from, at]) {
      for (let i = 0; i < count; i++) {
        const row = to + rowOf(memory[at + i]) * width;
        for (let k = 0; k < width; k++) memory[row + k] += memory[from++];
      }
    },
  });
  return valueOf(target);
};

export const INDEXING: Operators = { Gather, GatherElements, ScatterND };

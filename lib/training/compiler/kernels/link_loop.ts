/** Chooses the order of a loop's axes and the kernel that runs it. */
import { range } from "../../graph.ts";
import { LANES } from "../contract.ts";
import { isView, largestOf, mapViews } from "../formula.ts";
import type { Loop } from "../instructions.ts";
import { joinAxes, orderOf, sameLayout, slice, type View } from "../view.ts";
import type { Linked, Linker, Runner } from "./linker.ts";
import { type Access, loopKey, loopTable } from "./loop_form.ts";
import { loopKernel, transposeKernel } from "./wasm_loops.ts";

function tableOf(linker: Linker, views: View[]): number[] {
  return loopTable(views[0].shape, views.map((view) => [linker.addressOf(view), view.strides]));
}

function plainLoop(linker: Linker, runner: Runner, { target, formula, combine }: Loop): Linked {
  const operands = [target];
  const numbered = mapViews(formula, (view) => {
    const known = operands.findIndex((it, i) =>
      i > 0 && it.block === view.block && sameLayout(it, view)
    );
    return { operand: known < 0 ? operands.push(view) - 1 : known };
  });
  const joined = joinAxes(operands, orderOf(largestOf(operands)!));
  const views = joined.map((view) =>
    view.shape.length > 0 ? view : { ...view, shape: [1], strides: [1] }
  );
  const accesses = views.map(({ strides }): Access =>
    strides.at(-1) === 1 ? "contiguous" : strides.at(-1) === 0 ? "repeated" : "strided"
  );
  const form = { rank: views[0].shape.length, accesses, formula: numbered, combine };
  const table = tableOf(linker, views);
  return runner.loop?.(form, table) ??
    {
      run: linker.kernel(loopKey(form), () => loopKernel(form)),
      address: linker.table(() => table),
    };
}

/** Blocks go in strips of this many elements, so that each fills a line of the cache. */
const STRIP = 16;

/** Machine code takes only so many axes. */
const MOST_OTHER_AXES = 8;

/** Copies `source`, which is contiguous along the axis `read`, into a target that is along `write`. */
function transposition(
  linker: Linker,
  runner: Runner,
  views: View[],
  [write, read]: number[],
): Linked[] {
  const { shape } = views[0];
  const part = (from: View[], axis: number, [start, end]: number[]) =>
    from.map((view) => slice(view, axis, start, end - start));
  const others = range(0, shape.length).filter((axis) => axis !== read && axis !== write);
  const isWide = runner.transpose && Math.min(shape[read], shape[write]) >= LANES &&
    others.length <= MOST_OTHER_AXES;
  const side = isWide ? LANES : 4;
  const inStrips = (from: View[], strip: number): Linked[] => {
    if (from[0].shape.includes(0)) return [];
    const blocked = from.map(({ shape, strides, ...view }, i) => {
      const axes = [
        ...others.map((axis) => [shape[axis], strides[axis]]),
        [shape[write] / strip, strip * strides[write]],
        [shape[read] / side, side * strides[read]],
        [strip / side, side * strides[write]],
        [1, strides[i === 0 ? read : write]],
      ];
      return { ...view, shape: axes.map(([n]) => n), strides: axes.map(([, stride]) => stride) };
    });
    const [rank, table] = [blocked[0].shape.length, tableOf(linker, blocked)];
    if (isWide) return [runner.transpose!(rank, table)];
    const run = linker.kernel(`transpose ${rank}`, () => transposeKernel(rank));
    return [{ run, address: linker.table(() => table) }];
  };
  const upTo = (axis: number, multiple: number) => shape[axis] - shape[axis] % multiple;
  // The last block of an uneven axis overlaps the one before it.
  const lastBlock = (axis: number) =>
    shape[axis] % side ? [shape[axis] - side, shape[axis]] : [0, 0];
  return [[0, upTo(read, side)], lastBlock(read)].flatMap((span) => {
    const rows = part(views, read, span);
    return [
      ...inStrips(part(rows, write, [0, upTo(write, STRIP)]), STRIP),
      ...inStrips(part(rows, write, [upTo(write, STRIP), upTo(write, side)]), side),
      ...inStrips(part(rows, write, lastBlock(write)), side),
    ];
  });
}

export function linkLoop(linker: Linker, runner: Runner, loop: Loop): Linked[] {
  const { target, formula, combine } = loop;
  if (isView(formula) && !combine) {
    const views = joinAxes([target, formula], orderOf(target));
    const [write, read] = views.map(({ strides }) => strides.indexOf(1));
    const [{ shape }] = views;
    if (read !== write && shape[read] >= 4 && shape[write] >= 4) {
      return transposition(linker, runner, views, [write, read]);
    }
  }
  return [plainLoop(linker, runner, loop)];
}

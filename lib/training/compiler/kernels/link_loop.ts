/** Chooses the order of a loop's axes and the kernel that runs it. */
import { range } from "../../graph.ts";
import { isView, largestOf, mapViews } from "../formula.ts";
import type { Loop } from "../instructions.ts";
import { joinAxes, orderOf, sameLayout, slice, type View } from "../view.ts";
import type { KernelCall, Linked, Linker, Runner } from "./linker.ts";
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

/** Blocks of 4 × 4 go in strips of this many elements, so that each fills a line of the cache. */
const STRIP = 16;

/** Copies `source`, which is contiguous along the axis `read`, into a target that is along `write`. */
function transposition(linker: Linker, views: View[], read: number, write: number): KernelCall[] {
  const { shape } = views[0];
  const part = (from: View[], axis: number, [start, end]: number[]) =>
    from.map((view) => slice(view, axis, start, end - start));
  const others = range(0, shape.length).filter((axis) => axis !== read && axis !== write);
  const inStrips = (from: View[], strip: number): KernelCall[] => {
    if (from[0].shape.includes(0)) return [];
    const blocked = from.map(({ shape, strides, ...view }, i) => {
      const axes = [
        ...others.map((axis) => [shape[axis], strides[axis]]),
        [shape[write] / strip, strip * strides[write]],
        [shape[read] / 4, 4 * strides[read]],
        [strip / 4, 4 * strides[write]],
        [1, strides[i === 0 ? read : write]],
      ];
      return { ...view, shape: axes.map(([n]) => n), strides: axes.map(([, stride]) => stride) };
    });
    const rank = blocked[0].shape.length;
    const run = linker.kernel(`transpose ${rank}`, () => transposeKernel(rank));
    return [{ run, address: linker.table(() => tableOf(linker, blocked)) }];
  };
  const upTo = (axis: number, multiple: number) => shape[axis] - shape[axis] % multiple;
  // The last block of an uneven axis overlaps the one before it.
  const lastBlock = (axis: number) => shape[axis] % 4 ? [shape[axis] - 4, shape[axis]] : [0, 0];
  return [[0, upTo(read, 4)], lastBlock(read)].flatMap((span) => {
    const rows = part(views, read, span);
    return [
      ...inStrips(part(rows, write, [0, upTo(write, STRIP)]), STRIP),
      ...inStrips(part(rows, write, [upTo(write, STRIP), upTo(write, 4)]), 4),
      ...inStrips(part(rows, write, lastBlock(write)), 4),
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
      return transposition(linker, views, read, write);
    }
  }
  return [plainLoop(linker, runner, loop)];
}

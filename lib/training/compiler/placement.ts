/** Gives each block an address, so that blocks which are never alive together share memory. */
import { elementCount } from "../../core/tensor.ts";
import { type Instruction, sourcesOf } from "./instructions.ts";
import { type Block, sameLayout, type View } from "./view.ts";

/** Blocks start on cache lines. */
export function alignedBytes(elements: number): number {
  return Math.ceil(elements / 16) * 64;
}

/** The first and the last instruction that touch each block. */
export type Lifetimes = Map<Block, { first: number; last: number }>;

export function lifetimesOf(instructions: Instruction[]): Lifetimes {
  const lifetimes: Lifetimes = new Map();
  instructions.forEach((instruction, at) => {
    for (const { block } of [instruction.target, ...sourcesOf(instruction)]) {
      lifetimes.set(block, { first: lifetimes.get(block)?.first ?? at, last: at });
    }
  });
  return lifetimes;
}

/** Whether an instruction may write its whole target over a block that it reads for the last time. */
export function canOverwrite(instruction: Instruction, block: Block): boolean {
  const { target } = instruction;
  const readsAlike = (view: View) => view.block !== block || sameLayout(view, target);
  return instruction.kind === "loop" && !instruction.combine && block.size === target.block.size &&
    elementCount(target.shape) === block.size && sourcesOf(instruction).every(readsAlike);
}

/** The free stretches of a memory that has no end, in the order of their addresses. */
class FreeList {
  readonly #gaps = [{ start: 0, end: Infinity }];
  /** The end of the highest stretch that was ever taken. */
  peak = 0;

  take(bytes: number): number {
    const gap = this.#gaps.find(({ start, end }) => end - start >= bytes)!;
    gap.start += bytes;
    this.peak = Math.max(this.peak, gap.start);
    if (gap.start === gap.end) this.#gaps.splice(this.#gaps.indexOf(gap), 1);
    return gap.start - bytes;
  }

  give(start: number, bytes: number): void {
    const at = this.#gaps.findIndex((gap) => gap.start >= start + bytes);
    const [before, after] = [this.#gaps[at - 1], this.#gaps[at]];
    const [joinsBefore, joinsAfter] = [before?.end === start, after.start === start + bytes];
    this.#gaps.splice(at - Number(joinsBefore), Number(joinsBefore) + Number(joinsAfter), {
      start: joinsBefore ? before.start : start,
      end: joinsAfter ? after.end : start + bytes,
    });
  }
}

/** Where the blocks that last only for a step lie, in bytes from the start of a stretch of `bytes`. */
export interface Placement {
  offsets: Map<Block, number>;
  bytes: number;
}

/** `inputs` are written before the first instruction. */
export function place(instructions: Instruction[], inputs: Block[]): Placement {
  const [lifetimes, free, offsets] = [lifetimesOf(instructions), new FreeList(), new Map()];
  const isTemporary = (block: Block) => !block.data && block.address === undefined;
  for (const block of inputs) offsets.set(block, free.take(alignedBytes(block.size)));
  instructions.forEach((instruction, at) => {
    const { block } = instruction.target;
    const touched = [block, ...sourcesOf(instruction).map((view) => view.block)];
    const ending = new Set(
      touched.filter((it) => isTemporary(it) && lifetimes.get(it)!.last === at),
    );
    if (isTemporary(block) && !offsets.has(block)) {
      const reused = ending.values().find((it) => it !== block && canOverwrite(instruction, it));
      offsets.set(block, reused ? offsets.get(reused) : free.take(alignedBytes(block.size)));
      if (reused) ending.delete(reused);
    }
    for (const it of ending) {
      if (it.size > 0 && offsets.has(it)) free.give(offsets.get(it), alignedBytes(it.size));
    }
  });
  return { offsets, bytes: free.peak };
}

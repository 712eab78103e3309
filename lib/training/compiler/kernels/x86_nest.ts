/** The machine code that walks through a loop's table, along all axes but the innermost. */
import { range } from "../../graph.ts";
import { operandWord } from "./loop_form.ts";
import { gp, RAX, RBP, RBX, RSP } from "./x86.ts";
import { entryWord, MEMORY } from "./x86_list.ts";

/** The registers that say where each operand's row starts. */
export const POINTERS = [RBX, RBP, ...range(8, 16)];

/** The counts of the outer loops lie below the stack pointer, where 128 bytes are free to use. */
export const MOST_RANK = 16;

/** Runs `row` for each row of the table that starts the entry. It may change `RAX`. */
export function nest(rank: number, operands: number, row: number[]): number[] {
  const pointers = POINTERS.slice(0, operands);
  const loops = range(0, rank - 1).reduceRight((inner, axis) => {
    const done = { base: RSP, offset: -8 * (axis + 1) };
    const advance = pointers.flatMap((pointer, i) => [
      ...gp.loadSigned(RAX, entryWord(operandWord(rank, i) + 1 + axis)),
      ...gp.add(pointer, RAX),
    ]);
    const count = [gp.load(RAX, done), gp.addNumber(RAX, 1), gp.store(RAX, done)].flat();
    const compare = gp.compare32(RAX, entryWord(axis));
    const start = [...gp.set(RAX, 0n), ...gp.store(RAX, done)];
    return [...start, ...gp.repeatWhileBelow([inner, advance, count, compare].flat())];
  }, row);
  const setup = pointers.flatMap((pointer, i) => [
    ...gp.load32(pointer, entryWord(operandWord(rank, i))),
    ...gp.add(pointer, MEMORY),
  ]);
  return [...setup, ...loops];
}

/**
 * What a loop's kernel is made from. Lengths, addresses and strides come from a table, so that one
 * kernel serves all layers and batch sizes of its form.
 */
import type { Combine } from "../instructions.ts";
import { type KernelFormula, keyOf } from "./flat_formula.ts";

/** How an operand moves along the innermost axis. */
export type Access = "contiguous" | "repeated" | "strided";

/** All that decides a loop's kernel. Operand 0 is the target. */
export interface LoopForm {
  rank: number;
  accesses: Access[];
  formula: KernelFormula;
  combine?: Combine;
}

export function loopKey({ rank, accesses, formula, combine }: LoopForm): string {
  return `${rank} ${accesses} ${combine} ${keyOf(formula)}`;
}

/**
 * A kernel's table has the length of each axis. Then, for each operand, it has the address and a
 * distance in bytes for each axis. For the innermost axis that is the stride. For any other it is
 * what remains of the stride once the loop inside it has run.
 */
export function loopTable(
  shape: number[],
  operands: [address: number, strides: number[]][],
): number[] {
  const last = shape.length - 1;
  const remainder = (strides: number[], axis: number) =>
    strides[axis] - (axis + 1 < last ? shape[axis + 1] * strides[axis + 1] : 0);
  return [
    ...shape,
    ...operands.flatMap(([address, strides]) => [
      address,
      ...shape.map((_, axis) => 4 * remainder(strides, axis)),
    ]),
  ];
}

/** The place in a table of an operand's address. Its distances follow. */
export function operandWord(rank: number, operand: number): number {
  return rank + operand * (rank + 1);
}

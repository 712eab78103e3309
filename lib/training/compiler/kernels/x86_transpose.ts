/** Transposition as AVX-512 machine code. It reads and writes whole lines of the cache. */
import { range } from "../../graph.ts";
import { LANES } from "../contract.ts";
import { operandWord } from "./loop_form.ts";
import { avx512, gp, RAX, RDX, VECTOR } from "./x86.ts";
import { entryWord, nextEntry } from "./x86_list.ts";
import { nest, POINTERS } from "./x86_nest.ts";

/** The lanes that interleave the first halves of two vectors, and then their second halves. */
const INTERLEAVED = range(0, LANES).flatMap((lane) => [lane, LANES + lane]);

/** The words of a transposition's entry. */
export function transposeWords(table: number[]): number[] {
  return [...table, ...INTERLEAVED];
}

/** As the Wasm `transposeKernel`, for blocks of 16 × 16. */
export function transposeCode(rank: number): number[] {
  const tableWords = operandWord(rank, 2);
  const rows = range(0, LANES);
  const move = (way: "load" | "store", operand: number): number[] => [
    ...gp.set(RAX, 0n),
    ...gp.loadSigned(RDX, entryWord(operandWord(rank, operand) + rank)),
    ...rows.flatMap((row) => [
      ...avx512(VECTOR[way], row, 0, { base: POINTERS[operand], index: RAX }, LANES),
      ...gp.add(RAX, RDX),
    ]),
  ];
  /** Interleaving row i with row i + 8, four times over, is a transposition. */
  const interleave = (from: number, to: number): number[] =>
    rows.flatMap((row) => [
      ...avx512(VECTOR.load, to + row, 0, entryWord(tableWords + LANES * (row % 2)), LANES),
      ...avx512(VECTOR.pick, to + row, from + (row >> 1), from + (row >> 1) + LANES / 2, LANES),
    ]);
  const twice = [...interleave(0, LANES), ...interleave(LANES, 0)];
  const block = [move("load", 1), twice, twice, move("store", 0)].flat();
  return [...nest(rank, 2, block), ...nextEntry(tableWords + INTERLEAVED.length)];
}

/**
 * Tiles of a product as x86-64 machine code. No library offers a product that reads through lists
 * of offsets, so Covey writes these few loops itself.
 */
import { range } from "../../graph.ts";
import { TILE_WORDS, type TileForm } from "./tile_form.ts";
import { type Address, avx2, avx512, gp, loadMask, type Opcode, VECTOR } from "./x86.ts";
import { RAX, RBP, RBX, RCX, RDX } from "./x86.ts";
import type { InstructionSet } from "./x86_features.ts";
import { entryWord, MEMORY, nextEntry } from "./x86_list.ts";

const [LEFT_OFFSET, RIGHT_OFFSET, TERM, TERMS_END] = [RAX, RBX, RCX, RDX];
const [TARGET, RIGHT, ROW] = [RBP, 14, 15];
/** The start of each row in the left operand. */
const LEFTS = range(8, 14);

const word = (name: typeof TILE_WORDS[number]): Address => entryWord(TILE_WORDS.indexOf(name));

/** Sets a register to the place in memory that a word of the entry names. */
function pointer(register: number, name: typeof TILE_WORDS[number]): number[] {
  return [...gp.load32(register, word(name)), ...gp.add(register, MEMORY)];
}

/** The sums of a tile take 24 of AVX-512's 32 registers, or 12 of AVX2's 16. */
export function largestTile(
  set: InstructionSet,
  columns: number,
): Pick<TileForm, "rows" | "lanes" | "vectors"> {
  const wide = set === "avx512";
  return { rows: LEFTS.length, lanes: wide && columns > 8 ? 16 : 8, vectors: wide ? 4 : 2 };
}

export function tileCode(set: InstructionSet, form: TileForm): number[] {
  const { rows, lanes, vectors, partial, accumulate } = form;
  const wide = set === "avx512";
  const vector = (
    opcode: Opcode,
    a: number,
    b: number,
    c: number | Address,
  ) => wide ? avx512(opcode, a, b, c, lanes) : avx2(opcode, a, b, c);
  // After the sums come the right factors and the left one. Once a tile is summed, they are free.
  const sum = (i: number, j: number) => i * vectors + j;
  const rightFactor = (j: number) => rows * vectors + j;
  const leftFactor = rightFactor(vectors);
  const [scale, old, mask] = [leftFactor, rightFactor(0), leftFactor + 1];
  const each = (count: number, code: (i: number) => number[][]) =>
    range(0, count).flatMap(code).flat();

  const move = (way: "load" | "store", register: number, j: number, place: Address): number[] => {
    const at = { ...place, offset: 4 * lanes * j };
    if (!partial || j < vectors - 1) return vector(VECTOR[way], register, 0, at);
    if (wide) return avx512(VECTOR[way], register, 0, at, lanes, 1);
    return avx2(way === "load" ? VECTOR.maskedLoad : VECTOR.maskedStore, register, mask, at);
  };
  const addTerm = [
    gp.loadSigned(LEFT_OFFSET, { base: TERM }),
    gp.loadSigned(RIGHT_OFFSET, { base: TERM, offset: 4 }),
    each(vectors, (j) => [move("load", rightFactor(j), j, { base: RIGHT, index: RIGHT_OFFSET })]),
    each(rows, (i) => [
      vector(VECTOR.broadcast, leftFactor, 0, { base: LEFTS[i], index: LEFT_OFFSET }),
      each(vectors, (j) => [vector(VECTOR.mulAdd, sum(i, j), leftFactor, rightFactor(j))]),
    ]),
    gp.addNumber(TERM, 8),
    gp.compare(TERM, TERMS_END),
  ].flat();
  const store = (i: number, j: number): number[][] => {
    const place = { base: TARGET, index: RAX };
    return [
      accumulate ? move("load", old, j, place) : [],
      vector(accumulate ? VECTOR.mulAdd : VECTOR.mul, old, sum(i, j), scale),
      move("store", old, j, place),
    ];
  };
  const eachResult = (code: (i: number, j: number) => number[][]) =>
    each(rows, (i) => [
      gp.loadSigned(RAX, { base: ROW, offset: 8 * i + 4 }),
      each(vectors, (j) => code(i, j)),
    ]);
  const tile = [
    // Weights that a gradient is added to are seldom in the cache. They load while the tile is summed.
    accumulate
      ? eachResult((_, j) => [gp.prefetch({ base: TARGET, index: RAX, offset: 4 * lanes * j })])
      : [],
    pointer(RAX, "left"),
    each(
      rows,
      (i) => [gp.loadSigned(LEFTS[i], { base: ROW, offset: 8 * i }), gp.add(LEFTS[i], RAX)],
    ),
    each(rows * vectors, (k) => [vector(VECTOR.xor, k, k, k)]),
    pointer(TERM, "terms"),
    gp.repeatWhileBelow(addTerm),
    pointer(RAX, "scale"),
    vector(VECTOR.broadcast, scale, 0, { base: RAX }),
    eachResult(store),
    gp.addNumber(ROW, 8 * rows),
    pointer(RAX, "rowsEnd"),
    gp.compare(ROW, RAX),
  ].flat();
  const setMask = wide
    ? loadMask(word("maskBits"))
    : [...pointer(RAX, "maskAddress"), ...avx2(VECTOR.load, mask, 0, { base: RAX })];
  return [
    setMask,
    [pointer(RIGHT, "right"), pointer(TARGET, "target"), pointer(ROW, "rows")].flat(),
    pointer(TERMS_END, "termsEnd"),
    gp.repeatWhileBelow(tile),
    nextEntry(TILE_WORDS.length),
  ].flat();
}

/**
 * Tiles of a product as x86-64 machine code, whose vectors are two or four times as wide as Wasm's.
 * No library offers a product that reads through lists of offsets, so Covey writes these few loops.
 *
 * One call runs a whole list of tiles. Each entry of the list starts with the address of its code,
 * which ends by jumping to that of the next. The last entry's code returns to the caller.
 */
import { range } from "../../graph.ts";
import { ExecutableMemory, preferHugePages, threadFunctions } from "./libc.ts";
import { formKey, type Tile, TILE_WORDS, type TileForm, type TileRunner } from "./link_product.ts";
import type { Linker } from "./linker.ts";
import type { InstructionSet } from "./x86_features.ts";
import { inThreads, UNPACK_ARGUMENTS } from "./x86_threads.ts";
import { type Address, avx2, avx512, gp, loadMask, VECTOR } from "./x86.ts";
import { RAX, RBP, RBX, RCX, RDI, RDX, RSI } from "./x86.ts";

/** The two arguments: the start of the Wasm memory, and the address of the present entry. */
const [MEMORY, ENTRY] = [RDI, RSI];
const [LEFT_OFFSET, RIGHT_OFFSET, TERM, TERMS_END] = [RAX, RBX, RCX, RDX];
const [TARGET, RIGHT, ROW] = [RBP, 14, 15];
/** The start of each row in the left operand. */
const LEFTS = range(8, 14);
/** The registers that a function must leave as it found them. */
const SAVED = [RBX, RBP, 12, 13, 14, 15];

/** Threads start one after another, and the loops between the products stay on one. */
const MOST_THREADS = 8;

const ENTRY_WORDS = 2 + TILE_WORDS.length;

const word = (name: typeof TILE_WORDS[number]): Address => (
  { base: ENTRY, offset: 4 * (2 + TILE_WORDS.indexOf(name)) }
);

/** Sets a register to the place in memory that a word of the entry names. */
function pointer(register: number, name: typeof TILE_WORDS[number]): number[] {
  return [...gp.load32(register, word(name)), ...gp.add(register, MEMORY)];
}

const ENTER = [SAVED.flatMap(gp.push), gp.add(ENTRY, MEMORY), gp.jumpThrough({ base: ENTRY })]
  .flat();
const LEAVE = [SAVED.toReversed().flatMap(gp.pop), gp.finish].flat();

function tileCode(set: InstructionSet, form: TileForm): number[] {
  const { rows, lanes, vectors, partial, accumulate } = form;
  const wide = set === "avx512";
  const vector = (
    opcode: typeof VECTOR[keyof typeof VECTOR],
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
    if (wide) return avx512(VECTOR[way], register, 0, at, lanes, true);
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
  const tile = [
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
    each(rows, (i) => [
      gp.loadSigned(RAX, { base: ROW, offset: 8 * i + 4 }),
      each(vectors, (j) => store(i, j)),
    ]),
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
    gp.addNumber(ENTRY, 4 * ENTRY_WORDS),
    gp.jumpThrough({ base: ENTRY }),
  ].flat();
}

/** Throws if the system does not let a program run code that it has written. */
export function x86Tiles(set: InstructionSet): TileRunner {
  const code = new ExecutableMemory();
  const enter = code.asFunction(code.addressOf("enter", () => ENTER));
  const threads = threadFunctions();
  const halves = (address: bigint) => [...new Int32Array(BigUint64Array.of(address).buffer)];
  const listOf = (linker: Linker, tiles: Tile[]): number =>
    linker.table(() => [
      ...tiles.flatMap(({ form, words }) => [
        ...halves(code.addressOf(formKey(form), () => tileCode(set, form))),
        ...TILE_WORDS.map((name) => words[name]),
      ]),
      ...halves(code.addressOf("leave", () => LEAVE)),
    ]);
  const enterAll = (count: number) => {
    const run = code.addressOf("thread", () => [...UNPACK_ARGUMENTS, ...ENTER]);
    const write = () => inThreads(count, { run, ...threads! });
    return code.asFunction(code.addressOf(`${count} threads`, write));
  };
  return {
    mostThreads: threads ? MOST_THREADS : 1,
    largest: (columns) => ({
      rows: LEFTS.length,
      lanes: set === "avx512" && columns > 8 ? 16 : 8,
      vectors: set === "avx512" ? 4 : 2,
    }),
    link(linker, shares) {
      const lists = shares.map((tiles) => listOf(linker, tiles));
      const [run, address] = lists.length === 1
        ? [enter, lists[0]]
        : [enterAll(lists.length), linker.table(() => lists)];
      return [{ run: (at) => run(linker.memory.buffer, at), address }];
    },
    onLargeMemory: preferHugePages,
    close: () => code.close(),
  };
}

/**
 * Machine code that runs several lists of tiles at once, each on a thread of its own. It starts and
 * joins the threads itself, since a worker that was stopped between the two would free their memory.
 */
import { range } from "../../graph.ts";
import { gp, RAX, RCX, RDI, RDX, RSI, RSP } from "./x86.ts";

/** The addresses of the code that `inThreads` calls. */
export interface Callees {
  /** A function that starts with `UNPACK_ARGUMENTS`, and runs one list. */
  run: bigint;
  pthread_create: bigint;
  pthread_join: bigint;
}

/** A thread takes one argument, so the two of a list come in memory. */
export const UNPACK_ARGUMENTS = [
  ...gp.load(RSI, { base: RDI, offset: 8 }),
  ...gp.load(RDI, { base: RDI }),
];

/** The stack holds for each list its two arguments, its thread, and 8 bytes that keep the alignment. */
const FRAME_BYTES = 32;

/**
 * A function of the Wasm memory and the address of a table that has the addresses of `count` lists.
 * The first list runs on the calling thread, and so does any whose thread cannot be started.
 */
export function inThreads(count: number, { run, pthread_create, pthread_join }: Callees): number[] {
  const frame = (i: number, field = 0) => ({ base: RSP, offset: FRAME_BYTES * i + 8 * field });
  const call = (address: bigint) => [...gp.set(RAX, address), ...gp.call(RAX)];
  const runHere = (i: number) => [...gp.addressOf(RDI, frame(i)), ...call(run)];
  const fill = (i: number) => [
    gp.load32(RAX, { base: RDI, index: RSI, offset: 4 * i }),
    gp.store(RDI, frame(i, 0)),
    gp.store(RAX, frame(i, 1)),
  ];
  const start = (i: number) => [
    [gp.addressOf(RDI, frame(i, 2)), gp.set(RSI, 0n), gp.set(RDX, run)].flat(),
    gp.addressOf(RCX, frame(i)),
    call(pthread_create),
    gp.load32(RAX, RAX),
    gp.unlessZero(RAX, [...runHere(i), ...gp.set(RAX, 0n), ...gp.store(RAX, frame(i, 2))]),
  ];
  const join = (i: number) => [
    gp.load(RDI, frame(i, 2)),
    gp.unlessZero(RDI, [...gp.set(RSI, 0n), ...call(pthread_join)]),
  ];
  // With the address to return to, this leaves the stack at a multiple of 16 bytes.
  const bytes = FRAME_BYTES * count + 8;
  return [
    gp.addNumber(RSP, -bytes),
    ...range(0, count).flatMap(fill),
    ...range(1, count).flatMap(start),
    runHere(0),
    ...range(1, count).flatMap(join),
    gp.addNumber(RSP, bytes),
    gp.finish,
  ].flat();
}

/**
 * One call into machine code runs a whole list of tiles and loops. Each entry of the list starts with
 * the address of its code, which ends by jumping to that of the next. The last one's code is `LEAVE`.
 */
import { type Address, gp, RBP, RBX, RDI, RSI } from "./x86.ts";

/** The two arguments: the start of the Wasm memory, and the address of the present entry. */
export const [MEMORY, ENTRY] = [RDI, RSI];

/** The registers that a function must leave as it found them. */
const SAVED = [RBX, RBP, 12, 13, 14, 15];

export const ENTER = [
  SAVED.flatMap(gp.push),
  gp.add(ENTRY, MEMORY),
  gp.jumpThrough({ base: ENTRY }),
].flat();
export const LEAVE = [SAVED.toReversed().flatMap(gp.pop), gp.finish].flat();

/** An entry, as 32-bit words. */
export function entryOf(code: bigint, words: number[] = []): number[] {
  return [...new Int32Array(BigUint64Array.of(code).buffer), ...words];
}

/** One of the present entry's words. */
export function entryWord(index: number): Address {
  return { base: ENTRY, offset: 8 + 4 * index };
}

/** Goes on after an entry that has this many words. */
export function nextEntry(words: number): number[] {
  return [...gp.addNumber(ENTRY, 8 + 4 * words), ...gp.jumpThrough({ base: ENTRY })];
}

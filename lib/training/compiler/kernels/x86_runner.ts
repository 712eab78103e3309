/** Runs tiles and loops as x86-64 machine code, whose vectors are two or four times as wide as Wasm's. */
import { ExecutableMemory, preferHugePages, threadFunctions } from "./libc.ts";
import type { Entries, Linker, Runner } from "./linker.ts";
import { loopKey } from "./loop_form.ts";
import { type Tile, TILE_WORDS, tileKey } from "./tile_form.ts";
import type { InstructionSet } from "./x86_features.ts";
import { ENTER, entryOf, LEAVE } from "./x86_list.ts";
import { loopCode, loopWords } from "./x86_loops.ts";
import { inThreads, UNPACK_ARGUMENTS } from "./x86_threads.ts";
import { largestTile, tileCode } from "./x86_tiles.ts";
import { transposeCode, transposeWords } from "./x86_transpose.ts";

/** Threads start one after another, and the loops between the products stay on one. */
const MOST_THREADS = 8;

/** Throws if the system does not let a program run code that it has written. */
export function x86Runner(set: InstructionSet): Runner {
  const code = new ExecutableMemory();
  const enter = code.asFunction(code.addressOf("enter", () => ENTER));
  const threads = threadFunctions();
  const loops = new Map<string, number[] | undefined>();
  const listOf = (linker: Linker, { entries }: Entries): number =>
    linker.table(() => entries.concat(entryOf(code.addressOf("leave", () => LEAVE))));
  const entriesOf = (tiles: Tile[]): Entries => ({
    entries: tiles.flatMap(({ form, words }) =>
      entryOf(
        code.addressOf(tileKey(form), () => tileCode(set, form)),
        TILE_WORDS.map((name) => words[name]),
      )
    ),
  });
  return {
    mostThreads: threads ? MOST_THREADS : 1,
    largestTile: (columns) => largestTile(set, columns),
    tiles(linker, shares) {
      if (shares.length === 1) return shares.map(entriesOf);
      const run = code.addressOf("thread", () => [...UNPACK_ARGUMENTS, ...ENTER]);
      const write = () => inThreads(shares.length, { run, ...threads! });
      const enterAll = code.asFunction(code.addressOf(`${shares.length} threads`, write));
      const lists = shares.map((tiles) => listOf(linker, entriesOf(tiles)));
      return [{
        run: (at) => enterAll(linker.memory.buffer, at),
        address: linker.table(() => lists),
      }];
    },
    loop(form, table) {
      const key = loopKey(form);
      if (set === "avx512" && !loops.has(key)) loops.set(key, loopCode(form));
      const written = loops.get(key);
      return written &&
        { entries: entryOf(code.addressOf(key, () => written), loopWords(form, table)) };
    },
    transpose: set !== "avx512" ? undefined : (rank, table) => ({
      entries: entryOf(
        code.addressOf(`transpose ${rank}`, () => transposeCode(rank)),
        transposeWords(table),
      ),
    }),
    callOf: (linker, entries) => (
      { run: (at) => enter(linker.memory.buffer, at), address: listOf(linker, entries) }
    ),
    onLargeMemory: preferHugePages,
    close: () => code.close(),
  };
}

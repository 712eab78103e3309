/** Tiles of a product in Wasm, which runs on any processor but has vectors of only four elements. */
import { range } from "../../graph.ts";
import type { Runner } from "./linker.ts";
import { TILE_WORDS, type TileForm, tileKey } from "./tile_form.ts";
import { type Code, doWhile, i32, v128, WasmFunction } from "./wasm.ts";

function tileKernel({ rows, vectors, partial, accumulate }: TileForm): WebAssembly.Module {
  const fn = new WasmFunction();
  const word = (name: typeof TILE_WORDS[number]) => fn.word(TILE_WORDS.indexOf(name));
  const [row, term, termsEnd, right, offset, address] = range(0, 6).map(() => fn.integer());
  const lefts = range(0, rows).map(() => fn.integer());
  const sums = lefts.map(() => range(0, vectors).map(() => fn.vector()));
  const [factor, ...factors] = range(0, 1 + vectors).map(() => fn.vector());

  const addTerm = [
    offset.set(i32.load(term.get)),
    address.set(i32.add(right.get, i32.load(term.get, 4))),
    factors.map((it, j) => it.set(v128.load(address.get, 16 * j))),
    lefts.map((left, i) => [
      factor.set(v128.loadSplat(i32.add(left.get, offset.get))),
      sums[i].map((sum, j) => sum.set(v128.mulAdd(factor.get, factors[j].get, sum.get))),
    ]),
    term.set(i32.add(term.get, i32.of(8))),
  ];
  const store = (sum: Code, j: number): Code => {
    const old = v128.load(address.get, 16 * j);
    const result = accumulate ? v128.mulAdd(sum, factor.get, old) : v128.mul(sum, factor.get);
    const masked = partial && j === vectors - 1;
    const value = masked ? v128.bitselect(result, old, v128.load(word("maskAddress"))) : result;
    return v128.store(address.get, value, 16 * j);
  };
  const tile = [
    lefts.map((left, i) => left.set(i32.add(word("left"), i32.load(row.get, 8 * i)))),
    sums.flat().map((sum) => sum.set(v128.of(0))),
    term.set(word("terms")),
    doWhile(addTerm, i32.below(term.get, termsEnd.get)),
    factor.set(v128.loadSplat(word("scale"))),
    sums.map((ofRow, i) => [
      address.set(i32.add(word("target"), i32.load(row.get, 8 * i + 4))),
      ofRow.map((sum, j) => store(sum.get, j)),
    ]),
    row.set(i32.add(row.get, i32.of(8 * rows))),
  ];
  return fn.finish([
    [row.set(word("rows")), termsEnd.set(word("termsEnd")), right.set(word("right"))],
    doWhile(tile, i32.below(row.get, word("rowsEnd"))),
  ]);
}

export const WASM_RUNNER: Runner = {
  mostThreads: 1,
  largestTile: () => ({ rows: 3, lanes: 4, vectors: 3 }),
  tiles: (linker, [tiles]) =>
    tiles.map(({ form, words }) => ({
      run: linker.kernel(tileKey(form), () => tileKernel(form)),
      address: linker.table(() => TILE_WORDS.map((name) => words[name])),
    })),
};

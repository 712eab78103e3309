/**
 * Cuts a product into tiles whose sums fit in the processor's registers.
 *
 * A tile finds its rows and its terms through lists of offsets, so a convolution needs no unfolded
 * copy of its image. Every result is summed term by term with fused multiply-adds, in parts whose
 * lengths depend only on the product. The bytes are therefore the same for any width of vector.
 */
import { elementCount } from "../../../core/tensor.ts";
import { range } from "../../graph.ts";
import type { Product } from "../instructions.ts";
import { offsetsOf, type View } from "../view.ts";
import type { Call, Linker } from "./linker.ts";

/** All that decides a tile's kernel. */
export interface TileForm {
  /** With 0, the kernel only copies each term's vectors to `target`, one after another. */
  rows: number;
  /** The elements in a vector, and the vectors in a row. */
  lanes: number;
  vectors: number;
  /** Whether the last vector is only partly used. */
  partial: boolean;
  accumulate: boolean;
}

/**
 * The entries of a tile's table. The kernel repeats the tile until `rows` reaches `rowsEnd`. Each
 * row is a pair of offsets in bytes, into `left` and `target`, and each term a pair into `left` and
 * `right`. `maskBits` and the vector at `maskAddress` both say which lanes of the last vector count.
 */
export const TILE_WORDS = [
  ...["left", "right", "target", "scale", "rows", "rowsEnd", "terms", "termsEnd"] as const,
  ...["maskBits", "maskAddress"] as const,
];

export interface Tile {
  form: TileForm;
  words: Record<typeof TILE_WORDS[number], number>;
}

/** One way to run tiles. */
export interface TileRunner {
  /** Whether it has the kernel for 0 rows. */
  packs: boolean;
  /** The largest tile for a product with this many columns. */
  largest(columns: number): Pick<TileForm, "rows" | "lanes" | "vectors">;
  mostThreads: number;
  /** `shares` has a list for each thread. The calls end when all lists have run. */
  link(linker: Linker, shares: Tile[][]): Call[];
  /** Frees what the runner holds. Its calls must not run afterwards. */
  close(): void;
}

/** One of `count` threads. */
interface Share {
  index: number;
  count: number;
}

/** The elements of `right` that a pass through the rows reads, which should stay in the cache. */
const PANEL_ELEMENTS = 8192;

/** With this many rows, it pays to first copy a scattered panel into one stretch of memory. */
const LEAST_PACKED_ROWS = 24;

const MOST_LANES = 16;

/** Splits `total` into the fewest parts of at most `most`, as evenly as possible. */
function evenParts(total: number, most: number): number[] {
  const count = Math.ceil(total / most);
  return range(0, count).map((i) => Math.floor(total / count) + Number(i < total % count));
}

function offsetsAlong(axes: number[], { shape, strides }: View): Int32Array {
  const pick = (values: number[]) => axes.map((axis) => values[axis]);
  return offsetsOf({ offset: 0, shape: pick(shape), strides: pick(strides).map((it) => 4 * it) });
}

/** The address of a list with a pair for each point of the axes: its offset in `a`, and `second`. */
function pairList(linker: Linker, axes: number[], a: View, key: string, second: () => Int32Array) {
  return linker.table(() => {
    const [firsts, seconds] = [offsetsAlong(axes, a), second()];
    const pairs = new Int32Array(2 * firsts.length);
    for (let i = 0; i < firsts.length; i++) {
      pairs[2 * i] = firsts[i];
      pairs[2 * i + 1] = seconds[i];
    }
    return pairs;
  }, `${axes.map((axis) => `${a.shape[axis]} ${a.strides[axis]}`)} ${key}`);
}

/** A product's axes other than the last, by their part in it. */
function axesOf({ target, right }: Product): Record<"terms" | "rows" | "stack", number[]> {
  const { terms = [], rows = [], stack = [] } = Object.groupBy(
    range(0, target.shape.length - 1),
    (axis) => target.strides[axis] === 0 ? "terms" : right.strides[axis] === 0 ? "rows" : "stack",
  );
  return { terms, rows, stack };
}

/** The part of `total` things that is one thread's, as its start and its end. */
function partOf(total: number, { index, count }: Share): number[] {
  return [index, index + 1].map((i) => Math.floor(total * i / count));
}

/** Threads share a product by its results, so no sum changes its order. */
function* tilesOf(
  linker: Linker,
  runner: TileRunner,
  product: Product,
  share: Share,
): Generator<Tile> {
  const { target, left, right } = product;
  const [axes, columns] = [axesOf(product), target.shape.at(-1)!];
  const [rowCount, termCount] = [axes.rows, axes.terms]
    .map((list) => elementCount(list.map((axis) => target.shape[axis])));
  const { lanes, ...most } = runner.largest(columns);
  const widths = evenParts(Math.ceil(columns / lanes), most.vectors);
  const byColumns = widths.length % share.count === 0 || widths.length > 4 * share.count;
  const [firstPanel, panelsEnd] = byColumns ? partOf(widths.length, share) : [0, widths.length];
  const [firstRow, rowsEnd] = byColumns ? [0, rowCount] : partOf(rowCount, share);
  const heights = Map.groupBy(evenParts(rowsEnd - firstRow, most.rows), (rows) => rows);
  const panelWidth = MOST_LANES * Math.min(Math.ceil(columns / MOST_LANES), 4);
  const depths = evenParts(termCount, Math.floor(PANEL_ELEMENTS / panelWidth));
  const packs = runner.packs && rowsEnd - firstRow >= LEAST_PACKED_ROWS && termCount > 16 &&
    Math.abs(right.strides[axes.terms.at(-1)!]) > 2 * panelWidth;

  const listIn = (list: number[], view: View) => {
    const key = `${list.map((axis) => view.strides[axis])}`;
    return pairList(linker, list, left, key, () => offsetsAlong(list, view));
  };
  const [rowList, termList] = [listIn(axes.rows, target), listIn(axes.terms, right)];
  const packedList = (width: number) =>
    pairList(
      linker,
      axes.terms,
      left,
      `packed ${width} ${depths[0]}`,
      () => Int32Array.from(depths.flatMap((depth) => range(0, depth)), (i) => 4 * width * i),
    );
  const packedLists = new Map(
    packs ? [...new Set(widths)].map((n) => [n, packedList(n * lanes)]) : [],
  );
  const panel = linker.table(() => new Int32Array(PANEL_ELEMENTS), `panel ${share.index}`);
  const masks = linker.table(
    () => range(-MOST_LANES, MOST_LANES).map((i) => -Number(i < 0)),
    "masks",
  );
  const scale = linker.addressOf(product.scale);
  const [lefts, rights, targets] = [left, right, target].map((view) => {
    const address = linker.addressOf(view);
    return Array.from(offsetsAlong(axes.stack, view), (offset) => address + offset);
  });

  /** The tiles that add `depth` terms, from `term` on, to `vectors` vectors from `column` on. */
  function* panelTiles(
    matrix: number,
    term: number,
    depth: number,
    column: number,
    vectors: number,
  ) {
    const used = Math.min(columns - column - (vectors - 1) * lanes, lanes);
    const form = {
      lanes,
      vectors,
      partial: used < lanes,
      accumulate: product.accumulate || term > 0,
    };
    const termsIn = (list: number) => ({
      terms: list + 8 * term,
      termsEnd: list + 8 * (term + depth),
    });
    let words: Tile["words"] = {
      left: lefts[matrix],
      right: rights[matrix] + 4 * column,
      target: targets[matrix] + 4 * column,
      scale,
      rows: rowList,
      rowsEnd: rowList + 8 * firstRow,
      ...termsIn(termList),
      maskBits: 2 ** used - 1,
      maskAddress: masks + 4 * (MOST_LANES - used),
    };
    if (packs) {
      yield { form: { ...form, rows: 0, accumulate: false }, words: { ...words, target: panel } };
      words = { ...words, ...termsIn(packedLists.get(vectors)!), right: panel };
    }
    for (const [rows, { length }] of heights) {
      words = { ...words, rows: words.rowsEnd, rowsEnd: words.rowsEnd + 8 * rows * length };
      yield { form: { ...form, rows }, words };
    }
  }

  for (let matrix = 0; matrix < targets.length; matrix++) {
    for (let [i, term] = [0, 0]; i < depths.length; term += depths[i++]) {
      for (let [j, column] = [0, 0]; j < widths.length; column += widths[j++] * lanes) {
        if (j < firstPanel || j >= panelsEnd) continue;
        yield* panelTiles(matrix, term, depths[i], column, widths[j]);
      }
    }
  }
}

/** The calls that run products, none of which touches the results of another. */
export function linkProducts(
  linker: Linker,
  runner: TileRunner,
  products: Product[],
  threads = 1,
): Call[] {
  const count = Math.min(threads, runner.mostThreads);
  return runner.link(
    linker,
    range(0, count).map((index) =>
      products.flatMap((product) => [...tilesOf(linker, runner, product, { index, count })])
    ),
  );
}

export function formKey({ rows, lanes, vectors, partial, accumulate }: TileForm): string {
  return `tile ${rows} ${lanes} ${vectors} ${partial} ${accumulate}`;
}

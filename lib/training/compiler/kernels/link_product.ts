/**
 * Cuts a product into tiles whose sums fit in the processor's registers.
 *
 * A tile finds its rows and its terms through lists of offsets, so a convolution needs no unfolded
 * copy of its image. Every result is summed term by term with fused multiply-adds, in parts whose
 * lengths depend only on the product. The bytes are therefore the same for any width of vector.
 */
import { elementCount } from "../../../core/tensor.ts";
import { range } from "../../graph.ts";
import { LANES } from "../contract.ts";
import type { Product } from "../instructions.ts";
import { offsetsOf, type View } from "../view.ts";
import type { Linked, Linker, Runner } from "./linker.ts";
import type { Tile } from "./tile_form.ts";

/** One of `count` threads. */
interface Share {
  index: number;
  count: number;
}

/** The elements of `right` that a pass through the rows reads, which should stay in the cache. */
const PANEL_ELEMENTS = 8192;

/** A stretch of rows, terms or vectors. */
type Part = [start: number, length: number];

/** Cuts a stretch into the fewest parts of at most `most`, as evenly as possible. */
function evenParts([start, length]: Part, most: number): Part[] {
  const count = Math.ceil(length / most);
  const [least, longer] = [Math.floor(length / count), length % count];
  return range(0, count).map((
    i,
  ) => [start + i * least + Math.min(i, longer), least + Number(i < longer)]);
}

function offsetsAlong(axes: number[], { shape, strides }: View): Int32Array {
  const pick = (values: number[]) => axes.map((axis) => values[axis]);
  return offsetsOf({ offset: 0, shape: pick(shape), strides: pick(strides).map((it) => 4 * it) });
}

/** The address of a list with a pair of offsets, into `a` and `b`, for each point of the axes. */
function pairList(linker: Linker, axes: number[], a: View, b: View): number {
  return linker.table(() => {
    const [firsts, seconds] = [offsetsAlong(axes, a), offsetsAlong(axes, b)];
    const pairs = new Int32Array(2 * firsts.length);
    for (let i = 0; i < firsts.length; i++) {
      pairs[2 * i] = firsts[i];
      pairs[2 * i + 1] = seconds[i];
    }
    return pairs;
  }, axes.map((axis) => [a.shape[axis], a.strides[axis], b.strides[axis]]).join(" "));
}

/** A product's axes other than the last, by their part in it. */
function axesOf({ target, right }: Product): Record<"terms" | "rows" | "stack", number[]> {
  const { terms = [], rows = [], stack = [] } = Object.groupBy(
    range(0, target.shape.length - 1),
    (axis) => target.strides[axis] === 0 ? "terms" : right.strides[axis] === 0 ? "rows" : "stack",
  );
  return { terms, rows, stack };
}

/** The part of `total` things that is one thread's. */
function shareOf(total: number, { index, count }: Share): Part {
  const [start, end] = [index, index + 1].map((i) => Math.floor(total * i / count));
  return [start, end - start];
}

/** Cuts a product along its rows, terms and vectors. Threads share it by its results, never by its terms. */
function partsOf(runner: Runner, [rowCount, termCount, columns]: number[], share: Share) {
  const { lanes, ...most } = runner.largestTile(columns);
  const panels = evenParts([0, Math.ceil(columns / lanes)], most.vectors);
  const byPanels = panels.length % share.count === 0 || panels.length > 4 * share.count;
  const [firstPanel, panelCount] = byPanels ? shareOf(panels.length, share) : [0, panels.length];
  const rows = evenParts(byPanels ? [0, rowCount] : shareOf(rowCount, share), most.rows);
  const panelWidth = LANES * Math.min(Math.ceil(columns / LANES), 4);
  return {
    lanes,
    panels: panels.slice(firstPanel, firstPanel + panelCount),
    rowsByHeight: Map.groupBy(rows, ([, height]) => height),
    terms: evenParts([0, termCount], Math.floor(PANEL_ELEMENTS / panelWidth)),
  };
}

function* tilesOf(
  linker: Linker,
  runner: Runner,
  product: Product,
  share: Share,
): Generator<Tile> {
  const { target, left, right } = product;
  const [axes, columns] = [axesOf(product), target.shape.at(-1)!];
  const counts = [axes.rows, axes.terms].map((list) =>
    elementCount(list.map((i) => target.shape[i]))
  );
  const { lanes, panels, rowsByHeight, terms } = partsOf(runner, [...counts, columns], share);
  const rowList = pairList(linker, axes.rows, left, target);
  const termList = pairList(linker, axes.terms, left, right);
  const masks = linker.table(() => range(-LANES, LANES).map((i) => -Number(i < 0)), "masks");
  const scale = linker.addressOf(product.scale);
  const [lefts, rights, targets] = [left, right, target].map((view) => {
    const address = linker.addressOf(view);
    return Array.from(offsetsAlong(axes.stack, view), (offset) => address + offset);
  });
  for (let matrix = 0; matrix < targets.length; matrix++) {
    for (const [term, depth] of terms) {
      const accumulate = product.accumulate || term > 0;
      for (const [vector, vectors] of panels) {
        const used = Math.min(columns - (vector + vectors - 1) * lanes, lanes);
        for (const [rows, parts] of rowsByHeight) {
          const [[row]] = parts;
          const words = {
            left: lefts[matrix],
            right: rights[matrix] + 4 * lanes * vector,
            target: targets[matrix] + 4 * lanes * vector,
            scale,
            rows: rowList + 8 * row,
            rowsEnd: rowList + 8 * (row + rows * parts.length),
            terms: termList + 8 * term,
            termsEnd: termList + 8 * (term + depth),
            maskBits: 2 ** used - 1,
            maskAddress: masks + 4 * (LANES - used),
          };
          yield { form: { rows, lanes, vectors, partial: used < lanes, accumulate }, words };
        }
      }
    }
  }
}

/** The work of products, none of which touches the results of another. */
export function linkProducts(
  linker: Linker,
  runner: Runner,
  products: Product[],
  threads = 1,
): Linked[] {
  const count = Math.min(threads, runner.mostThreads);
  return runner.tiles(
    linker,
    range(0, count).map((index) =>
      products.flatMap((product) => [...tilesOf(linker, runner, product, { index, count })])
    ),
  );
}

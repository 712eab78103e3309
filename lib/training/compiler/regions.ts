/**
 * Cuts the work of a sliding window into boxes that never touch padding.
 *
 * A convolution pairs each stop of the window and each tap of the kernel with a place in the image.
 * The layer and its two gradients each keep one of these three indices, and sum over the pairs that
 * share it. Within a box all three indices advance evenly, so the box is a strided view.
 */
import type { Window } from "../autodiff/window.ts";
import { range } from "../graph.ts";
import type { View } from "./view.ts";

export type Index = "stop" | "tap" | "place";

type Point = Record<Index, number>;

/** A box along one spatial axis: `kept` results, which each have `summed` terms. */
interface Span {
  kept: number;
  summed: number;
  first: Point;
  /** How the indices change from one result to the next, and from one term to the next. */
  perResult: Point;
  perTerm: Point;
}

/** A span for each spatial axis. */
export type Region = Span[];

const ORIGIN: Point = { stop: 0, tap: 0, place: 0 };

function difference(a: Point, b: Point): Point {
  return { stop: a.stop - b.stop, tap: a.tap - b.tap, place: a.place - b.place };
}

function spansOf(window: Window, axis: number, kept: Index): Span[] {
  const { image, stops, kernel, strides, dilations, before } = window;
  const count = { stop: stops, tap: kernel, place: image }[kept][axis];
  const terms = range(0, count).map((): Point[] => []);
  for (let stop = 0; stop < stops[axis]; stop++) {
    for (let tap = 0; tap < kernel[axis]; tap++) {
      const point = {
        stop,
        tap,
        place: stop * strides[axis] + tap * dilations[axis] - before[axis],
      };
      if (point.place >= 0 && point.place < image[axis]) terms[point[kept]].push(point);
    }
  }
  // Places that are a whole stride apart meet the same taps.
  const step = kept === "place" ? strides[axis] : 1;
  const spans: Span[] = [];
  for (let start = 0; start < Math.min(step, count); start++) {
    let [span, previous]: [Span | undefined, Point] = [undefined, ORIGIN];
    for (let at = start; at < count; at += step) {
      const [first = { ...ORIGIN, [kept]: at }, second = first] = terms[at];
      const change = difference(first, previous);
      const continues = span?.summed === terms[at].length &&
        (span.kept === 1 || JSON.stringify(change) === JSON.stringify(span.perResult));
      if (span && continues) [span.kept, span.perResult] = [span.kept + 1, change];
      else {
        const perTerm = difference(second, first);
        spans.push(span = { kept: 1, summed: terms[at].length, first, perResult: ORIGIN, perTerm });
      }
      previous = first;
    }
  }
  return spans;
}

/** Boxes that hold each value of the index `kept` exactly once. */
export function regionsOf(window: Window, kept: Index): Region[] {
  return window.image.reduce<Region[]>((regions, _, axis) => {
    const spans = spansOf(window, axis, kept);
    return regions.flatMap((region) => spans.map((span) => [...region, span]));
  }, [[]]);
}

/**
 * A view's part in a region. Its last axes are counted by `index`, and each becomes two: one along
 * the results and one along their terms.
 */
export function inRegion(view: View, index: Index, region: Region): View {
  const lead = view.shape.length - region.length;
  const [shape, strides] = [view.shape.slice(0, lead), view.strides.slice(0, lead)];
  let { offset } = view;
  region.forEach(({ kept, summed, first, perResult, perTerm }, axis) => {
    const stride = view.strides[lead + axis];
    offset += first[index] * stride;
    shape.push(kept, summed);
    strides.push(perResult[index] * stride, perTerm[index] * stride);
  });
  return { block: view.block, offset, shape, strides };
}

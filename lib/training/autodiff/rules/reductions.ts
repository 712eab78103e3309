import { elementCount, fromNumbers } from "../../../core/tensor.ts";
import { fromFront, HINTS, range } from "../../graph.ts";
import { isFixed } from "../../shapes.ts";
import type { Rule, Rules, Site } from "./rule.ts";

/** A reduction's output and its gradient, with the reduced axes kept so that both broadcast. */
interface Reduced {
  axes: number[];
  y: string;
  dy: string;
}

function reduction(gradient: (site: Site, reduced: Reduced) => string): Rule {
  return (site) => {
    const { g, node, x, y, dy, rank, int, setting } = site;
    const all = int("noop_with_empty_axes", 0) ? [] : range(0, rank(x));
    const listed = node.op.startsWith("Global") ? all.slice(2) : setting(1) ?? [];
    const axes = listed.length > 0 ? listed.map((axis) => fromFront(axis, rank(x))) : all;
    const keep = (value: string) => rank(y) < rank(x) ? g.op("Unsqueeze", [value, axes]) : value;
    return [gradient(site, { axes, y: keep(y), dy: keep(dy) })];
  };
}

const mean = reduction(({ g, x, y, shape, shapeOf }, { axes, dy }) => {
  const reduced = axes.map((axis) => shape(x)[axis]);
  const count = isFixed(reduced)
    ? elementCount(reduced)
    : g.div(g.float(g.op("Size", [x])), g.float(g.op("Size", [y])));
  return g.op("Expand", [g.div(dy, count), shapeOf(x)]);
});

/** Elements that tie share the gradient evenly, as in `torch.amax`, unless the hint is there. */
const extreme = reduction(({ g, x, rank, int, lengths }, { axes, y, dy }) => {
  const ties = g.mask("Equal", x, y);
  if (!int(HINTS.firstOfTies, 0)) return g.mul(ties, g.div(dy, g.reduce("ReduceSum", ties, axes)));
  const [count] = lengths(x, axes[0], axes[0] + 1);
  const column = range(axes[0], rank(x)).map((axis) => axis === axes[0] ? count : 1);
  const priorities = g.define(fromNumbers(range(1, count + 1).reverse(), "float32", column));
  const first = g.reduce("ReduceMax", g.mul(ties, priorities), axes);
  return g.mul(g.mask("Equal", first, priorities), dy);
});

export const REDUCTIONS: Rules = {
  ReduceSum: reduction(({ g, x, shapeOf }, { dy }) => g.op("Expand", [dy, shapeOf(x)])),
  ReduceMean: mean,
  GlobalAveragePool: mean,
  ReduceMax: extreme,
  ReduceMin: extreme,
  GlobalMaxPool: extreme,
  ReduceL1: reduction(({ g, x }, { dy }) => g.mul(g.op("Sign", [x]), dy)),
  // Where the norm is 0, so is x, and dividing by 1 gives PyTorch's gradient of 0.
  ReduceL2: reduction(({ g, x }, { y, dy }) =>
    g.mul(x, g.div(dy, g.add(y, g.mask("Equal", y, 0))))
  ),
  ReduceSumSquare: reduction(({ g, x }, { dy }) => g.mul(x, g.mul(dy, 2))),
  // Each element gets the product of the others, which a zero must not turn into 0 / 0.
  ReduceProd: reduction(({ g, x }, { axes, dy }) => {
    const zeros = g.mask("Equal", x, 0);
    const factors = g.add(x, zeros);
    const noOtherZero = g.mask("Equal", g.reduce("ReduceSum", zeros, axes), zeros);
    return g.mul(g.div(g.mul(dy, g.reduce("ReduceProd", factors, axes)), factors), noOtherZero);
  }),
  ReduceLogSum: reduction(({ g, x, shapeOf }, { y, dy }) =>
    g.op("Expand", [g.div(dy, g.op("Exp", [y])), shapeOf(x)])
  ),
  ReduceLogSumExp: reduction(({ g, x }, { y, dy }) => g.mul(g.op("Exp", [g.sub(x, y)]), dy)),
  CumSum: ({ g, inputs: [, axis], dy, int }) => [
    g.op("CumSum", [dy, axis], { exclusive: int("exclusive", 0), reverse: 1 - int("reverse", 0) }),
  ],
};

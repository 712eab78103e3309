/** Normalisation layers. Each is y = scale · z + bias, with z = (x − mean) / deviation. */
import type { Builder } from "../../builder.ts";
import { range } from "../../graph.ts";
import type { Rule, Rules, Site } from "./rule.ts";

/** The mean, the differences from it, and the biased variance. All broadcast against `x`. */
export function moments(
  g: Builder,
  x: string,
  axes: number[],
): Record<"mean" | "centred" | "variance", string> {
  const mean = g.reduce("ReduceMean", x, axes);
  const centred = g.sub(x, mean);
  return { mean, centred, variance: g.reduce("ReduceMean", g.mul(centred, centred), axes) };
}

/** z and 1 / deviation. */
function standardize({ g, float }: Site, centred: string, variance: string): [string, string] {
  const inverse = g.op("Reciprocal", [g.op("Sqrt", [g.add(variance, float("epsilon", 1e-5))])]);
  return [g.mul(centred, inverse), inverse];
}

/** dx = (dz − mean(dz) − z · mean(dz · z)) / deviation, with the means over `axes`. */
function normalize(site: Site, x: string, dz: string, axes: number[]): { z: string; dx: string } {
  const { g } = site;
  const { centred, variance } = moments(g, x, axes);
  const [z, inverse] = standardize(site, centred, variance);
  const drift = g.mul(z, g.reduce("ReduceMean", g.mul(dz, z), axes));
  return { z, dx: g.mul(g.sub(g.sub(dz, g.reduce("ReduceMean", dz, axes)), drift), inverse) };
}

/** A layer with a scale and a bias for each channel, from how it normalises `[N, C, rest]`. */
function perChannel(
  normalizeAll: (site: Site, x: string, dz: string) => { z: string; dx: string },
): Rule {
  return (site) => {
    const { g, inputs: [x, scale], dy, reshapeLike } = site;
    const [flat, flatDy] = [x, dy].map((value) => g.reshape(value, [0, 0, -1]));
    const { z, dx } = normalizeAll(site, flat, g.mul(flatDy, g.reshape(scale, [-1, 1])));
    const total = (value: string) => g.reduce("ReduceSum", value, [0, 2], false);
    return [reshapeLike(dx, x), total(g.mul(flatDy, z)), total(flatDy)];
  };
}

/**
 * In training, the mean and variance that the node is given are those of the batch. The two means
 * that dx needs are the gradients of the scale and the bias, divided by the count.
 */
const BatchNormalization: Rule = (site) => {
  const { g, inputs: [x, scale, , ...given], dy, reshapeLike } = site;
  const column = (value: string) => g.reshape(value, [-1, 1]);
  const [flat, flatDy] = [x, dy].map((value) => g.reshape(value, [0, 0, -1]));
  const [z, inverse] = standardize(site, g.sub(flat, column(given[0])), column(given[1]));
  const sums = [g.mul(flatDy, z), flatDy].map((terms) =>
    g.reduce("ReduceSum", terms, [0, 2], false)
  );
  const count = g.float(g.div(g.op("Size", [x]), g.op("Size", [scale])));
  const [along, level] = sums.map((sum) => column(g.div(sum, count)));
  const dx = g.mul(g.sub(g.sub(flatDy, level), g.mul(z, along)), g.mul(column(scale), inverse));
  return [reshapeLike(dx, x), ...sums];
};

export const NORMALIZATION: Rules = {
  BatchNormalization,
  InstanceNormalization: perChannel((site, x, dz) => normalize(site, x, dz, [2])),
  GroupNormalization: perChannel((site, x, dz) => {
    const { g, int, lengths } = site;
    const grouped = (value: string) => g.reshape(value, [0, int("num_groups", 1), -1]);
    const { z, dx } = normalize(site, grouped(x), grouped(dz), [2]);
    return { z: g.reshape(z, [0, ...lengths(site.x, 1, 2), -1]), dx };
  }),
  LayerNormalization: (site) => {
    const { g, inputs: [x, scale, bias], dy, rank, axis, unbroadcast } = site;
    const { z, dx } = normalize(site, x, g.mul(dy, scale), range(axis(-1), rank(x)));
    return [dx, unbroadcast(g.mul(dy, z), scale), bias && unbroadcast(dy, bias)];
  },
  LpNormalization: ({ g, x, y, dy, int, axis }) => {
    const absolute = int("p", 2) === 1;
    const norm = g.reduce(absolute ? "ReduceL1" : "ReduceL2", x, [axis(-1)]);
    const along = g.reduce("ReduceSum", g.mul(dy, y), [axis(-1)]);
    const across = g.sub(dy, g.mul(absolute ? g.op("Sign", [x]) : y, along));
    return [g.div(across, g.add(norm, g.mask("Equal", norm, 0)))];
  },
  RMSNormalization: (site) => {
    const { g, inputs: [x, scale], dy, rank, axis, unbroadcast } = site;
    const mean = (value: string) => g.reduce("ReduceMean", value, range(axis(-1), rank(x)));
    const [z, inverse] = standardize(site, x, mean(g.mul(x, x)));
    const dz = g.mul(dy, scale);
    return [
      g.mul(g.sub(dz, g.mul(z, mean(g.mul(dz, z)))), inverse),
      unbroadcast(g.mul(dy, z), scale),
    ];
  },
};

import { normal, type Random } from "../../core/random.ts";

/** How a property is spread over the clients. A constant is a uniform one with equal ends. */
export type Distribution =
  | { kind: "uniform"; low: number; high: number }
  | { kind: "lognormal"; median: number; sigma: number };

export function draw(distribution: Distribution, random: Random): number {
  if (distribution.kind === "lognormal") {
    return distribution.median * Math.exp(distribution.sigma * normal(random));
  }
  return distribution.low + (distribution.high - distribution.low) * random();
}

import type { Engine } from "../../core/server.ts";
import type { Weights } from "../../core/tensor.ts";
import { type Candidate, RobustRule } from "./robust.ts";

/**
 * The sum of an update's squared distances to its nearest `neighbors`. `distances` is its row of the
 * table, in which the nearest is the update itself. The row is sorted in place.
 */
export function krumScore(distances: Float64Array, neighbors: number): number {
  return distances.sort().subarray(0, neighbors + 1).reduce((sum, distance) => sum + distance);
}

/** A rule that picks updates by their Krum scores, for which it keeps a table of distances. */
export abstract class KrumRule extends RobustRule {
  /** How many of `n` candidates it can guard against. A short round may allow none. */
  protected abstract tolerated(n: number, received: number): number;

  /** The next model, if `f` of the candidates may be hostile. */
  protected abstract guard(candidates: Candidate[], f: number, ctx: Engine): Promise<Weights>;

  protected override scratchBytes(updates: number): number {
    return 8 * updates ** 2;
  }

  protected combine(candidates: Candidate[], received: number, ctx: Engine): Promise<Weights> {
    const n = candidates.length;
    const f = Math.max(0, this.tolerated(n, received));
    if (f === 0) {
      ctx.log.warn(`Round ${ctx.round}: too few updates (${n}) for ${this.title} to drop one.`);
    }
    return this.guard(candidates, f, ctx);
  }
}

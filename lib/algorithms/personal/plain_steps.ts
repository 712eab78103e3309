/** For algorithms that take one step at a time, and so have the trait `plainSteps`. */
import type { LocalRound } from "../interface.ts";

/** Options of `train` for w ← w − lr·∇f(w). Unlike `gradient`, it moves batch norm's statistics. */
export const PLAIN = { optimizer: "sgd", momentum: 0, weightDecay: 0, clipNorm: 0 } as const;

/** How many steps the job asks of this client in a round. */
export function stepsOf({ defaults: { steps, epochs, batchSize }, samples }: LocalRound): number {
  return steps ?? epochs * Math.ceil(samples / batchSize);
}

/** What a run has spent of its privacy, over all its private aggregators. */
import type { PlainData } from "../../core/task.ts";
import { type Cost, costOfRound } from "../../privacy/accountant.ts";

/** Stored in `ctx.state.privacyLedger`. */
export interface Ledger {
  cost?: Cost;
  /** How many noisy results have been given out. */
  releases: number;
  /** The rounds that a target epsilon was spread over when the run began. */
  plannedRounds?: number;
  /** The clip that each aggregator with adaptive clipping has reached, by its place in the job. */
  clips?: Record<number, number>;
  /** Absent in the first release's checkpoints, whose workflows all drew the same clients. */
  independentCohorts?: true;
}

/** The rounds that one private workflow plans. */
export interface PrivateRounds {
  numRounds: number;
  rate: number;
  noise: number;
}

export function ledgerIn(state: PlainData): Ledger {
  return state.privacyLedger ?? { releases: 0, independentCohorts: true };
}

/**
 * Corrects a ledger whose `workflows` shared their draws. Only the first of them then earns credit
 * for sampling. Tells whether the cost has grown.
 */
export function chargeSharedCohorts(ledger: Ledger, workflows: PrivateRounds[]): boolean {
  if (ledger.independentCohorts) return false;
  ledger.independentCohorts = true;
  let [left, sampledBefore, grown] = [ledger.releases, false, false];
  for (const { numRounds, rate, noise } of workflows) {
    const done = Math.min(left, numRounds);
    left -= done;
    if (done === 0 || rate === 1 || noise === 0) continue;
    if (sampledBefore) {
      const [paid, owed] = [costOfRound(rate, noise), costOfRound(1, noise)];
      ledger.cost = ledger.cost?.map((cost, i) => cost + done * Math.max(0, owed[i] - paid[i]));
      grown = true;
    }
    sampledBefore = true;
  }
  return grown;
}

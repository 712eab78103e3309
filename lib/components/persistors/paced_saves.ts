import type { Engine } from "../../core/server.ts";
import { byteSize, cloneWeights, type Weights } from "../../core/tensor.ts";

const MS_BETWEEN_SAVES = 1000;
/** Keeping a copy of a larger model would cost much of what saving it does. */
const MOST_BYTES = 16 * 2 ** 20;

/**
 * Saves the model of quick rounds only once a second, since every worker waits while a file is
 * replaced. The latest model is still saved however the run ends.
 */
export class PacedSaves {
  #unsaved?: Weights;
  #lastSave?: number;

  constructor(private readonly write: (weights: Weights, ctx: Engine) => Promise<void>) {}

  async save(weights: Weights, ctx: Engine): Promise<void> {
    if (this.#lastSave === undefined) ctx.atEnd(() => this.flush(ctx));
    const isSoon = performance.now() - (this.#lastSave ?? -Infinity) < MS_BETWEEN_SAVES;
    const waits = isSoon && !ctx.isWatched && !ctx.isLastRound && byteSize(weights) <= MOST_BYTES;
    // The next round may change the model in place, and then fail.
    this.#unsaved = waits ? cloneWeights(weights) : weights;
    if (!waits) await this.flush(ctx);
  }

  /** Saves the latest model, unless it has been. */
  async flush(ctx: Engine): Promise<void> {
    const weights = this.#unsaved;
    if (!weights) return;
    this.#unsaved = undefined;
    this.#lastSave = performance.now();
    await this.write(weights, ctx);
  }
}

/**
 * Andrew, Thakkar, McMahan and Ramaswamy, "Differentially Private Learning with Adaptive Clipping"
 * (2021). The clip follows a quantile of the norms of the changes. Each client adds +½ to a count if
 * its change was within the clip, and −½ if not. That count gets noise too.
 */
import { InputError } from "../core/errors.ts";

export interface AdaptiveClipping {
  /** γ, the share of the changes that should be within the clip. */
  quantile: number;
  /** η. */
  lr: number;
  /** σ_b, the standard deviation of the noise on the count. */
  countNoise?: number;
}

/** Noise on the count could otherwise take the clip to 0 or infinity, where it would stay. */
const [LEAST_CLIP, MOST_CLIP] = [1e-30, 1e30];

/**
 * Shares a round's noise multiplier z between the sum and the count, by the paper's Theorem 1:
 * z⁻² = z_Δ⁻² + (2σ_b)⁻². The two together then cost what one sum with z does.
 *
 * The paper's σ_b is a twentieth of the clients in a round. Where that would leave the sum too little
 * of the budget, σ_b is z, which makes z_Δ 15 % larger than z.
 */
export function splitNoise(
  { countNoise }: AdaptiveClipping,
  noise: number,
  updates: number,
): { sumNoise: number; countNoise: number } {
  if (noise === 0) return { sumNoise: 0, countNoise: countNoise ?? 0 };
  countNoise ??= Math.max(updates / 20, noise);
  if (2 * countNoise > noise) {
    return { sumNoise: noise / Math.sqrt(1 - (noise / (2 * countNoise)) ** 2), countNoise };
  }
  throw new InputError(
    `dp_count_noise ${countNoise} would spend the whole privacy budget on the count. It must be ` +
      `above ${noise / 2}, which is half of the noise multiplier.`,
  );
}

/** C ← C · exp(−η · (b − γ)), where b is the share within the clip that the noisy count gives. */
export function nextClip(
  { quantile, lr }: AdaptiveClipping,
  clip: number,
  noisyCount: number,
  updates: number,
): number {
  const next = clip * Math.exp(-lr * (noisyCount / updates + 0.5 - quantile));
  return Math.min(MOST_CLIP, Math.max(LEAST_CLIP, next));
}

/** How the learning rate changes from round to round. */
export interface RateSchedule {
  /** The factor from each round to the next. */
  decay: number;
  /** Whether the rate follows half a cosine, which would reach 0 after the last round. */
  cosine: boolean;
}

/** PyTorch's `ExponentialLR` and `CosineAnnealingLR`, with one step for each round. */
export function rateFactor(
  { decay, cosine }: RateSchedule,
  { round, numRounds }: { round: number; numRounds: number },
): number {
  // A workflow that starts at a later round has rounds beyond its count.
  const progress = round / Math.max(numRounds, round + 1);
  return decay ** round * (cosine ? (1 + Math.cos(Math.PI * progress)) / 2 : 1);
}

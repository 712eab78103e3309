/** `fraction` of `count`, rounded down. 0.29 of 100 is 29, though the product falls just short. */
export function shareOf(fraction: number, count: number): number {
  return Math.floor(fraction * count * (1 + 1e-12));
}

/**
 * The steps of SGD with momentum ρ, each gradient counted as often as momentum has applied it:
 * Σₖ (1 − ρᵏ) / (1 − ρ) over k = 1…steps, which is ‖a‖₁ in the FedNova paper.
 */
export function effectiveSteps(steps: number, momentum: number): number {
  return (steps - momentum * (1 - momentum ** steps) / (1 - momentum)) / (1 - momentum);
}

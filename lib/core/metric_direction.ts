/** What the name of a metric says about which of its values are better. */

const FALLING = /loss|err|(?<![a-z\d])(b?ce|[cw]er|mae|r?mse|nll|ppl|perplexity)(?![a-z\d])/i;
const RISING = /accuracy|(?<![a-z\d])(acc|auc|auroc|f1|dice|m?iou|precision|recall)(?![a-z\d])/i;
const NEGATED = /(?<![a-z\d])neg(?![a-z\d])/i;

/** Whether the metric falls as a model improves. A name that says it is negated does not. */
export function isFalling(metric: string): boolean {
  return FALLING.test(metric) && !NEGATED.test(metric);
}

/** Nothing if the name does not tell, as for a spread over clients or for `eta`. */
export function betterEnd(metric: string): "highest" | "lowest" | undefined {
  if (NEGATED.test(metric) || metric.endsWith("_std")) return undefined;
  return isFalling(metric) ? "lowest" : RISING.test(metric) ? "highest" : undefined;
}

/** It has a module of its own, so that reading a job loads nothing else of training. */
export const METRICS = [
  "accuracy",
  "auc",
  "f1",
  "balanced_accuracy",
  "dice",
  "perplexity",
] as const;

export type Metric = typeof METRICS[number];

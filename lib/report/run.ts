/** A run as reports see it. */
import type { RunRecord } from "../core/records.ts";
import { COSTS, type Curves, readCurves, type Target } from "./curves.ts";

/** The part of `result.json` that reports use. A run that left none has only what can be counted. */
export interface Summary
  extends
    Pick<RunRecord, "job" | "rounds" | "clients" | "settings" | "metrics" | "details">,
    Partial<
      Pick<RunRecord, "seed" | "aggregate" | "threads" | "seconds" | "command" | "error">
    >,
    Partial<Pick<RunRecord, "simulatedSeconds" | "skippedErrors">> {
  status: RunRecord["status"] | "unfinished";
}

export interface Run {
  workspace: string;
  summary: Summary;
  curves: Curves;
}

/** `among` is how many runs are read to be shown together. The more, the less is kept of each. */
export function readRun(workspace: string, summary: Summary, among = 1, target?: Target): Run {
  const details = among > 1 ? { privacy: summary.details.privacy } : summary.details;
  return {
    workspace,
    summary: { ...summary, details },
    curves: readCurves(workspace, among, target),
  };
}

/** The last value of each of the job's own metrics, the server's first. */
export function finalMetrics({ summary, curves }: Run): Map<string, number> {
  const finals = new Map([...curves.server].map(([name, { last }]) => [name, last?.value ?? NaN]));
  for (const [name, value] of Object.entries(summary.metrics)) {
    if (!COSTS.includes(name)) finals.set(name, value ?? NaN);
  }
  return finals;
}

export function simulatedSeconds({ summary, curves }: Run): number {
  return summary.simulatedSeconds ?? curves.costs.length.last?.time ?? 0;
}

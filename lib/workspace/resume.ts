/** Chooses the checkpoint that `--resume` goes on from. */
import { basename } from "node:path";
import { InputError } from "../core/errors.ts";
import type { Log } from "../core/task.ts";
import { statOf } from "../formats/files.ts";
import type { Checkpoints, Snapshot } from "./checkpoints.ts";
import type { Fingerprint } from "./fingerprint.ts";
import { MetricsWriter } from "./metrics_writer.ts";
import { assertSameRun, type RunDescription } from "./same_run.ts";
import type { Workspace } from "./workspace.ts";

/**
 * The newest checkpoint that fits the workspace, or `undefined` if none is whole. Refuses another
 * run's checkpoint, and a workspace that has lost the records that its checkpoints build on.
 */
export function findResumePoint(
  workspace: Workspace,
  checkpoints: Checkpoints,
  now: RunDescription,
  isInput: (name: string) => boolean,
  log: Log,
): Snapshot | undefined {
  // A run that started from the last run's model has since replaced that file with its own.
  const replaced = new Set(
    workspace.found.own.filter(isInput).map((name) => `the file ${basename(name)}`),
  );
  const without = (run: RunDescription): RunDescription => {
    const job: Fingerprint = new Map([...run.job].filter(([key]) => !replaced.has(key)));
    return { job, origin: run.origin };
  };
  let lost: string | undefined;
  for (const snapshot of checkpoints.read(log)) {
    // Only the newest says which run this is. An older one may be from before more rounds were added.
    if (!lost) assertSameRun(without(snapshot), without(now), snapshot.at.workflow, workspace.root);
    const mismatch = MetricsWriter.mismatch(workspace.root, snapshot.journal);
    if (!mismatch) {
      if (lost) {
        log.warn(`${lost} does not match the last checkpoint, so the one before it is used.`);
      }
      return snapshot;
    }
    lost = mismatch;
  }
  if (!lost) return undefined;
  throw new InputError(
    `${lost}: ${statOf(lost) ? "has been changed" : "is missing"}, so the run cannot be resumed. ` +
      "Put the file back as it was, or start a new run from this one's model in another workspace.",
  );
}

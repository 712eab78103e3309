import { join } from "node:path";
import { type RunRecord, WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readRun } from "./run.ts";
import { writePage } from "./output.ts";
import { renderRun } from "./run_page.ts";

/** Writes `report.html` into the workspace of a run that has just ended. */
export function writeRunReport(workspace: string): void {
  const record: RunRecord = JSON.parse(Deno.readTextFileSync(join(workspace, ENTRIES.result)));
  writePage(join(workspace, ENTRIES.report), renderRun(readRun(workspace, record)));
}

import { buildWithSettings } from "../../core/declared_settings.ts";
import { RunError } from "../../core/errors.ts";
import type { PlainData } from "../../core/task.ts";
import type { AlgorithmClass, FederatedAlgorithm } from "../interface.ts";
import { ALGORITHMS } from "../table.ts";

const REQUESTABLE = Object.entries(ALGORITHMS).filter(([, { requestedBy }]) => requestedBy);

async function load(file: string): Promise<FederatedAlgorithm> {
  const module: { default: AlgorithmClass } = await import(import.meta.resolve(`../${file}`));
  return buildWithSettings(module.default, {}, "algorithm.");
}

/** The client half that a task's meta asks for, if any, as a workflow of the user's own may. */
export function requestedAlgorithm(meta: PlainData): Promise<FederatedAlgorithm> | undefined {
  const rows = REQUESTABLE.filter((row) => meta[row[1].requestedBy!]);
  if (rows.length > 1) {
    const names = rows.map(([name]) => name).join(" and ");
    throw new RunError(`The task's meta asks for both ${names}. Send only one.`);
  }
  return rows.length === 1 ? load(rows[0][1].file) : undefined;
}

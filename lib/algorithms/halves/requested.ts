import { buildWithSettings } from "../../core/declared_settings.ts";
import { RunError } from "../../core/errors.ts";
import type { PlainData } from "../../core/task.ts";
import type { AlgorithmClass, FederatedAlgorithm } from "../interface.ts";
import { ALGORITHMS } from "../table.ts";

const REQUESTABLE = Object.entries(ALGORITHMS).filter(([, { requestedBy }]) => requestedBy);

/** The client half that a task's meta asks for, as a workflow of the user's own may. */
export async function requestedAlgorithm(meta: PlainData): Promise<FederatedAlgorithm> {
  const rows = REQUESTABLE.filter(([, { requestedBy }]) => meta[requestedBy!]);
  if (rows.length === 0) return {};
  if (rows.length > 1) {
    const names = rows.map(([name]) => name).join(" and ");
    throw new RunError(`The task's meta asks for both ${names}. Send only one.`);
  }
  const module: { default: AlgorithmClass } = await import(
    import.meta.resolve(`../${rows[0][1].file}`)
  );
  return buildWithSettings(module.default, {}, "algorithm.");
}

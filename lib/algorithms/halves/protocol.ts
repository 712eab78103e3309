/** What passes between an algorithm's two halves, beside what the algorithm sends itself. */
import { InputError } from "../../core/errors.ts";
import type { FederatedAlgorithm } from "../interface.ts";

/** The module of the one executor that runs client halves. */
export const ONNX_TRAINER = "components/executors/onnx_trainer.ts";

/** The entry of a task's meta that says which of the job's algorithms sent it. */
export const ALGORITHM_KEY = "covey_algorithm";

/** The key under which the first model is shared, for tasks that hold only some of its tensors. */
export const FIRST_MODEL = "first model";

/** The tasks that go to the ONNX trainer beside those that a job names. */
export const OWN_TASKS = { ask: "covey_ask", test: "covey_test", personal: "covey_personal" };

export const CLIENT_METHODS = ["client", "answer", "personal", "test"] as const;

/** The name under which a client reports that an algorithm has read one of its settings. */
export function settingRead(key: number, name: string): string {
  return `algorithm ${key}.${name}`;
}

export function titleOf(algorithm: FederatedAlgorithm): string {
  return algorithm.traits?.title ?? (algorithm.constructor.name.replace(/^default$/, "") ||
    "The algorithm");
}

export function checkOptimizer(algorithm: FederatedAlgorithm, optimizer: unknown): void {
  if (!algorithm.traits?.needsSgd || optimizer === "sgd") return;
  throw new InputError(
    `${titleOf(algorithm)} cannot be used with ${optimizer}: its formulas take a change to be a ` +
      "sum of gradients, so they need the optimizer sgd.",
  );
}

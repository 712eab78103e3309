/** Gives the clients' ONNX trainers what they must know of the server's config. */
import { ONNX_TRAINER, OWN_TASKS } from "../algorithms/halves/protocol.ts";
import { partsIn } from "../core/build.ts";
import type { Part } from "../core/part.ts";
import type { ClientPlan, ServerPlan } from "../core/site_plan.ts";
import { findExecutor } from "../pools/routing.ts";
import { SERVER_HALF } from "./catalog/algorithms.ts";

/**
 * An algorithm is named only on the server, and its class is built on clients too. Each trainer
 * gets the job's algorithms as a list, and each algorithm its place in that list.
 */
export function connectHalves(server: ServerPlan, apps: ClientPlan[]): void {
  const trainers = [...partsIn(apps.map(({ parts }) => parts))]
    .filter(({ module }) => module === ONNX_TRAINER);
  const algorithms: Part[] = [];
  for (const outer of partsIn(server.parts)) {
    for (const half of outer.origin ? partsIn(outer) : []) {
      if (half.module !== SERVER_HALF || half.args.origin) continue;
      const algorithm = half.args.algorithm as Part;
      half.args.origin = algorithm.origin = outer.origin;
      if (trainers.length > 0) half.args.key = algorithms.length;
      algorithms.push(algorithm);
    }
  }
  const sent = (argument: string): string[] =>
    server.workflows.map(({ workflow }) => workflow.args[argument])
      .filter((name) => typeof name === "string");
  for (const trainer of trainers) trainer.args.algorithms = algorithms;
  for (const app of apps) {
    const takers = (tasks: string[]): Part[] =>
      tasks.flatMap((task) => findExecutor(app, task) ?? []).filter((it) => trainers.includes(it));
    const [executor] = takers([...sent("task"), "train"]);
    if (!executor) continue;
    executor.args.keepsModel = takers(sent("submitTask")).length > 0;
    app.executors.push(...Object.values(OWN_TASKS).map((pattern) => ({ pattern, executor })));
  }
}

import type {
  Aggregate,
  Aggregator,
  Algorithm,
  Engine,
  Persistor,
  Workflow,
} from "../../core/server.ts";
import type { Filter, Task, TaskResult, Update } from "../../core/task.ts";
import type { Weights } from "../../core/tensor.ts";
import type { Key } from "../../python_bridge/hosted_config.ts";
import { drawSeed } from "../../python_bridge/process.ts";
import type { PythonServerHost } from "./server_host.ts";

/**
 * Stands for one of the server's Python classes among Covey's components. It has the methods of
 * every role, since the class was checked against its use before the run.
 */
export class PythonComponent implements Workflow, Aggregator, Persistor, Algorithm, Filter<Engine> {
  constructor(private readonly args: { host: PythonServerHost; key: Key }) {}

  #call<T>(method: string, args: object, ctx: Engine): Promise<T> {
    const { host, key } = this.args;
    return host.call<T>(method, { ...args, key, seed: drawSeed(ctx.random) }, ctx);
  }

  run(ctx: Engine): Promise<void> {
    return this.args.host.runWorkflow(this.args.key, ctx);
  }

  accept(update: Update, ctx: Engine): Promise<void> {
    return this.#call("accept", { update }, ctx);
  }

  aggregate(ctx: Engine): Promise<Aggregate> {
    return this.#call("aggregate", {}, ctx);
  }

  load(ctx: Engine): Promise<Weights> {
    return this.#call("load", {}, ctx);
  }

  save(model: Weights, ctx: Engine): Promise<void> {
    return this.#call("save", { model }, ctx);
  }

  step(aggregate: Aggregate, ctx: Engine): Promise<Weights> {
    return this.#call("step", { aggregate, model: ctx.weights }, ctx);
  }

  filterTask(task: Task, ctx: Engine, site: string): Promise<Partial<Task>> {
    return this.#call("filter_task", { task, site }, ctx);
  }

  filterResult(update: Update, ctx: Engine, task: Task): Promise<TaskResult> {
    return this.#call("filter_result", { update, name: task.name }, ctx);
  }
}

import type { ClientContext, Executor } from "../../core/client.ts";
import { RunError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import type { Task, TaskResult } from "../../core/task.ts";
import { numbersOf } from "../../core/tensor.ts";
import { NUMPY_KEY } from "../../formats/tensors/weights_file.ts";

interface Args {
  /** Simulated seconds that each task takes. */
  sleep: number;
  validateTask: string;
}

/** A stand-in for validation: its "accuracy" is Σ x / max x, plus a uniform draw from [0, 1). */
export class NPValidator implements Executor {
  constructor(private readonly args: Args) {}

  async execute({ name, weights, meta }: Task, ctx: ClientContext): Promise<TaskResult> {
    const { sleep, validateTask } = this.args;
    await ctx.sleep(sleep);
    if (name !== validateTask) {
      if (name === "submit_model") return {};
      throw new RunError(`It takes only the tasks "${validateTask}" and "submit_model".`);
    }
    if (!weights[NUMPY_KEY]) {
      const found = listNames(Object.keys(weights)) || "none";
      throw new RunError(`It needs a tensor named ${NUMPY_KEY}, and the model has ${found}.`);
    }
    let [sum, most] = [0, -Infinity];
    for (const x of numbersOf(weights[NUMPY_KEY])) {
      sum += x;
      most = Math.max(most, x);
    }
    const accuracy = sum / most + ctx.random();
    ctx.log(`The model of ${meta.model_owner ?? "the server"} has the accuracy ${accuracy}.`);
    return { metrics: { accuracy } };
  }
}

import { join } from "node:path";
import type { ClientContext, Executor } from "../../core/client.ts";
import { RunError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import type { Task, TaskResult } from "../../core/task.ts";
import { fromNumbers, isFloat, numbersOf, type Tensor } from "../../core/tensor.ts";
import { statOf } from "../../formats/files.ts";
import { NUMPY_KEY, readWeights, writeWeights } from "../../formats/tensors/weights_file.ts";

interface Args {
  delta: number;
  /** Simulated seconds that each task takes. */
  sleep: number;
  trainTask: string;
  submitTask: string;
  /** Where the trained model is kept, within the client's run folder. */
  path: string;
}

function add(tensor: Tensor, delta: number): Tensor {
  if (!isFloat(tensor)) {
    const sums = Float64Array.from(numbersOf(tensor), (x) => x + delta);
    return fromNumbers(sums, tensor.dtype, tensor.shape);
  }
  const { data } = tensor;
  // NumPy first rounds the scalar to the array's type.
  const step = Number(fromNumbers([delta], tensor.dtype, []).data[0]);
  for (let i = 0; i < data.length; i++) data[i] += step;
  return tensor;
}

/** A stand-in for training: it adds `delta` to every element of the model. */
export class NPTrainer implements Executor {
  constructor(private readonly args: Args) {}

  async execute({ name, round, weights }: Task, ctx: ClientContext): Promise<TaskResult> {
    const { delta, sleep, trainTask, submitTask } = this.args;
    const path = join(ctx.runDir, this.args.path);
    await ctx.sleep(sleep);
    if (name === submitTask) {
      if (!statOf(path)) throw new RunError("It has no model to submit, since it has not trained.");
      return { weights: await readWeights(path) };
    }
    if (name !== trainTask) {
      throw new RunError(`It takes only the tasks "${trainTask}" and "${submitTask}".`);
    }
    if (!weights[NUMPY_KEY]) {
      const found = listNames(Object.keys(weights)) || "none: give the workflow a persistor_id";
      throw new RunError(`It needs a tensor named ${NUMPY_KEY}, and the model has ${found}.`);
    }
    weights[NUMPY_KEY] = add(weights[NUMPY_KEY], delta);
    await writeWeights(path, { [NUMPY_KEY]: weights[NUMPY_KEY] });
    ctx.log(`Round ${round}: added ${delta} and saved the model to ${path}`);
    return { weights };
  }
}

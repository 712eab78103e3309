import { addScaled, counterpart } from "../../aggregation/arithmetic.ts";
import type { Context, Filter, Task, Update, WeightsKind } from "../../core/task.ts";
import { isEmpty } from "../workflows/model.ts";
import { withHistory } from "./weights_filter.ts";

interface Args {
  to: WeightsKind;
}

/** Turns a model into its change from the task's model, or back. Other tensors stay as they are. */
export class ConvertWeights implements Filter {
  constructor(private readonly args: Args) {}

  filterResult(update: Update, _ctx: Context, { weights: base }: Task): void {
    const { to } = this.args;
    const { weights, kind, meta } = update;
    // `PROCESSED_ALGORITHM` marks numbers that no longer are weights, such as encrypted ones.
    if (kind === to || isEmpty(weights) || isEmpty(base) || meta.PROCESSED_ALGORITHM) return;
    for (const [name, tensor] of Object.entries(weights)) {
      if (!Object.hasOwn(base, name)) continue;
      weights[name] = addScaled(tensor, counterpart(base, name, tensor), to === "WEIGHTS" ? 1 : -1);
    }
    update.kind = to;
    update.meta = withHistory(meta, "ConvertWeights");
  }
}

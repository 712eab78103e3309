import { RunError } from "../../core/errors.ts";
import type { Context, Filter, PlainData, Task, Update, WeightsKind } from "../../core/task.ts";
import { firstNonFinite, type Weights } from "../../core/tensor.ts";
import { isEmpty } from "../workflows/model.ts";

/** A task or a result on its way. Changes to `weights` and `meta` are made in place. */
export interface Payload {
  weights: Weights;
  meta: PlainData;
  /** The result's steps, which privacy settings are relative to. 1 for a task. */
  steps: number;
  round: number;
  /** Tells apart the streams that pass one site: the direction, and the client. */
  stream: string;
}

/** A copy of `meta` that says, where NVFlare does, that a filter has acted. */
export function withHistory(meta: PlainData, filter: string): PlainData {
  return { ...meta, filter_history: [meta.filter_history ?? [], filter].flat() };
}

/** Clipping and zeroing would hide that training has diverged. */
export function requireFinite(weights: Weights, filter: string): void {
  for (const name in weights) {
    const index = firstNonFinite(weights[name]);
    if (index < 0) continue;
    throw new RunError(
      `${filter} cannot filter "${name}", which holds ${weights[name].data[index]} at index ` +
        `${index}. If training diverged, lower the learning rate.`,
    );
  }
}

/** A filter that treats tasks and results alike, on either side. A task counts as `WEIGHTS`. */
export abstract class WeightsFilter implements Filter {
  /** Whether the filter is there for privacy, so that passing over an update must be said. */
  protected readonly protects: boolean = false;

  constructor(private readonly kinds: readonly WeightsKind[]) {}

  protected abstract change(payload: Payload, ctx: Context): void;

  filterTask(task: Task, ctx: Context, site: string): void {
    if (!this.#takes(task, "WEIGHTS")) return;
    const { weights, meta, round } = task;
    this.change({ weights, meta, steps: 1, round, stream: `to ${site}` }, ctx);
  }

  filterResult(update: Update, ctx: Context, { round }: Task): void {
    if (this.protects && this.kinds.length > 0 && !this.kinds.includes(update.kind)) {
      if (isEmpty(update.weights)) return;
      return ctx.log.warn(
        `${this.constructor.name} has no effect on this update, so it is not private: it is ` +
          `${update.kind}, and data_kinds has only ${this.kinds}.`,
      );
    }
    if (!this.#takes(update, update.kind)) return;
    const { weights, meta, steps, site } = update;
    this.change({ weights, meta, steps: steps || 1, round, stream: `from ${site}` }, ctx);
  }

  /**
   * A filtered update gets a copy of its `meta`, since an executor may keep the one that it
   * returned.
   */
  #takes(message: Task | Update, kind: WeightsKind): boolean {
    if (!this.kinds.includes(kind) || isEmpty(message.weights)) return false;
    message.meta = withHistory(message.meta, this.constructor.name);
    return true;
  }
}

import type { ClientEngine, ClientEvent, ClientListener } from "../../core/client.ts";
import { cloneTensor, type Tensor } from "../../core/tensor.ts";
import { checkSummary, type Summary } from "../../formats/tensorboard.ts";

/**
 * Lets a client's components send values to TensorBoard, each at a step of its own (default: 0).
 * They get it with `ctx.component(id)`. Scalars are also recorded in `metrics.jsonl`.
 */
export class AnalyticsSender implements ClientListener {
  #ctx?: ClientEngine;

  onEvent(_event: ClientEvent, ctx: ClientEngine): void {
    this.#ctx = ctx;
  }

  addScalar(tag: string, value: number, step?: number): void {
    this.#send({ type: "SCALAR", tag, value, step });
  }

  /** Each value gets the tag `tag/name`. */
  addScalars(tag: string, values: Record<string, number>, step?: number): void {
    for (const [name, value] of Object.entries(values)) {
      this.addScalar(`${tag}/${name}`, value, step);
    }
  }

  addText(tag: string, value: string, step?: number): void {
    this.#send({ type: "TEXT", tag, value, step });
  }

  /** The image is [H, W], [C, H, W] or [H, W, C]: uint8, or else from 0 to 1. It is copied. */
  addImage(tag: string, value: Tensor, step?: number): void {
    this.#send({ type: "IMAGE", tag, value, step });
  }

  #send(analytics: Summary): void {
    if (!this.#ctx) throw new Error("Analytics can be sent from START_RUN on, and not before");
    checkSummary(analytics);
    if (analytics.type === "SCALAR") this.#ctx.metric(analytics.tag, analytics.value);
    if (analytics.type === "IMAGE") analytics.value = cloneTensor(analytics.value);
    this.#ctx.notify({ analytics });
  }
}

/** Filters that put in what the receiver would decode, and declare the size of the encoding. */
import type { ClientEngine } from "../../core/client.ts";
import { RunError } from "../../core/errors.ts";
import type { Context, Filter, Task, Update } from "../../core/task.ts";
import { byteSize } from "../../core/tensor.ts";
import { type Change, changesIn, trainedIn } from "./changes.ts";
import { toFloat16, toInt8 } from "./quantization.ts";
import { toTopK } from "./top_k.ts";

const QUANTIZERS = { float16: toFloat16, int8: toInt8 };

type Format = keyof typeof QUANTIZERS;

async function quantize(changes: Change[], format: Format, ctx: Context): Promise<number> {
  let bytes = 0;
  for (const change of changes) bytes += await QUANTIZERS[format](change, ctx);
  return bytes;
}

/** The bytes of the tensors that are not among `changes`, and so go as they are. */
function otherBytes({ weights, bytes }: Task | Update, changes: Change[]): number {
  if (bytes !== undefined) {
    throw new RunError("The weights are already compressed. Keep one compression in the chain.");
  }
  return byteSize(weights) - byteSize(changes.map(({ values }) => values));
}

/** Sends a client's change in fewer bits. */
export class Quantize implements Filter<ClientEngine> {
  constructor(private readonly args: { format: Format }) {}

  async filterResult(update: Update, ctx: ClientEngine, task: Task): Promise<void> {
    const changes = changesIn(update, task, ctx);
    update.bytes = otherBytes(update, changes) + await quantize(changes, this.args.format, ctx);
  }
}

/** Sends the largest part of a client's change, and keeps the rest for later. */
export class TopK implements Filter<ClientEngine> {
  constructor(private readonly args: { fraction: number }) {}

  filterResult(update: Update, ctx: ClientEngine, task: Task): void {
    // Zeroing most of a change delays it, but zeroing most of a model would destroy it.
    const changes = changesIn(update, task, ctx).filter(({ whole }) => !whole);
    if (changes.length === 0) return;
    update.bytes = otherBytes(update, changes) +
      toTopK(changes, this.args.fraction, ctx.state.topKResiduals ??= new Map());
  }
}

/** Sends the model to each client in fewer bits. */
export class QuantizeTask implements Filter {
  constructor(private readonly args: { format: Format }) {}

  async filterTask(task: Task, ctx: Context): Promise<void> {
    const tensors = trainedIn(task.weights);
    task.bytes = otherBytes(task, tensors) + await quantize(tensors, this.args.format, ctx);
  }
}

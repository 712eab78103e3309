/** Encodings with fewer bits. Each leaves what the receiver would decode, and gives the size. */
import { inBlocks } from "../../aggregation/kernels/blocks.ts";
import type { Context } from "../../core/task.ts";
import type { Change } from "./changes.ts";

const FLOAT32_BYTES = 4;
const INT8_LEVELS = 127;

async function largestIn({ values, base }: Change, signal: AbortSignal): Promise<number> {
  let largest = 0;
  await inBlocks(values.length, signal, (from, to) => {
    let most = largest;
    for (let i = from; i < to; i++) most = Math.max(most, Math.abs(values[i] - (base?.[i] ?? 0)));
    largest = most;
  });
  return largest;
}

/** Rounds to the nearest float16. A tensor that would overflow is sent as it is. */
export async function toFloat16(change: Change, { signal }: Context): Promise<number> {
  const { values, base } = change;
  const bytes = 2 * values.length;
  if (bytes >= values.byteLength || Math.f16round(await largestIn(change, signal)) === Infinity) {
    return values.byteLength;
  }
  await inBlocks(values.length, signal, (from, to) => {
    for (let i = from; i < to; i++) {
      const origin = base?.[i] ?? 0;
      values[i] = origin + Math.f16round(values[i] - origin);
    }
  });
  return bytes;
}

/**
 * A byte for each value, from −127 to 127, and a float32 step for the tensor. Values go up or down
 * at random so that their mean is right, as in QSGD (Alistarh et al., 2017).
 */
export async function toInt8(change: Change, { signal, random }: Context): Promise<number> {
  const { values, base } = change;
  const bytes = values.length + FLOAT32_BYTES;
  const step = Math.fround(await largestIn(change, signal) / INT8_LEVELS);
  if (bytes >= values.byteLength || step === Infinity) return values.byteLength;
  await inBlocks(values.length, signal, (from, to) => {
    for (let i = from; i < to; i++) {
      const origin = base?.[i] ?? 0;
      const level = step === 0 ? 0 : Math.floor((values[i] - origin) / step + random());
      values[i] = origin + step * Math.max(-INT8_LEVELS, Math.min(INT8_LEVELS, level));
    }
  });
  return bytes;
}

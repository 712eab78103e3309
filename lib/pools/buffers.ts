import { ARRAY_CLASSES, bytesOf, cloneTensor, type Tensor, type Weights } from "../core/tensor.ts";
import type { EncodedResult } from "./pool.ts";

/** From this size on, fresh memory costs far more than a copy into memory that was used before. */
const LARGE = 128 * 1024;
/** The size of a buffer that small tensors share. */
const BLOCK = 64 * 1024;

/** A tensor's bytes, rounded up to whole vectors. */
function padded({ data }: Tensor): number {
  return Math.ceil(data.byteLength / 16) * 16;
}

/** The tensor's buffer, if it is large enough to be worth reusing and no other tensor shares it. */
export function largeBuffer({ data }: Tensor): ArrayBuffer | undefined {
  if (data.byteLength < LARGE) return undefined;
  const { buffer, byteLength } = data;
  return buffer instanceof ArrayBuffer && buffer.byteLength === byteLength ? buffer : undefined;
}

/** The large buffers of the updates and the sums in results. */
export function largeBuffersIn(results: EncodedResult[]): ArrayBuffer[] {
  const buffers: ArrayBuffer[] = [];
  const add = (weights?: Weights): void => {
    for (const name in weights) {
      const buffer = largeBuffer(weights[name]);
      if (buffer) buffers.push(buffer);
    }
  };
  for (const { update, sums } of results) {
    add(update?.weights);
    sums?.forEach(({ means }) => add(means));
  }
  return buffers;
}

/** Large buffers that wait to be used again, by size. */
export class SpareBuffers {
  readonly #bySize = new Map<number, ArrayBuffer[]>();
  /** The buffer that `copyCheaply` is filling, and how many of its bytes are taken. */
  #block = new ArrayBuffer(0);
  #filled = 0;

  /**
   * Takes a buffer away from whoever still refers to it: their arrays become empty, and so never
   * show the next client's numbers. Only sizes that have been asked for are kept.
   */
  put(buffer: ArrayBuffer): void {
    const list = this.#bySize.get(buffer.byteLength);
    if (list && !buffer.detached) list.push(buffer.transfer());
  }

  putAll(weights: Weights): void {
    for (const name in weights) {
      const buffer = largeBuffer(weights[name]);
      if (buffer) this.put(buffer);
    }
  }

  #take(bytes: number): ArrayBuffer | undefined {
    if (!this.#bySize.has(bytes)) this.#bySize.set(bytes, []);
    return this.#bySize.get(bytes)!.pop();
  }

  /** Memory of that size, with any content. */
  readonly allocate = (bytes: number): ArrayBuffer =>
    bytes >= LARGE && this.#take(bytes) || new ArrayBuffer(bytes);

  /**
   * Takes the spare buffers that `copies` copies of `weights` could use, as far as there are any.
   */
  takeFor(weights: Weights, copies: number): ArrayBuffer[] {
    const taken: ArrayBuffer[] = [];
    for (const { data } of Object.values(weights)) {
      for (let i = 0; i < copies && data.byteLength >= LARGE; i++) {
        const buffer = this.#take(data.byteLength);
        if (buffer) taken.push(buffer);
      }
    }
    return taken;
  }

  /** A copy of a tensor of the model, in a spare buffer if there is one. */
  copy(tensor: Tensor): Tensor {
    const { dtype, shape, data } = tensor;
    const buffer = data.byteLength >= LARGE && this.#take(data.byteLength);
    if (!buffer) return cloneTensor(tensor);
    new Uint8Array(buffer).set(bytesOf(data));
    return { dtype, shape: shape.slice(), data: new ARRAY_CLASSES[dtype](buffer, 0, data.length) };
  }

  /**
   * As `copy`, but small tensors lie side by side in one buffer, since making a buffer takes longer
   * than filling it. Whoever keeps one of them keeps that whole buffer alive.
   */
  copyCheaply(tensor: Tensor): Tensor {
    const { dtype, shape, data } = tensor;
    if (data.byteLength > BLOCK / 4) return this.copy(tensor);
    if (this.#filled + data.byteLength > this.#block.byteLength) {
      this.#block = new ArrayBuffer(BLOCK);
      this.#filled = 0;
    }
    const copy = new ARRAY_CLASSES[dtype](this.#block, this.#filled, data.length);
    copy.set(data as never);
    this.#filled += padded(tensor);
    return { dtype, shape: shape.slice(), data: copy };
  }
}

/**
 * Copies of models in memory that every worker can read. Shared memory is freed only once every
 * thread has collected its garbage, so it is reused from task to task instead.
 */
export class SharedModels {
  readonly #slots: { memory: SharedArrayBuffer; owner: object; copy: Weights; users: number }[] =
    [];

  /** The copy of `owner.weights`. It stays as it is until `release` is called as often as this. */
  acquire(owner: { weights: Weights }): Weights {
    const slot = this.#slots.find((slot) => slot.owner === owner) ?? this.#fill(owner);
    slot.users++;
    return slot.copy;
  }

  release(owner: object): void {
    this.#slots.find((slot) => slot.owner === owner)!.users--;
  }

  #fill(owner: { weights: Weights }): { copy: Weights; users: number } {
    const size = Object.values(owner.weights).reduce((sum, tensor) => sum + padded(tensor), 0);
    const free = this.#slots.findIndex((slot) => slot.users === 0);
    const old = free < 0 ? undefined : this.#slots.splice(free, 1)[0].memory;
    const memory = old && old.byteLength >= size ? old : new SharedArrayBuffer(size);
    const copy: Weights = {};
    let offset = 0;
    for (const [name, tensor] of Object.entries(owner.weights)) {
      const { dtype, shape, data } = tensor;
      new Uint8Array(memory, offset).set(bytesOf(data));
      copy[name] = { dtype, shape, data: new ARRAY_CLASSES[dtype](memory, offset, data.length) };
      offset += padded(tensor);
    }
    const slot = { memory, owner, copy, users: 0 };
    this.#slots.push(slot);
    return slot;
  }
}

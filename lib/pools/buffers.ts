import { ARRAY_CLASSES, bytesOf, cloneTensor, type Tensor, type Weights } from "../core/tensor.ts";

/** From this size on, fresh memory costs far more than a copy into memory that was used before. */
const LARGE = 128 * 1024;

/** The tensor's buffer, if it is large enough to be worth reusing and no other tensor shares it. */
export function largeBuffer({ data }: Tensor): ArrayBuffer | undefined {
  if (data.byteLength < LARGE) return undefined;
  const { buffer, byteLength } = data;
  return buffer instanceof ArrayBuffer && buffer.byteLength === byteLength ? buffer : undefined;
}

/** Large buffers that wait to be used again, by size. */
export class SpareBuffers {
  readonly #bySize = new Map<number, ArrayBuffer[]>();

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
    const padded = ({ data }: Tensor): number => Math.ceil(data.byteLength / 16) * 16;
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

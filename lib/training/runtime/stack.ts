import { bytesOf, type DType, elementCount, type Tensor, zeros } from "../../core/tensor.ts";

/** One input of several steps, laid end to end in memory that is reused. */
export class Stack {
  #store: Tensor["data"];
  #shape: number[] = [];
  #count = 0;

  constructor(readonly dtype: DType) {
    this.#store = zeros(dtype, [0]).data;
  }

  /** Makes room for one more entry, which has the shape of the others, and returns that room. */
  push(shape: number[]): Tensor["data"] {
    const size = elementCount(shape);
    const [start, end] = [this.#count * size, ++this.#count * size];
    if (end > this.#store.length) {
      const larger = zeros(this.dtype, [Math.max(end, 2 * start)]).data;
      bytesOf(larger).set(bytesOf(this.#store));
      this.#store = larger;
    }
    this.#shape = shape;
    return this.#store.subarray(start, end);
  }

  /** The entries as one tensor, valid until the next `push`. The stack is then empty. */
  take(): Tensor {
    const shape = [this.#count, ...this.#shape];
    this.#count = 0;
    return { dtype: this.dtype, shape, data: this.#store.subarray(0, elementCount(shape)) };
  }
}

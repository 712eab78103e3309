/** What the first pass over a table keeps, so that most tables need no second one. */

/** Blocks of numbers, as bytes if they are such, and else rounded to float32. */
export class NumberCache {
  #blocks?: (Uint8Array<ArrayBuffer> | Float32Array<ArrayBuffer>)[] = [];

  add(values: Float64Array, bytes: boolean): void {
    const Class = bytes ? Uint8Array : Float32Array;
    const size = values.length * Class.BYTES_PER_ELEMENT;
    // A resizable buffer gives its memory back at once, without waiting for the garbage collector.
    const block = new Class(new ArrayBuffer(size, { maxByteLength: size }));
    block.set(values);
    this.#blocks!.push(block);
  }

  get isFilled(): boolean {
    return this.#blocks !== undefined;
  }

  /** The `last` reading frees each block as soon as the next one is asked for. */
  *read(last = false): Generator<Uint8Array | Float32Array, void> {
    const blocks = this.#blocks!;
    if (last) this.#blocks = undefined;
    for (const block of blocks) {
      yield block;
      if (last) block.buffer.resize(0);
    }
  }
}

/** The cells of a column of text, if it has few different ones. */
export class TextCache {
  readonly #numbers = new Map<string, number>();
  #codes = new Uint16Array(16);
  /** How many cells it holds. They are those of the first rows. */
  count = 0;

  /** A row that does not follow the last one is not kept, so the cache stays incomplete. */
  add(row: number, text: string): void {
    if (row !== this.count || this.#numbers.size >= 2 ** 16) return;
    if (row === this.#codes.length) {
      const longer = new Uint16Array(2 * row);
      longer.set(this.#codes);
      this.#codes = longer;
    }
    let code = this.#numbers.get(text);
    if (code === undefined) this.#numbers.set(text, code = this.#numbers.size);
    this.#codes[this.count++] = code;
  }

  read(): string[] {
    const texts = [...this.#numbers.keys()];
    return Array.from({ length: this.count }, (_, row) => texts[this.#codes[row]]);
  }
}

import { type Program, unpack, type Unpacked } from "../program.ts";
import { type Batch, failure } from "../vet.ts";
import type { RuntimeChoice } from "./runtime.ts";

/** Each holds memory for a step's values. Beyond this, the one that was used longest ago closes. */
const MOST_SESSIONS = 8;

let queue: Promise<unknown> = Promise.resolve();

/** Callers on one thread take turns, since they share a session's buffers and the Wasm heap. */
function inTurn<R>(work: () => Promise<R>): Promise<R> {
  const result = queue.then(work);
  queue = result.then(() => {}, () => {});
  return result;
}

export function* allOf(first: Batch, rest: Iterator<Batch>): Generator<Batch> {
  for (let batch: Batch | undefined = first; batch; batch = rest.next().value) yield batch;
}

/** A program with its sessions. */
export interface Opened<T> extends Unpacked {
  /** The session that is held under `key`, or else the one that `open` gives. */
  session(key: string, open: () => Promise<T>): Promise<T>;
}

/** Holds sessions for a program. None opens before a batch has given the samples' shape. */
export class Sessions<T extends { close(): Promise<void> }> {
  #opened?: Opened<T> & { shape: string };
  /** In the order of their last use. */
  readonly #held = new Map<string, T>();

  constructor(readonly program: Program, readonly runtime?: RuntimeChoice) {}

  async #keepAtMost(count: number): Promise<void> {
    for (const [key, session] of this.#held) {
      if (this.#held.size <= count) return;
      this.#held.delete(key);
      await session.close();
    }
  }

  #session = async (key: string, open: () => Promise<T>): Promise<T> => {
    const held = this.#held.get(key);
    if (!this.#held.delete(key)) await this.#keepAtMost(MOST_SESSIONS - 1);
    const value = held ?? await open();
    this.#held.set(key, value);
    return value;
  };

  /** Calls `work` with the batches that hold samples. If there are none, gives `undefined`. */
  use<R>(
    batches: Iterable<Batch>,
    work: (opened: Opened<T>, first: Batch, rest: Iterator<Batch>) => Promise<R>,
  ): Promise<R | undefined> {
    return inTurn(async () => {
      const rest = Iterator.from(batches).filter(({ x }) => x.shape[0] !== 0);
      const { value: first } = rest.next();
      if (!first) return undefined;
      const sampleShape = first.x.shape.slice(1);
      const shape = "shapes" in this.program.measured ? "" : `${sampleShape}`;
      try {
        if (this.#opened?.shape !== shape) {
          await this.#keepAtMost(0);
          const unpacked = await unpack(this.program, this.runtime, sampleShape);
          this.#opened = { ...unpacked, shape, session: this.#session };
        }
        return await work(this.#opened, first, rest);
      } catch (error) {
        throw failure(this.program, error);
      }
    });
  }

  /** Frees the sessions. Another `use` would open new ones. */
  close(): Promise<void> {
    return inTurn(() => this.#keepAtMost(0));
  }
}

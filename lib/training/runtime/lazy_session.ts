import type { Program } from "../program.ts";
import type { Session } from "./runtime.ts";
import { type Batch, failure } from "../vet.ts";

let queue: Promise<unknown> = Promise.resolve();

/** Callers on one thread take turns, since they share a session's buffers and the Wasm heap. */
function inTurn<R>(work: () => Promise<R>): Promise<R> {
  const result = queue.then(work);
  queue = result.then(() => {}, () => {});
  return result;
}

/** Holds a session for a program. It opens at the first batch, which gives the samples' shape. */
export class LazySession<T extends { session: Session }> {
  #held?: { shape: string; value: T };

  constructor(readonly program: Program, readonly open: (first: Batch) => Promise<T>) {}

  async #release(): Promise<void> {
    const held = this.#held;
    this.#held = undefined;
    await held?.value.session.close();
  }

  /** Calls `work` with the batches that hold samples. If there are none, gives `undefined`. */
  use<R>(
    batches: Iterable<Batch>,
    work: (value: T, batches: Iterable<Batch>) => Promise<R>,
  ): Promise<R | undefined> {
    return inTurn(async () => {
      const rest = Iterator.from(batches).filter(({ x }) => x.shape[0] !== 0);
      const { value: first } = rest.next();
      if (!first) return undefined;
      const shape = "shapes" in this.program.measured ? "" : `${first.x.shape.slice(1)}`;
      try {
        if (this.#held?.shape !== shape) {
          await this.#release();
          this.#held = { shape, value: await this.open(first) };
        }
        return await work(this.#held.value, [[first], rest].values().flatMap((part) => part));
      } catch (error) {
        throw failure(this.program, error);
      }
    });
  }

  /** Frees the session. Another `use` would open a new one. */
  close(): Promise<void> {
    return inTurn(() => this.#release());
  }
}
